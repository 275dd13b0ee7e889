"""Ranks by one plain sort: each value's bits, made to sort as numbers do, carry its index along."""

import numpy as np

from gpufc.backend.cpu.jit import kernel


@kernel
def _pack(bits: np.ndarray, keys: np.ndarray) -> None:
    for j in range(len(bits)):
        size = np.int64(bits[j] & 0x7FFFFFFF)
        keys[j] = ((-size if bits[j] < 0 else size) << 32) + j


@kernel
def _scatter(keys: np.ndarray, out: np.ndarray) -> None:
    n, start = len(keys), 0
    while start < n:
        stop = start + 1
        while stop < n and keys[stop] >> 32 == keys[start] >> 32:
            stop += 1
        for k in range(start, stop):
            out[np.uintp(keys[k] & 0xFFFFFFFF)] = (start + stop - n) / 2
        start = stop


def rank_rows(x: np.ndarray, out: np.ndarray, start: int, stop: int) -> None:
    keys = np.empty(x.shape[1], np.int64)
    for row in range(start, stop):
        _pack(x[row].view(np.int32), keys)
        keys.sort()  # NumPy's SIMD sort, several times faster than its argsort
        _scatter(keys, out[row])
