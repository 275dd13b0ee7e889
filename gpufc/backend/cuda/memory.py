"""How much device memory there is, and working within it."""

import sys
from collections.abc import Callable
from typing import Any

import numpy as np

from gpufc.backend.faults import device_faults

# Eigenvariates need the most: a block for each parcel, which has some 12 MB with its copy, and two
# blocks for each multiprocessor. A larger tile only takes room from other threads.
_TILE_BYTES_A_MULTIPROCESSOR = 24 * 2**20


def full_tile_bytes(multiprocessors: int) -> int:
    return multiprocessors * _TILE_BYTES_A_MULTIPROCESSOR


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


def free_bytes(cupy: Any) -> int:
    """Return what the driver has left plus what CuPy's pool holds idle, within the pool's limit."""
    pool = cupy.get_default_memory_pool()
    free = cupy.cuda.runtime.memGetInfo()[0] + pool.free_bytes()
    limit = pool.get_limit()
    return int(max(min(free, limit - pool.used_bytes()), 0) if limit else free)


def in_tiles(cupy: Any, item_bytes: np.ndarray, work: Callable[[int, int], None]) -> None:
    """Call ``work(start, stop)`` on runs of items that fit in memory, until all are done.

    Another thread or process may take the memory first, so a run that fails is tried again at
    half the size: work must be safe to repeat.
    """
    offsets = np.concatenate([[0], np.cumsum(item_bytes, dtype=np.int64)])
    runtime = cupy.cuda.runtime
    multiprocessors = runtime.deviceGetAttribute(runtime.cudaDevAttrMultiProcessorCount, 0)
    budget = min(free_bytes(cupy) // 2, full_tile_bytes(multiprocessors))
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
