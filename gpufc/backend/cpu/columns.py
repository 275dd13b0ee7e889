"""Kernels that pass once over a block of frames: ranges, gathers and weighted sums."""

import numpy as np

from gpufc.backend.cpu.jit import kernel


@kernel
def widen_range(
    x: np.ndarray, rows: np.ndarray, low: np.ndarray, high: np.ndarray, start: int, stop: int
) -> None:
    infinity = np.float32(np.inf)
    low, high = low[start:stop], high[start:stop]
    for row in rows:
        frame = x[row, start:stop]
        for j in range(len(frame)):
            finite = abs(frame[j]) < infinity
            below = frame[j] if finite else -infinity
            above = frame[j] if finite else infinity
            low[j] = below if below < low[j] else low[j]
            high[j] = above if above > high[j] else high[j]


@kernel
def gather(x: np.ndarray, columns: np.ndarray, out: np.ndarray) -> None:
    for t in range(len(x)):
        source, target = x[t], out[t]
        for j in range(len(columns)):
            target[j] = source[np.uintp(columns[j])]


@kernel
def weighted_sums(
    x: np.ndarray, starts: np.ndarray, columns: np.ndarray, values: np.ndarray, out: np.ndarray
) -> None:
    # Four frames share each index and weight, and give the adder four independent chains.
    # Past the end, the last frame stands in for the missing ones.
    last = len(x) - 1
    for t0 in range(0, len(x), 4):
        t1, t2, t3 = min(t0 + 1, last), min(t0 + 2, last), min(t0 + 3, last)
        x0, x1, x2, x3 = x[t0], x[t1], x[t2], x[t3]
        for p in range(len(starts) - 1):
            s0 = s1 = s2 = s3 = 0.0
            for k in range(np.uintp(starts[p]), np.uintp(starts[p + 1])):
                j, weight = np.uintp(columns[k]), values[k]
                s0 += weight * x0[j]
                s1 += weight * x1[j]
                s2 += weight * x2[j]
                s3 += weight * x3[j]
            out[t0, p], out[t1, p], out[t2, p], out[t3, p] = s0, s1, s2, s3
