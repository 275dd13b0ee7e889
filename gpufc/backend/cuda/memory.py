"""How much device memory there is, and working within it."""

import sys
from collections.abc import Callable
from typing import Any

import numpy as np

from gpufc.backend.faults import device_faults

_POOL_SHARE = 0.8  # of a GPU's memory; the rest is for contexts and libraries


def keep_pool(cupy: Any) -> None:
    """Undo what importing cuML or cuDF does: they allocate through RMM, whose default is a bare
    ``cudaMalloc``, so that each temporary array would synchronise the device.

    A pool that the user has given to RMM is left alone.
    """
    if (rmm := sys.modules.get("rmm")) is None:
        return
    through_rmm = getattr(cupy.cuda.get_allocator(), "__name__", "") == "rmm_cupy_allocator"
    if through_rmm and isinstance(rmm.mr.get_current_device_resource(), rmm.mr.CudaMemoryResource):
        cupy.cuda.set_allocator(cupy.get_default_memory_pool().malloc)


class Pool:
    """CuPy's memory pool, which keeps what it has once taken from the GPU."""

    def __init__(self, cupy: Any) -> None:
        self._cupy, self._pool = cupy, cupy.get_default_memory_pool()
        self._processes = 1  # more, while the pool has a limit that was set here

    def share_with(self, processes: int) -> None:
        """Limit the pool to one process's part of the GPU, unless the user has set a limit."""
        is_limited_by_user = self._processes == 1 and self._pool.get_limit()
        if processes != self._processes and not is_limited_by_user:
            self._pool.set_limit(fraction=_POOL_SHARE / processes if processes > 1 else 0)
            self._processes = processes
            self._pool.free_all_blocks()

    def release(self) -> None:
        self.share_with(1)
        self._pool.free_all_blocks()

    def most_bytes(self) -> int:
        """Return the most that this process's arrays can take together, as the GPU is now."""
        most = self._cupy.cuda.runtime.memGetInfo()[0] + self._pool.total_bytes()
        return int(min(most, self._pool.get_limit() or most))

    def free_bytes(self) -> int:
        return max(self.most_bytes() - int(self._pool.used_bytes()), 0)


def in_tiles(item_bytes: np.ndarray, budget: int, work: Callable[[int, int], None]) -> None:
    """Call ``work(start, stop)`` on runs of items that take `budget` bytes, until all are done.

    Another thread or process may take the memory first, so a run that fails is tried again at
    half the size: work must be safe to repeat.
    """
    offsets = np.concatenate([[0], np.cumsum(item_bytes, dtype=np.int64)])
    start = 0
    while start < len(item_bytes):
        stop = max(int(np.searchsorted(offsets, offsets[start] + budget, "right")) - 1, start + 1)
        try:
            with device_faults():
                work(start, stop)
        except MemoryError:
            if stop == start + 1:
                raise
            budget = int(offsets[stop] - offsets[start] - 1) // 2
        else:
            start = stop
