"""ALFF (Zang et al. 2007) as XCP-D computes it, and fALFF (Zou et al. 2008)."""

from dataclasses import dataclass

import numpy as np

from gpufc.backend import Array, Backend
from gpufc.errors import InputError

USUAL_BAND_HZ = 0.01, 0.08
_LEAST_PIECE_VALUES = 2**20


@dataclass(frozen=True, eq=False)
class Spectrum:
    """The frequencies of a run's frames. With gaps, they are fitted to the kept frames alone."""

    keep: np.ndarray
    tr: float
    high_pass: float | None
    low_pass: float | None

    @property
    def _period(self) -> int:
        """In frames, of the first frequency. XCP-D's grid with gaps always ends at Nyquist."""
        return len(self.keep) if self.keep.all() else len(self.keep) // 2 * 2

    def band(self) -> np.ndarray:
        """Return the bins from that nearest the lower cutoff, up to that nearest the upper."""
        bins = np.arange(0 if self.keep.all() else 1, len(self.keep) // 2 + 1)
        hertz = bins / (self._period * self.tr)
        cutoffs = self.high_pass or 0, self.low_pass or hertz[-1]
        low, high = (bins[np.abs(hertz - cutoff).argmin()] for cutoff in cutoffs)
        if low >= high:
            raise InputError(
                f"{len(self.keep)} frames at a TR of {self.tr:g} s have no frequency from "
                f"{cutoffs[0]:g} to {cutoffs[1]:g} Hz. Widen the band."
            )
        return np.arange(low, high)

    def waves(self, bins: np.ndarray) -> np.ndarray:
        """Return each bin's first wave, then each one's second, as rows over all frames.

        With gaps, a pair is orthonormal over the kept frames, and 0 in the others.
        """
        angles = 2 * np.pi * bins[:, None] * np.arange(len(self.keep)) / self._period
        pairs = np.stack([np.cos(angles), np.sin(angles)], axis=1) * self.keep
        if self.keep.all():
            pairs *= np.sqrt(2) / len(self.keep) * (bins > 0)[:, None, None]  # blind to the mean
        else:
            _, sizes, pairs = np.linalg.svd(pairs, full_matrices=False)
            pairs *= (sizes > 1e-6)[..., None]
        return np.vstack([pairs[:, 0], pairs[:, 1]]).astype(np.float32)


def _amplitudes(backend: Backend, waves: Array, centred: Array) -> Array:
    parts = backend.xp.square(waves @ centred)
    return backend.xp.sqrt(parts[: len(parts) // 2] + parts[len(parts) // 2 :])


class Alff:
    """Gives ALFF, or if `fractional` fALFF, of float32 tiles that have the censored frames too."""

    def __init__(self, backend: Backend, spectrum: Spectrum, fractional: bool) -> None:
        self._backend, self._fractional, band = backend, fractional, spectrum.band()
        bins = np.arange(1, len(spectrum.keep) // 2 + 1) if fractional else band
        self._in_band = backend.upload(np.isin(bins, band).astype(np.float32))
        self._waves = backend.upload(spectrum.waves(bins))
        self._has_gaps = not spectrum.keep.all()
        self._kept = backend.upload(np.flatnonzero(spectrum.keep))
        self._shares = backend.upload((spectrum.keep / spectrum.keep.sum()).astype(np.float32))

    def __call__(self, x: Array) -> Array:
        step = max(self._backend.batch_values, _LEAST_PIECE_VALUES) // len(x) + 1
        pieces = (self._of_piece(x[:, left : left + step]) for left in range(0, x.shape[1], step))
        with np.errstate(invalid="ignore", divide="ignore"):
            return self._backend.xp.concatenate([self._backend.xp.zeros(0, np.float32), *pieces])

    def _of_piece(self, x: Array) -> Array:
        xp = self._backend.xp
        x = x - x[self._kept[:1]]  # leaves a constant series exactly 0, which its mean would not
        if self._has_gaps:
            x -= self._shares @ x
        amplitudes = _amplitudes(self._backend, self._waves, x)
        in_band = self._in_band @ amplitudes
        if self._fractional:
            return in_band / amplitudes.sum(axis=0)
        if self._has_gaps:  # from the root of R squared, by the SD of all frames
            squares = xp.square(x)
            variance = squares.mean(axis=0) - xp.square(x.mean(axis=0))
            in_band *= xp.sqrt(variance / (self._shares @ squares) / len(self._kept))
        return xp.where(in_band > 0, 2 * in_band / len(amplitudes), np.float32(np.nan))
