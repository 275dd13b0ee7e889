"""Edges of many runs under many strategies at once, with the steps that they share done once."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gpufc.backend import Array, Backend, Denoiser
from gpufc.backend.interface import MAX_R

BATCHED_KINDS = ("fisherz", "correlation")


class Filtered(NamedTuple):
    """A run's series, which are denoised but for a last regression."""

    series: Array  # kept frames x parcels, float32
    basis: np.ndarray  # kept frames x rank, orthonormal

    def denoised(self, backend: Backend) -> Array:
        basis = backend.upload(self.basis.astype(np.float32))
        return self.series - basis @ (basis.T @ self.series)


def filter_together(backend: Backend, pairs: Sequence[tuple[Array, Denoiser]]) -> list[Filtered]:
    """Apply each denoiser to its own frames x parcels array, all in one call of the backend.

    Denoisers of one array that differ only after their filter share all that comes before.
    """
    arrays = {id(x): x for x, _ in pairs}
    tops = dict(zip(arrays, np.cumsum([0, *map(len, arrays.values())]).tolist(), strict=False))
    shared: dict[object, Denoiser] = {}
    keys, bases = [], []
    for x, denoiser in pairs:
        last = denoiser.after_basis
        # Before a filter, series have drifts that a float32 regression could not take off.
        now, later = (last[:, :0], last) if len(denoiser.filter.sections) else (last, last[:, :0])
        parts = x, denoiser.filter, denoiser.before_basis
        key = (*map(id, parts), denoiser.rows.tobytes())
        if key not in shared:
            rows = denoiser.rows + np.int32(tops[id(x)])
            shared[key] = replace(denoiser, rows=rows, after_basis=np.ascontiguousarray(now))
        keys.append(key)
        bases.append(later)
    joined = pairs[0][0] if len(arrays) == 1 else backend.xp.concatenate(list(arrays.values()))
    series = dict(zip(shared, backend.denoise(joined, list(shared.values())), strict=True))
    return [Filtered(series[key], basis) for key, basis in zip(keys, bases, strict=True)]


class EdgeMaker:
    """Finishes the regression of many series, and correlates them, in float32."""

    def __init__(self, backend: Backend, parcels: int) -> None:
        self._backend, self._parcels = backend, parcels
        self._upper = backend.upload(np.flatnonzero(~np.tri(parcels, dtype=bool)))

    def of_matrix(self, matrix: Array) -> np.ndarray:
        return self._backend.download(self._backend.xp.take(matrix.ravel(), self._upper))

    def edges(self, items: Sequence[Filtered], kind: str) -> Iterator[np.ndarray]:
        """Yield each item's edges of one of `BATCHED_KINDS`."""
        longest = max((len(item.series) for item in items), default=1)
        step = max(self._backend.batch_values // (max(longest, self._parcels) * self._parcels), 1)
        for first in range(0, len(items), step):
            yield from self._backend.download(self._batch(items[first : first + step], kind))

    def _batch(self, items: Sequence[Filtered], kind: str) -> Array:
        backend, xp = self._backend, self._backend.xp
        x = self._padded([item.series for item in items])
        # A constant column goes first, which centres the series and leaves their padding at 0.
        rank = 1 + max(item.basis.shape[1] for item in items)
        bases = np.zeros((len(items), x.shape[1], rank), np.float32)
        for padded, (_, basis) in zip(bases, items, strict=True):
            if basis.shape[1]:  # which holds the constant
                padded[: len(basis), 1 : 1 + basis.shape[1]] = basis
            else:
                padded[: len(basis), 0] = len(basis) ** -0.5
        on_device = backend.upload(bases)
        x = x - on_device @ (on_device.transpose(0, 2, 1) @ x)
        with np.errstate(invalid="ignore", divide="ignore"):
            x /= xp.sqrt(xp.square(x).sum(axis=1, keepdims=True))  # NaN where it is constant
            products = (x.transpose(0, 2, 1) @ x).reshape(len(items), -1)
            limit = np.float32(MAX_R if kind == "fisherz" else 1)
            r = xp.clip(xp.take(products, self._upper, axis=1), -limit, limit)
            # Unlike arctanh, the logarithm is vectorised on every CPU.
            return xp.log((1 + r) / (1 - r)) / 2 if kind == "fisherz" else r

    def _padded(self, series: Sequence[Array]) -> Array:
        """Return items x frames x parcels, with zeros after each item's own frames."""
        if len(series) == 1:
            return series[0][None]
        xp, lengths = self._backend.xp, np.array([len(x) for x in series])[:, None]
        frames = np.arange(lengths.max())
        rows = np.where(frames < lengths, lengths.cumsum(axis=0) - lengths + frames, lengths.sum())
        joined = xp.concatenate([*series, xp.zeros((1, self._parcels), np.float32)])
        return joined[self._backend.upload(rows)]
