"""Ranks within rows: each row is sorted, and then each value is looked up in it."""

from gpufc.backend.cuda.launcher import Launcher, pieces, threads_for
from gpufc.backend.cuda.table import SORT_CAPACITIES
from gpufc.backend.interface import Array

_THREADS = 256


def ranks(gpu: Launcher, x: Array) -> Array:
    out, (rows, n) = gpu.cupy.empty_like(x), x.shape
    if x.size:
        arrays = {"x": x, "ordered": _sorted_rows(gpu, x), "out": out}
        grid = pieces(x.size, _THREADS)
        gpu.launch("centred_ranks", grid=grid, block=_THREADS, rows=rows, n=n, **arrays)
    return out


def _sorted_rows(gpu: Launcher, x: Array) -> Array:
    """CuPy sorts along an axis by a slow merge sort, and a single row by a fast radix sort."""
    rows, n = x.shape
    if n > SORT_CAPACITIES[-1]:
        ordered = x.copy()
        for row in ordered:
            row.sort()
        return ordered
    ordered = gpu.cupy.empty_like(x)
    capacity = next(capacity for capacity in SORT_CAPACITIES if capacity >= n)
    threads = threads_for(n // 2, _THREADS)
    gpu.launch("sort_rows", grid=rows, block=threads, CAPACITY=capacity, x=x, n=n, ordered=ordered)
    return ordered
