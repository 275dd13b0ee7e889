"""Panels, and their products. A panel has LANES columns, so each of its rows is one vector."""

import numpy as np

from gpufc.backend.cpu.jit import inlined, ordered_kernel, unsigned
from gpufc.backend.cpu.vectors import line_length, load, store, zeros_like

LANES = 16
_TERMS = 128  # of a product are summed apart, which rounds less than one long sum


@ordered_kernel
def add_product(c: np.ndarray, a: np.ndarray, b: np.ndarray) -> None:
    """c += a @ b, for panels b and c. BLAS would spend as long on packing a as on the product."""
    n, whole = line_length(c), len(c) - len(c) % 6
    for first in range(0, len(b), _TERMS):
        terms = range(unsigned(first), unsigned(min(first + _TERMS, len(b))))
        for i in range(0, whole, 6):  # twelve sums fill the registers of AVX2
            for j in range(0, LANES, n):
                c0 = c1 = c2 = c3 = c4 = c5 = zeros_like(load(c, i, j, n))
                for k in terms:
                    line = load(b, k, j, n)
                    c0 = c0 + a[unsigned(i), k] * line
                    c1 = c1 + a[unsigned(i + 1), k] * line
                    c2 = c2 + a[unsigned(i + 2), k] * line
                    c3 = c3 + a[unsigned(i + 3), k] * line
                    c4 = c4 + a[unsigned(i + 4), k] * line
                    c5 = c5 + a[unsigned(i + 5), k] * line
                store(c, i, j, load(c, i, j, n) + c0)
                store(c, i + 1, j, load(c, i + 1, j, n) + c1)
                store(c, i + 2, j, load(c, i + 2, j, n) + c2)
                store(c, i + 3, j, load(c, i + 3, j, n) + c3)
                store(c, i + 4, j, load(c, i + 4, j, n) + c4)
                store(c, i + 5, j, load(c, i + 5, j, n) + c5)
        for i in range(whole, len(c), 2):
            other = min(i + 1, len(c) - 1)
            own_sum = other_sum = zeros_like(load(c, i, 0, LANES))
            for k in terms:
                row = load(b, k, 0, LANES)
                own_sum = own_sum + a[unsigned(i), k] * row
                other_sum = other_sum + a[unsigned(other), k] * row
            store(c, i, 0, load(c, i, 0, LANES) + own_sum)
            if other > i:
                store(c, other, 0, load(c, other, 0, LANES) + other_sum)


@inlined
def product(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    c = np.zeros((len(a), LANES), b.dtype)
    add_product(c, a, b)
    return c
