"""Kernels that pass once over a block of frames: ranges, gathers and weighted sums."""

from typing import Any

import numpy as np

from gpufc.backend.cpu.jit import inlined, kernel

_BAND_COLUMNS = 8192
_MIN_WEIGHTS_PER_BAND = 8  # of a row, on average


@kernel
def widen_range(
    x: np.ndarray, rows: np.ndarray, low: np.ndarray, high: np.ndarray, start: int, stop: int
) -> None:
    low, high = low[start:stop], high[start:stop]
    last = len(rows) - 1
    for k in range(0, len(rows), 4):  # four frames share each load and store of the range
        x0, x1 = x[rows[k], start:stop], x[rows[min(k + 1, last)], start:stop]
        x2, x3 = x[rows[min(k + 2, last)], start:stop], x[rows[min(k + 3, last)], start:stop]
        for j in range(len(x0)):
            below, above = _widened(low[j], high[j], x0[j])
            below, above = _widened(below, above, x1[j])
            below, above = _widened(below, above, x2[j])
            low[j], high[j] = _widened(below, above, x3[j])


@inlined
def _widened(low: float, high: float, value: float) -> tuple[Any, Any]:
    infinity = np.float32(np.inf)
    is_finite = abs(value) < infinity
    below, above = value if is_finite else -infinity, value if is_finite else infinity
    return below if below < low else low, above if above > high else high


@kernel
def gather(x: np.ndarray, columns: np.ndarray, out: np.ndarray) -> None:
    last = len(x) - 1
    for t0 in range(0, len(x), 2):  # two frames share each index
        t1 = min(t0 + 1, last)
        x0, x1, out0, out1 = x[t0], x[t1], out[t0], out[t1]
        for k in range(len(columns)):
            j = np.uintp(columns[k])
            out0[k], out1[k] = x0[j], x1[j]


@kernel
def weighted_sums(
    x: np.ndarray, starts: np.ndarray, columns: np.ndarray, values: np.ndarray, out: np.ndarray
) -> None:
    # Four frames share each index and weight, and give the adder four independent chains.
    # Past the end, the last frame stands in for the missing ones. A parcel's columns lie far
    # apart, so long rows advance together through bands of columns that the cache holds.
    last, rows = len(x) - 1, len(starts) - 1
    bands = max(
        min(x.shape[1] // _BAND_COLUMNS, len(columns) // (_MIN_WEIGHTS_PER_BAND * rows + 1)), 1
    )
    carried = np.empty((rows if bands > 1 else 0, 4))
    reached = np.empty(len(carried), np.uintp)
    for t0 in range(0, len(x), 4):
        t1, t2, t3 = min(t0 + 1, last), min(t0 + 2, last), min(t0 + 3, last)
        x0, x1, x2, x3 = x[t0], x[t1], x[t2], x[t3]
        for band in range(bands):
            edge = x.shape[1] * (band + 1) // bands
            for p in range(rows):
                k, stop = np.uintp(starts[p]), np.uintp(starts[p + 1])
                s0 = s1 = s2 = s3 = 0.0
                if band:
                    k, s0, s1 = reached[p], carried[p, 0], carried[p, 1]
                    s2, s3 = carried[p, 2], carried[p, 3]
                while k < stop and columns[k] < edge:
                    j, weight = np.uintp(columns[k]), values[k]
                    s0 += weight * x0[j]
                    s1 += weight * x1[j]
                    s2 += weight * x2[j]
                    s3 += weight * x3[j]
                    k += np.uintp(1)
                if band < bands - 1:
                    reached[p], carried[p, 0], carried[p, 1] = k, s0, s1
                    carried[p, 2], carried[p, 3] = s2, s3
                else:
                    out[t0, p], out[t1, p], out[t2, p], out[t3, p] = s0, s1, s2, s3
