"""Where a run's series are held, and how much of a device each tile of them may take."""

from collections.abc import Callable, Iterator
from typing import Protocol

import numpy as np

from gpufc.backend import Array, Backend

_BLOCK_BYTES = 2**25


class Frames(Protocol):
    """Float32 frames x series on the host, filled in order or in tiles, read in blocks."""

    shape: tuple[int, int]

    def append(self, block: np.ndarray) -> None: ...

    def put(self, top: int, left: int, tile: np.ndarray) -> None: ...

    def blocks(self, block_bytes: int) -> Iterator[np.ndarray]: ...


class Workspace:
    """The room of one task. `tile_bytes` is for a backend that computes in the host's memory."""

    def __init__(
        self, backend: Backend, allocate: Callable[[int, int], Frames], tile_bytes: int
    ) -> None:
        self.backend, self.allocate = backend, allocate
        # It stays the same, so that every pass over some series meets the same tiles.
        self.tile_bytes = min(backend.tile_bytes or tile_bytes, backend.free_bytes() // 3)
        self.block_bytes = min(tile_bytes // 4, self.tile_bytes // 4, _BLOCK_BYTES)

    def hold(self, frames: int, series: int) -> "HeldSeries":
        """Return room for float32 series: on the device if they take a third of what is free."""
        has_own_memory = self.backend.tile_bytes is not None
        if has_own_memory and 0 < 4 * frames * series < self.backend.free_bytes() // 3:
            return HeldSeries(self, self.backend.xp.empty((frames, series), np.float32), None)
        return HeldSeries(self, None, self.allocate(frames, series))


class HeldSeries:
    """Frames x series that are written from a device and read by it, wherever they lie."""

    def __init__(self, workspace: Workspace, on_device: Array, on_host: Frames | None) -> None:
        self._workspace, self._backend = workspace, workspace.backend
        self._on_device = on_device
        self._on_host = on_host
        self.shape: tuple[int, int] = on_host.shape if on_host else self._on_device.shape
        self._filled = 0

    def _spans(self, frames: int, series: int) -> Iterator[slice]:
        step = max(self._workspace.block_bytes // (4 * max(series, 1)), 1)
        return (slice(top, top + step) for top in range(0, frames, step))

    def append(self, block: Array) -> None:
        self.put(self._filled, 0, block)
        self._filled += len(block)

    def put(self, top: int, left: int, tile: Array) -> None:
        if self._on_host is None:
            self._on_device[top : top + len(tile), left : left + tile.shape[1]] = tile
            return
        for rows in self._spans(*tile.shape):  # a device's tile may be too large for the host
            self._on_host.put(top + rows.start, left, self._backend.download(tile[rows]))

    def blocks(self) -> Iterator[Array]:
        """Yield each block of frames on the device. It must not be changed."""
        if self._on_host is None:
            return (self._on_device[rows] for rows in self._spans(*self.shape))
        return self._backend.stream(self._on_host.blocks(self._workspace.block_bytes))
