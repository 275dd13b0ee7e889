"""The vectors of CPU kernels, compiled and as plain Python, against NumPy."""

import numba
import numpy as np
import pytest
from numpy.testing import assert_array_equal

from gpufc.backend.cpu.vectors import (
    as_float64,
    line_length,
    load,
    prefetch,
    store,
    total,
    zeros_like,
)


def combine(x, out):
    n = line_length(x)
    prefetch(x, 10**9, 0)
    a, b = load(x, 1, 3, n), load(x, 2, 0, n)
    store(out, 0, 1, x[0, 0] * a - a * b + zeros_like(a))
    store(out, 1, 2, 0.1 * as_float64(load(x, 0, 1, 4)))
    out[1, 0] = total(a - x[0, 1])


@pytest.mark.parametrize("function", [combine, numba.njit(combine)], ids=["python", "compiled"])
@pytest.mark.parametrize("result", [np.float32, np.float64])
@pytest.mark.parametrize(("dtype", "n"), [(np.float32, 16), (np.float64, 8)])
def test_vectors_are_slices_of_rows(function, result, dtype, n):
    x = np.random.default_rng(0).integers(-99, 99, (3, 21)).astype(dtype)
    out, expected = np.full((2, 2, 19), np.nan, result)
    function(x, out)
    expected[0, 1 : 1 + n] = x[1, 3 : 3 + n] * (x[0, 0] - x[2, :n])
    expected[1, 2:6] = 0.1 * x[0, 1:5].astype(float)
    expected[1, 0] = x[1, 3 : 3 + n].sum() - n * x[0, 1]
    assert_array_equal(out, expected)


@pytest.mark.parametrize("x", [np.ones((21, 3)).T, np.ones((3, 42))[:, ::2], np.ones((3, 21), int)])
def test_a_kernel_refuses_what_is_not_rows_of_floats(x):
    with pytest.raises(numba.TypingError):
        numba.njit(combine)(x, np.empty((2, 19)))
