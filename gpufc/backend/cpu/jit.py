"""How the CPU kernels are compiled."""

import logging
from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numba
import numpy as np

# Sums may be reordered and fused, which SIMD needs. NaN and infinity keep their meaning.
_FAST_MATH = {"contract", "reassoc", "nsz"}
unsigned: Any = np.uintp  # spares an index the test for being negative


def kernel(function: Callable[..., Any], fast_math: set[str] = _FAST_MATH) -> Callable[..., Any]:
    """Compile a function at first use, cache it on disk, and run it without the GIL."""
    jit = partial(numba.njit, function, nogil=True, fastmath=fast_math, error_model="numpy")
    try:
        return jit(cache=True)
    except RuntimeError:  # neither the package's folder nor the home folder is writable
        _warn_of_no_cache()
        return jit(cache=False)


def ordered_kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """A kernel whose sums keep their order. Reordering lengthens a recursion's chain of waits."""
    return kernel(function, {"contract"})


@cache  # once for all kernels
def _warn_of_no_cache() -> None:
    logging.getLogger("gpufc").warning(
        "Compiled kernels cannot be kept, so each process compiles them again. Set "
        "NUMBA_CACHE_DIR to a writable folder."
    )


def inlined(function: Callable[..., Any]) -> Callable[..., Any]:
    """Have a function compiled as a part of each kernel that calls it."""
    return numba.njit(function, inline="always")
