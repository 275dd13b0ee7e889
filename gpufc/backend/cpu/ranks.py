"""Ranks by one plain sort: each value's bits, made to sort as numbers do, carry its index along."""

import numpy as np

from gpufc.backend.cpu.jit import kernel

_KEYS_AT_ONCE = 2**16  # which the cache holds


@kernel
def _pack(bits: np.ndarray, keys: np.ndarray) -> None:
    for j in range(len(bits)):
        size = np.int64(bits[j] & 0x7FFFFFFF)
        keys[j] = ((-size if bits[j] < 0 else size) << 32) + j


@kernel
def _scatter(keys: np.ndarray, out: np.ndarray) -> None:
    n, start = len(keys), 0
    for k in range(n):
        out[np.uintp(keys[k] & 0xFFFFFFFF)] = k + (1 - n) / 2
    while start < n - 1:  # ties share their mean rank
        stop = start + 1
        if keys[np.uintp(stop)] >> 32 != keys[np.uintp(start)] >> 32:
            start = stop
            continue
        while stop < n and keys[stop] >> 32 == keys[start] >> 32:
            stop += 1
        for k in range(start, stop):
            out[np.uintp(keys[k] & 0xFFFFFFFF)] = (start + stop - n) / 2
        start = stop


@kernel
def _pack_rows(bits: np.ndarray, keys: np.ndarray) -> None:
    for row in range(len(bits)):
        _pack(bits[row], keys[row])


@kernel
def _scatter_rows(keys: np.ndarray, out: np.ndarray) -> None:
    for row in range(len(keys)):
        _scatter(keys[row], out[row])


def rank_rows(x: np.ndarray, out: np.ndarray, start: int, stop: int) -> None:
    step = max(_KEYS_AT_ONCE // max(x.shape[1], 1), 1)
    room = np.empty((step, x.shape[1]), np.int64)
    for top in range(start, stop, step):
        rows = slice(top, min(top + step, stop))
        keys = room[: rows.stop - top]
        _pack_rows(x[rows].view(np.int32), keys)
        keys.sort()  # NumPy's SIMD sort, several times faster than its argsort
        _scatter_rows(keys, out[rows])


@kernel
def squared_sums(
    ranks: np.ndarray,
    starts: np.ndarray,
    members: np.ndarray,
    out: np.ndarray,
    first: int,
    stop: int,
) -> None:
    sums = np.empty(ranks.shape[1], np.float32)  # of halves, which float32 adds exactly
    for group in range(first, stop):
        sums[:] = 0
        for member in members[starts[group] : starts[group + 1]]:
            row = ranks[member]
            for t in range(len(sums)):
                sums[t] += row[t]
        squares = 0.0
        for t in range(len(sums)):
            squares += np.float64(sums[t]) * sums[t]
        out[group] = squares
