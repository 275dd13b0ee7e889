"""A scan's series after their one read, and the passes that methods make over them."""

from collections.abc import Callable, Iterable, Iterator
from functools import cached_property
from typing import Protocol, TypeVar

import numpy as np
from scipy.sparse import csr_array

from gpufc.backend import Array, Backend, Sparse
from gpufc.scan.data.anatomy import Anatomy
from gpufc.scan.data.geometry import Geometry

T = TypeVar("T")
_BLOCK_BYTES = 2**25
_SMALLEST_TILE_BYTES = 2**14


class Frames(Protocol):
    """Float32 frames x series on the host, filled in order or in tiles, read in blocks."""

    shape: tuple[int, int]

    @property
    def array(self) -> np.ndarray | None:
        """All of them, where they are in memory."""

    def append(self, block: np.ndarray) -> None: ...

    def put(self, top: int, left: int, tile: np.ndarray) -> None: ...

    def blocks(self, block_bytes: int) -> Iterator[np.ndarray]: ...


class Voxels:
    """The series of some elements of a geometry: one column for each of `elements`.

    They stay on the device if they fit there, and are uploaded again for each pass if not.
    """

    def __init__(
        self,
        backend: Backend,
        geometry: Geometry,
        anatomy: Anatomy,
        elements: np.ndarray,
        frames: Frames,
        allocate: Callable[[int, int], Frames],
        tile_bytes: int,
        mask: np.ndarray | None = None,
    ) -> None:
        self.mask = mask  # the run's, where it has one
        self.backend = backend
        self.geometry = geometry
        self.elements = elements
        self.anatomy = anatomy
        self.allocate = allocate
        self.frames = frames.shape[0]
        self._tile_bytes = tile_bytes
        self._host = frames
        self._resident: list[Array] = []
        self._usable: dict[bytes, np.ndarray] = {}

    def holding(self, elements: np.ndarray, frames: Frames) -> "Voxels":
        """Return other series of the same run."""
        return Voxels(
            self.backend,
            self.geometry,
            self.anatomy,
            elements,
            frames,
            self.allocate,
            self._tile_bytes,
            self.mask,
        )

    @cached_property
    def _may_stay(self) -> bool:
        size = 4 * self.frames * len(self.elements)
        return self._host.array is not None and size < self.backend.free_bytes() // 3

    def release(self) -> None:
        """Free the device, and upload the series for each pass from now on."""
        self._resident = []
        self._may_stay = False

    def shrinking(self, work: Callable[[], T]) -> T:
        """Return ``work()``, trying again with smaller tiles each time that memory runs out."""
        while True:
            try:
                return work()
            except MemoryError:
                if self._tile_bytes < _SMALLEST_TILE_BYTES:
                    raise
            self.release()
            self._tile_bytes = self.tile_bytes // 2

    @property
    def tile_bytes(self) -> int:
        return min(self._tile_bytes, self.backend.free_bytes() // 3)

    def blocks(self) -> Iterator[tuple[slice, Array]]:
        """Yield each block of frames, on the device, with its place in the scan."""
        may_stay = self._may_stay
        uploaded = []
        start = 0
        host_blocks = self._host.blocks(min(self.tile_bytes // 4, _BLOCK_BYTES))
        for block in self._resident or self.backend.stream(host_blocks):
            yield slice(start, start + len(block)), block
            start += len(block)
            if may_stay:
                uploaded.append(block)
        self._resident = self._resident or uploaded

    def host_blocks(self) -> Iterator[np.ndarray]:
        """Yield each block of frames as it is held, which must not be changed."""
        return self._host.blocks(2**22)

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
        return max(self.tile_bytes // (4 * self.frames * copies), 1)


def usable_columns(
    backend: Backend, blocks: Iterable[tuple[np.ndarray, Array]], columns: int
) -> np.ndarray:
    """Return which columns are finite, and not constant, over the given rows of each block."""
    low = backend.upload(np.full(columns, np.inf, np.float32))
    high = -low
    for rows, block in blocks:
        backend.widen_range(block, rows, low, high)
    return backend.download((low < high) & (high < np.inf))
