"""Temporal filters: Butterworth sections, and the Fourier terms outside a band."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from gpufc.backend import ZeroPhase
from gpufc.errors import Excluded

NO_FILTER = ZeroPhase(np.empty((0, 6)), np.empty((0, 1)), np.empty((0, 0)), np.empty((0, 1)))


@dataclass(frozen=True)
class Band:
    """The frequencies to keep, in cycles a frame; a side that is None is open."""

    low: float | None
    high: float | None

    def __bool__(self) -> bool:
        return self.low is not None or self.high is not None


def usable_band(
    high_pass: float | None, low_pass: float | None, tr: float
) -> tuple[Band, list[str]]:
    """Return the band without any cutoff that this TR cannot carry, and a note on each such."""
    sides, notes = [], []
    for name, cutoff in (("high_pass", high_pass), ("low_pass", low_pass)):
        if cutoff and cutoff * tr >= 0.5:
            notes.append(
                f"{name} = {cutoff:g} Hz is at or above the Nyquist frequency of a {tr:g} s TR "
                f"({0.5 / tr:.4g} Hz), so that side of the filter is dropped."
            )
        sides.append(cutoff * tr if cutoff and cutoff * tr < 0.5 else None)
    return Band(*sides), notes


def outside_band(band: Band, frames: int) -> tuple[np.ndarray, np.ndarray]:
    """Return each k for which k / frames is outside the band: for cosines, and for sines."""
    k = np.arange(1, frames // 2 + 1)
    slack = 1e-9  # a frequency on a cutoff is inside, however the product rounds
    k = k[(k < (band.low or 0) * frames - slack) | (k > (band.high or 1) * frames + slack)]
    return k, k[2 * k < frames]  # the sine at Nyquist is all zero


def fourier_terms(band: Band, frames: int) -> np.ndarray:
    """Return a column for each cosine and sine outside the band."""
    cosines, sines = outside_band(band, frames)
    angle = 2 * np.pi * np.arange(frames)[:, None] / frames
    return np.hstack([np.cos(angle * cosines), np.sin(angle * sines)])


@lru_cache(maxsize=64)
def butterworth(band: Band, order: int, padding: str, frames: int) -> ZeroPhase:
    """Return SciPy's ``sosfiltfilt`` for this many frames, with its padding folded into states."""
    from scipy.signal import butter, sosfilt, sosfilt_zi

    kind = "bandpass" if band.low and band.high else "highpass" if band.low else "lowpass"
    cutoffs = [side for side in (band.low, band.high) if side]
    sections = butter(order, np.squeeze(cutoffs), kind, output="sos", fs=1)
    left = _left_padding(sections, padding, frames)
    right = left[::-1, ::-1]
    states, steady = 2 * len(sections), sosfilt_zi(sections)[:, :, None]

    def state_after(x: np.ndarray) -> np.ndarray:
        return sosfilt(sections, x, axis=0, zi=steady * x[0])[1].reshape(states, -1)

    # One column for each element of the forward state, then one for each of the last frames.
    inputs = np.hstack([np.zeros((len(right), states)), right])
    start = np.eye(states, inputs.shape[1]).reshape(len(sections), 2, -1)
    back = state_after(sosfilt(sections, inputs, axis=0, zi=start)[0][::-1])
    parts = sections, state_after(left), back[:, :states], back[:, states:]
    return ZeroPhase(*map(np.ascontiguousarray, parts))


def _left_padding(sections: np.ndarray, padding: str, frames: int) -> np.ndarray:
    """Return the matrix that makes the padding before a series from its first frames."""
    if padding == "constant":
        return np.ones((max(frames - 1, 1), 1))
    first_order = min((sections[:, 2] == 0).sum(), (sections[:, 5] == 0).sum())
    length = 3 * (2 * len(sections) + 1 - first_order)  # SciPy's default
    if frames <= length:
        raise Excluded(
            f"{frames} frames are too few for a filter with odd padding of {length} frames; "
            'use padding = "constant" or a lower filter_order.'
        )
    return np.hstack([np.full((length, 1), 2.0), -np.eye(length)[::-1]])


def apply_filter(zero_phase: ZeroPhase, x: np.ndarray) -> np.ndarray:
    """Filter a few float64 columns on the host."""
    from scipy.signal import sosfilt

    if x.size == 0:
        return x
    sections, edge = zero_phase.sections, zero_phase.head.shape[1]
    shape = (len(sections), 2, x.shape[1])
    forward, state = sosfilt(sections, x, axis=0, zi=(zero_phase.head @ x[:edge]).reshape(shape))
    state = zero_phase.carry @ state.reshape(-1, x.shape[1]) + zero_phase.tail @ x[-edge:]
    return sosfilt(sections, forward[::-1], axis=0, zi=state.reshape(shape))[0][::-1]
