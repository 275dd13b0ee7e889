"""How the CPU kernels are compiled."""

from collections.abc import Callable
from typing import Any

from numba import njit

# Sums may be reordered and fused, which SIMD needs. NaN and infinity keep their meaning.
_FAST_MATH = {"contract", "reassoc", "nsz"}


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a function at first use, cache it on disk, and run it without the GIL."""
    return njit(function, nogil=True, cache=True, fastmath=_FAST_MATH, error_model="numpy")
