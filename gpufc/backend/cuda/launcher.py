"""The one way to start a kernel.

CuPy checks nothing: it ignores dtypes and strides, widens Python numbers to 64 bits, and turns a
grid of 0 blocks into 1.
"""

import threading
from math import prod
from numbers import Integral, Real
from typing import Any

import numpy as np

from gpufc.backend.cuda import table
from gpufc.backend.faults import device_call

WARP = 32

_GRID_LIMITS = (2**31 - 1, 65_535, 65_535)
_BLOCK_LIMITS = (1024, 1024, 64)
_MOST_THREADS = 1024
_DTYPES: dict[str, type[np.number]] = {
    "float": np.float32,
    "double": np.float64,
    "int": np.int32,
    "i64": np.int64,
    "u8": np.uint8,
}
_CTYPES = {np.dtype(dtype): ctype for ctype, dtype in _DTYPES.items()}

Shape = int | tuple[int, ...]


def pieces(count: int, size: int) -> int:
    """Return how many pieces of this size cover the count."""
    return -(-count // size)


def threads_for(count: int, most: int = 128) -> int:
    """Return the size, in whole warps, of a block that has a thread for each of `count` items."""
    return min(pieces(max(count, 1), WARP) * WARP, most)


class Launcher:
    """Compiles each file at its first use, and checks each launch against the table."""

    def __init__(self, cupy: Any) -> None:
        self.cupy = cupy
        self._functions: dict[str, Any] = {}
        self._compiling = threading.Lock()

    def launch(self, name: str, /, *, grid: Shape, block: Shape, **arguments: Any) -> None:
        """Queue a kernel on the current stream; a grid with no blocks does nothing.

        A template's types follow from the arrays; its numbers are given by name, like arguments.
        """
        kernel = table.KERNELS[name]
        ctypes = kernel.arguments
        numbers = {key for key, values in kernel.template.items() if isinstance(values[0], int)}
        wrong = (ctypes.keys() | numbers) ^ arguments.keys()
        if wrong:
            raise TypeError(f"{name}: missing or unknown arguments: {', '.join(sorted(wrong))}")

        chosen = {key: arguments[key] for key in numbers}
        values = []
        for key, ctype in ctypes.items():
            value = arguments[key]
            label = f"{name}: {key}"
            if not ctype.endswith("*"):
                values.append(_scalar(label, value, ctype))
                continue
            self._check_array(label, value)
            element = ctype.removesuffix("*")
            found = _CTYPES.get(value.dtype) or str(value.dtype)
            if element in kernel.template:
                element = chosen.setdefault(element, found)
            if found != element:
                raise TypeError(f"{label} must hold {element}, not {found}")
            values.append(value)
        instantiation = kernel.instantiation(*(chosen[key] for key in kernel.template))
        if instantiation not in kernel.instantiations:
            raise TypeError(f"{instantiation} is not among {', '.join(kernel.instantiations)}")

        blocks = _shape(f"{name}: grid", grid, _GRID_LIMITS)
        threads = _shape(f"{name}: block", block, _BLOCK_LIMITS)
        if not 0 < prod(threads) <= _MOST_THREADS:
            raise ValueError(f"{name}: block {threads} must have 1 to {_MOST_THREADS} threads")
        if prod(blocks):
            with device_call():
                self._function(kernel.file, instantiation)(blocks, threads, tuple(values))

    def _check_array(self, label: str, value: Any) -> None:
        if not isinstance(value, self.cupy.ndarray):
            raise TypeError(f"{label} must be an array on the GPU, not {type(value).__name__}")
        if not value.flags.c_contiguous:
            raise ValueError(f"{label} must be C-contiguous")

    def _function(self, file: str, instantiation: str) -> Any:
        with self._compiling:
            if instantiation not in self._functions:
                names = table.instantiations(file)
                module = self.cupy.RawModule(
                    code=table.source(file), options=table.OPTIONS, name_expressions=names
                )
                self._functions.update({name: module.get_function(name) for name in names})
            return self._functions[instantiation]


def _scalar(label: str, value: Any, ctype: str) -> np.generic:
    dtype = _DTYPES[ctype]
    allowed: Any = Integral if issubclass(dtype, np.integer) else Real
    if not isinstance(value, allowed):
        raise TypeError(f"{label} must be a number of type {ctype}, not {type(value).__name__}")
    if issubclass(dtype, np.integer) and not np.iinfo(dtype).min <= value <= np.iinfo(dtype).max:
        raise OverflowError(f"{label} = {value} does not fit in {ctype}")
    return dtype(value)


def _shape(label: str, shape: Shape, limits: tuple[int, ...]) -> tuple[int, ...]:
    sizes = shape if isinstance(shape, tuple) else (shape,)
    if not 1 <= len(sizes) <= len(limits) or not all(
        isinstance(size, Integral) and 0 <= size <= limit
        for size, limit in zip(sizes, limits, strict=False)
    ):
        raise ValueError(f"{label} {sizes} must be whole numbers within {limits}")
    return tuple(map(int, sizes))
