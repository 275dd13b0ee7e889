"""Spreading a kernel over threads.

Numba's own thread pools either abort or queue when two Dask threads call them at once, so the
kernels are serial and this pool runs them side by side.
"""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

from gpufc.backend.blas import serial_blas


def spread(work: Callable[[int, int], object], size: int, step: int, threads: int) -> None:
    """Call ``work(start, stop)`` over ``range(size)``, in pieces of `step`."""
    pieces = [(start, min(start + step, size)) for start in range(0, size, step)]
    if threads == 1 or len(pieces) <= 1:
        for piece in pieces:
            work(*piece)
        return
    with serial_blas(), ThreadPoolExecutor(threads) as pool:
        list(pool.map(lambda piece: work(*piece), pieces))
