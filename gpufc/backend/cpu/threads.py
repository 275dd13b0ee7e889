"""Spreading a kernel over threads.

Numba's own thread pools either abort or queue when two Dask threads call them at once, so the
kernels are serial and this pool runs them side by side.
"""

import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import cache

from threadpoolctl import ThreadpoolController

_lock = threading.Lock()
_users = 0
_limits = ExitStack()


@cache
def _controller() -> ThreadpoolController:
    import scipy.linalg.cython_blas  # noqa: F401  (Numba calls this BLAS; load it to limit it)

    return ThreadpoolController()


@contextmanager
def serial_blas() -> Iterator[None]:
    """Hold BLAS to one thread. The limit is the whole process's, so its users are counted."""
    global _users
    with _lock:
        if _users == 0:
            _limits.enter_context(_controller().limit(limits=1, user_api="blas"))
        _users += 1
    try:
        yield
    finally:
        with _lock:
            _users -= 1
            if _users == 0:
                _limits.close()


def spread(work: Callable[[int, int], object], size: int, step: int, threads: int) -> None:
    """Call ``work(start, stop)`` over ``range(size)``, in pieces of `step`."""
    pieces = [(start, min(start + step, size)) for start in range(0, size, step)]
    if threads == 1 or len(pieces) <= 1:
        for piece in pieces:
            work(*piece)
        return
    with serial_blas(), ThreadPoolExecutor(threads) as pool:
        list(pool.map(lambda piece: work(*piece), pieces))
