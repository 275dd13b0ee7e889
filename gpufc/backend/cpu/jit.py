"""How the CPU kernels are compiled."""

import logging
from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numba
from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic, overload

# Sums may be reordered and fused, which SIMD needs. NaN and infinity keep their meaning.
_FAST_MATH = {"contract", "reassoc", "nsz"}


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


def prefetch(array: Any, row: Any, column: Any) -> None:
    """In a kernel, start loading ``array[row, column]`` into the cache. It may lie outside."""


@overload(prefetch, strict=False)  # which lets the two differ in their annotations
def _compiled_prefetch(array: Any, row: Any, column: Any) -> Any:
    return lambda array, row, column: _emit_prefetch(array, row, column)


@intrinsic
def _emit_prefetch(_: Any, array: Any, row: Any, column: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        made = context.make_array(array)(context, builder, arguments[0])
        place = [
            context.cast(builder, *pair, numba.intp)
            for pair in zip(arguments[1:], (row, column), strict=True)
        ]
        address = cgutils.get_item_pointer(context, builder, array, made, place)
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, *[cgutils.int32_t] * 3])
        function = builder.module.declare_intrinsic("llvm.prefetch", [cgutils.voidptr_t], kind)
        to_read_data = map(cgutils.int32_t, (0, 3, 1))
        builder.call(function, [builder.bitcast(address, cgutils.voidptr_t), *to_read_data])

    return numba.void(array, row, column), generate
