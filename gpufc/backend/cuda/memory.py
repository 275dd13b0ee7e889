"""How much device memory there is, and working within it."""

from collections.abc import Callable
from typing import Any

import numpy as np

# A tile of this size keeps any GPU busy, and a larger one only takes room from other threads.
_LARGEST_TILE_BYTES = 2**31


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
    budget = min(free_bytes(cupy) // 2, _LARGEST_TILE_BYTES)
    start = 0
    while start < len(item_bytes):
        stop = max(int(np.searchsorted(offsets, offsets[start] + budget, "right")) - 1, start + 1)
        try:
            work(start, stop)
        except MemoryError:
            if stop == start + 1:
                raise
            budget = int(offsets[stop] - offsets[start] - 1) // 2
        else:
            start = stop
