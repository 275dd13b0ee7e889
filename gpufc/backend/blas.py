"""Holding BLAS to one thread, while other threads have the cores."""

import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController

from gpufc.backend import machine
from gpufc.backend.interface import Backend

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


@contextmanager
def on_threads() -> Iterator[Callable[..., Iterator[Any]]]:
    """Yield a `map` that has a thread for each core."""
    with serial_blas(), ThreadPoolExecutor(machine.threads_each(1)) as pool:
        yield pool.map


def mapping_on(backend: Backend) -> AbstractContextManager[Callable[..., Iterator[Any]]]:
    """Yield a `map` for small pieces of work: on the host's threads, or in turn on a GPU."""
    return on_threads() if backend.tile_bytes is None else nullcontext(map)
