"""A scan's series after their one read, and the passes that methods make over them."""

from collections.abc import Iterable, Iterator

import numpy as np
from scipy.sparse import csr_array

from gpufc.backend import Array, Backend, Sparse
from gpufc.scan.data.anatomy import Anatomy
from gpufc.scan.data.geometry import Geometry
from gpufc.scan.data.workspace import HeldSeries, Workspace


class Voxels:
    """The series of some elements of a geometry: one column for each of `elements`."""

    def __init__(
        self,
        workspace: Workspace,
        geometry: Geometry,
        anatomy: Anatomy,
        elements: np.ndarray,
        series: HeldSeries,
        mask: np.ndarray | None = None,
    ) -> None:
        self.workspace, self.backend = workspace, workspace.backend
        self.geometry = geometry
        self.anatomy = anatomy
        self.elements = elements
        self.mask = mask  # the run's, where it has one
        self.frames = series.shape[0]
        self._series = series
        self._usable: dict[bytes, np.ndarray] = {}

    def holding(self, elements: np.ndarray, series: HeldSeries) -> "Voxels":
        """Return other series of the same run."""
        return Voxels(self.workspace, self.geometry, self.anatomy, elements, series, self.mask)

    def blocks(self) -> Iterator[tuple[slice, Array]]:
        """Yield each block of frames, on the device, with its place in the scan."""
        start = 0
        for block in self._series.blocks():
            yield slice(start, start := start + len(block)), block

    def usable(self, keep: np.ndarray) -> np.ndarray:
        """Return which columns are finite, and not constant, over the kept frames."""
        key = keep.tobytes()
        if key not in self._usable:
            blocks = ((np.flatnonzero(keep[span]), block) for span, block in self.blocks())
            self._usable[key] = usable_columns(self.backend, blocks, len(self.elements))
        return self._usable[key]

    def sums(self, weights: csr_array) -> Array:
        """Return the float64 frames x rows sums for weights of rows x columns."""
        sparse = Sparse.upload(self.backend, weights)
        parts = [self.backend.weighted_sums(x, sparse, np.float64) for _, x in self.blocks()]
        return self.backend.xp.concatenate(parts)

    def columns(self, index: np.ndarray) -> Array:
        """Return some columns whole, on the device."""
        out = self.backend.xp.empty((self.frames, len(index)), np.float32)
        on_device = self.backend.upload(index.astype(np.int64))
        for span, block in self.blocks():
            self.backend.gather(block, on_device, out[span])
        return out

    def tiles(
        self, index: np.ndarray | None = None, *, copies: int
    ) -> Iterator[tuple[slice, Array]]:
        """Yield some columns (default: all) in tiles, each with its place among them."""
        index = np.arange(len(self.elements)) if index is None else index
        step = self.tile_columns(copies)
        for start in range(0, len(index), step):
            span = slice(start, min(start + step, len(index)))
            yield span, self.columns(index[span])

    def tile_columns(self, copies: int) -> int:
        """Return how many columns may be worked on at once, in this many float32 copies."""
        return max(self.workspace.tile_bytes // (4 * self.frames * copies), 1)


def usable_columns(
    backend: Backend, blocks: Iterable[tuple[np.ndarray, Array]], columns: int
) -> np.ndarray:
    """Return which columns are finite, and not constant, over the given rows of each block."""
    low = backend.upload(np.full(columns, np.inf, np.float32))
    high = -low
    for rows, block in blocks:
        backend.widen_range(block, rows, low, high)
    return backend.download((low < high) & (high < np.inf))
