"""Reducing a scan to `Means` while its blocks stream past, in memory that no frame adds to."""

from collections.abc import Hashable, Mapping
from functools import cached_property
from typing import Generic, TypeVar

import numpy as np
from scipy.sparse import csr_array, vstack

from gpufc.backend import Array, Backend, Sparse
from gpufc.backend.interface import VoxelState
from gpufc.scan.data.means import Means, level_and_deviations

Name = TypeVar("Name", bound=Hashable)
_MOST_DOUBTFUL_VALUES = 2**20
_LARGEST_CONSTANT = 1e7  # a larger one would cost a sum its digits when it is taken off again


def over_columns(weights: csr_array, elements: np.ndarray) -> csr_array:
    """Return ``weights[:, elements]`` for ascending elements."""
    if len(elements) == weights.shape[1]:
        return weights
    column = np.full(weights.shape[1], -1, np.int32)
    column[elements] = np.arange(len(elements), dtype=np.int32)
    columns = column[weights.indices]
    inside = columns >= 0
    starts = np.concatenate([[0], np.cumsum(inside)])[weights.indptr]
    return csr_array(
        (weights.data[inside], columns[inside], starts), (len(starts) - 1, len(elements))
    )


class Reducer(Generic[Name]):
    """Takes all of a scan once, as blocks of frames or as blocks of series, which it may change.

    Which voxels are usable is known only at the end, so all are summed, and constant ones are
    then taken off again. Voxels that are `set_aside` are kept whole instead. Given `usable`, the
    others are left out, and the means are those of the frames that it was found for.
    """

    def __init__(
        self,
        backend: Backend,
        shape: tuple[int, int],
        weights: Mapping[Name, csr_array],
        *,
        set_aside: np.ndarray | None = None,
        usable: np.ndarray | None = None,
    ) -> None:
        self.backend, self.weights, (self.frames, voxels) = backend, weights, shape
        self._usable = usable
        self._aside = np.empty(0, np.int64) if set_aside is None else set_aside
        self._zeroed = self._aside if usable is None else np.flatnonzero(~usable)
        self._doubtful = np.empty((self.frames, len(self._aside)), np.float32)
        parts = list(weights.values()) or [csr_array((0, voxels))]
        self._stacked = parts[0] if len(parts) == 1 else vstack(parts, format="csr")
        self._sums = np.zeros((self.frames, self._stacked.shape[0]))
        self._totals = np.zeros((self.frames, 2))
        zeros = backend.xp.zeros
        self._state = VoxelState(
            *(zeros(voxels, kind) for kind in (np.float32, np.int32, np.int32))
        )
        self._pending: list[tuple[Array, Array]] = []  # each block's sums and totals
        self._done = 0  # frames, or series

    @cached_property
    def _by_row(self) -> Sparse:
        return Sparse.upload(self.backend, self._stacked)

    def add_frames(self, block: Array) -> None:
        """Add the next float32 frames x voxels, on the device."""
        backend, span = self.backend, slice(self._done, self._done + len(block))
        if len(self._aside):
            self._doubtful[span] = backend.download(block[:, backend.upload(self._aside)])
        if len(self._zeroed):
            block[:, backend.upload(self._zeroed)] = 0
        totals = backend.track_frames(block, self._state, self._done == 0, self._usable is None)
        self._pending.append((backend.weighted_sums(block, self._by_row, np.float64), totals))
        self._done = span.stop
        if self._done == self.frames:  # the device is waited for only now
            self._sums, self._totals = (
                backend.download(backend.xp.concatenate(parts))
                for parts in zip(*self._pending, strict=True)
            )
            self._state, self._pending = VoxelState(*map(backend.download, self._state)), []

    @cached_property
    def _by_voxel(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        self._sums, self._totals = np.asfortranarray(self._sums), np.asfortranarray(self._totals)
        weights = self._stacked.tocsc()
        return weights.indptr.astype(np.int64), weights.indices.astype(np.int64), weights.data

    def add_series(self, block: np.ndarray) -> None:
        """Add the next float32 voxels x frames. The backend must be the CPU."""
        from gpufc.backend import reducing

        top, stop = self._done, self._done + len(block)
        if len(self._zeroed):
            aside = slice(*np.searchsorted(self._aside, [top, stop]))
            self._doubtful[:, aside] = block[self._aside[aside] - top].T
            block[self._zeroed[slice(*np.searchsorted(self._zeroed, [top, stop]))] - top] = 0
        starts, rows, weights = self._by_voxel
        state = (part[top:stop] for part in self._state)
        sums = self._sums.T, self._totals.T
        reducing.add_series(
            block, self._usable is None, starts[top : stop + 1], rows, weights, *state, *sums
        )
        self._done = stop

    @cached_property
    def _flawed(self) -> np.ndarray:
        """Flags the voxels whose share of the sums cannot be used, nor taken off again."""
        partly_missing = (self._state.missing > 0) & (self._state.missing < self.frames)
        return partly_missing | (
            (self._state.changes == 0) & (np.abs(self._state.last) > _LARGEST_CONSTANT)
        )

    def worth_setting_aside(self) -> np.ndarray:
        """Return the voxels that another pass should keep whole; none if they are too many."""
        quiet = (self._state.changes > 0) & (self._state.changes < (self.frames - 1) // 2)
        for flags in (self._flawed | quiet, self._flawed):
            if np.count_nonzero(flags) * self.frames <= _MOST_DOUBTFUL_VALUES:
                return np.flatnonzero(flags)
        return np.empty(0, np.int64)

    def most_changes(self) -> int:
        return int(self._state.changes[self._state.missing == 0].max(initial=0))

    def brain(self) -> Means:
        """Return the mean of all voxels."""
        voxels = len(self._state.last)
        everywhere = csr_array((np.ones(voxels), np.arange(voxels), [0, voxels]), (1, voxels))
        return self._means(everywhere, self._totals[:, :1], False, self._totals[:, 1].copy())

    def means(self, name: Name, compact: bool) -> Means:
        """Return the means of one matrix of weights; if `compact`, in half the room."""
        names = list(self.weights)
        start = sum(self.weights[other].shape[0] for other in names[: names.index(name)])
        weights = self.weights[name]
        return self._means(weights, self._sums[:, start : start + weights.shape[0]], compact)

    def _means(
        self, weights: csr_array, sums: np.ndarray, compact: bool, squares: np.ndarray | None = None
    ) -> Means:
        regular = self._state.changes > 0 if self._usable is None else self._usable
        weight = weights @ regular.astype(np.float64)
        fewest = self.frames
        if self._usable is None:
            if (constants := np.where(regular, 0, self._state.last)).any():
                sums = sums - weights @ constants.astype(np.float64)
            counts = np.where(self._flawed, -1, np.where(regular, self._state.changes, fewest))
            fewest = int(counts[weights.indices].min(initial=fewest))
        means = np.ascontiguousarray(sums / np.where(weight > 0, weight, np.inf))
        doubtful = (
            weights[:, self._aside].toarray().T if len(self._aside) else np.empty((0, len(weight)))
        )
        members = doubtful.any(axis=1)
        split = level_and_deviations(means, compact)
        return Means(*split, weight, fewest, self._doubtful[:, members], doubtful[members], squares)
