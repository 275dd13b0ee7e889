"""Covariances at every lag, from the cross-spectra of short windows (overlap and save).

A pair's spectra, summed over the windows, take about three products a frame however many lags
there are; the sums in time take one for each lag. Every step is a matrix product. Frequencies are
odd multiples of half a cycle a window, so that each has both a cosine and a sine.
"""

import numpy as np

_PRODUCTS_PER_WRITE = 24  # what storing a sum and loading it again costs, measured


class LaggedProducts:
    """Gives C(k) of a `LagSearch`, from ``covariances(shifted_spectra(x), spectra(y))``."""

    def __init__(self, frames: int, pairs: np.ndarray) -> None:
        self.max_shift = shift = len(pairs) - 1
        self.lags = 2 * shift + 1
        hops = np.arange(2, frames + 3, 2)
        costs = (hops + 2 * shift) * (2 * -(-frames // hops) + self.lags + _PRODUCTS_PER_WRITE)
        self.hop = int(hops[costs.argmin()])  # of y's frames; x's windows reach L beyond each end
        self.width = self.hop + 2 * shift
        self.windows = -(-frames // self.hop)
        angles = np.outer(np.arange(1, self.width, 2), np.arange(self.width)) * np.pi / self.width
        waves = np.stack([np.cos(angles), np.sin(angles)], axis=1).reshape(self.width, -1)
        weights = 2 / self.width / pairs[abs(np.arange(-shift, shift + 1))]
        self._to_spectra = waves.astype(np.float32)
        self._to_lags = (waves[:, : self.lags].T * weights[:, None]).astype(np.float32)

    def _transform(self, x: np.ndarray, reach: int) -> np.ndarray:
        """Return frequencies x (cosine, sine) x windows x series."""
        length = self.hop + 2 * reach
        frames = np.arange(length)[:, None] + np.arange(self.windows) * self.hop - reach
        windows = x[frames.clip(0, len(x) - 1)]
        windows[(frames < 0) | (frames >= len(x))] = 0
        spectra = self._to_spectra[:, :length] @ windows.reshape(length, -1)
        return spectra.reshape(-1, 2, self.windows, x.shape[1])

    def spectra(self, y: np.ndarray) -> np.ndarray:
        return self._transform(y, 0).reshape(-1, 2 * self.windows, y.shape[1])

    def shifted_spectra(self, x: np.ndarray) -> np.ndarray:
        """Return the rows that give the real part of each cross-spectrum, then the imaginary."""
        cosine, sine = self._transform(x, self.max_shift).transpose(1, 0, 3, 2)
        return np.block([[cosine, sine], [sine, -cosine]])

    def covariances(self, of_x: np.ndarray, of_y: np.ndarray, out: np.ndarray) -> None:
        """Fill lags x series of x x series of y."""
        cross = (of_x @ of_y).reshape(self.width, -1)
        np.matmul(self._to_lags, cross, out=out.reshape(self.lags, -1))
