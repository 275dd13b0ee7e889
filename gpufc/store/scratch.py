"""Where a scan's masked values wait between passes: in memory, or in a scratch file."""

import tempfile
import weakref
from collections.abc import Iterator

import numpy as np

from gpufc.scan.data.workspace import Frames


class FrameAllocator:
    """Gives room for float32 frames x series: in memory while its budget lasts, then on disk."""

    def __init__(self, memory_bytes: int) -> None:
        self._budget = memory_bytes
        self._held: weakref.WeakSet[_InMemory] = weakref.WeakSet()

    def __call__(self, frames: int, series: int) -> Frames:
        values = frames * series + sum(held.shape[0] * held.shape[1] for held in self._held)
        if 4 * values > self._budget:
            return _OnDisk(frames, series)
        self._held.add(room := _InMemory(frames, series))
        return room


def _spans(frames: int, series: int, block_bytes: int) -> Iterator[tuple[int, int]]:
    step = max(block_bytes // (4 * max(series, 1)), 1)
    return ((start, min(start + step, frames)) for start in range(0, frames, step))


class _InMemory:
    def __init__(self, frames: int, series: int) -> None:
        self.shape = frames, series
        self._values, self._filled = np.empty(self.shape, np.float32), 0

    def append(self, block: np.ndarray) -> None:
        self._values[self._filled : self._filled + len(block)] = block
        self._filled += len(block)

    def put(self, top: int, left: int, tile: np.ndarray) -> None:
        self._values[top : top + len(tile), left : left + tile.shape[1]] = tile

    def blocks(self, block_bytes: int) -> Iterator[np.ndarray]:
        return (self._values[start:stop] for start, stop in _spans(*self.shape, block_bytes))


class _OnDisk:
    """Plain reads, since pages of a memory map would count against the job's memory."""

    def __init__(self, frames: int, series: int) -> None:
        self.shape = frames, series
        self._file = tempfile.TemporaryFile(prefix="gpufc-")  # noqa: SIM115  (closed with self)
        weakref.finalize(self, self._file.close)

    def append(self, block: np.ndarray) -> None:
        self._file.write(np.ascontiguousarray(block, np.float32).data)

    def put(self, top: int, left: int, tile: np.ndarray) -> None:
        whole_rows = tile.shape[1] == self.shape[1]
        for frame, row in enumerate([tile] if whole_rows else tile, top):
            self._file.seek(4 * (frame * self.shape[1] + left))
            self.append(row)

    def blocks(self, block_bytes: int) -> Iterator[np.ndarray]:
        for start, stop in _spans(*self.shape, block_bytes):
            block = np.empty((stop - start, self.shape[1]), np.float32)
            self._file.seek(4 * start * self.shape[1])
            self._file.readinto(block.data)
            yield block
