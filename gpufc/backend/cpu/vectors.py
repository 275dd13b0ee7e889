"""Vectors, for kernels whose sums must stay in registers. Numba's own loops store them each step.

A vector is a few neighbours in a row of a C-contiguous array. It has +, -, * and /, with another
vector or a number of its type. LLVM spreads it over the registers that the processor
has. Each function's body says what it means; a kernel gets the instructions that follow it.
"""

import operator
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import lower_builtin, models, register_model, type_callable

_LINE_BYTES = 64  # of the cache


class _Vector(types.Type):
    def __init__(self, dtype: Any, length: int) -> None:
        self.dtype, self.length = dtype, length
        super().__init__(f"Vector({dtype}, {length})")


@register_model(_Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: _Vector) -> None:
        element = manager.lookup(vector.dtype).get_value_type()
        super().__init__(manager, vector, ir.VectorType(element, vector.length))


_ELEMENT = types.Array, types.Integer, types.Integer  # an array, a row and a column


def _address(context: Any, builder: Any, signature: Any, arguments: Any, pointee: Any) -> Any:
    array = signature.args[0]
    made = context.make_array(array)(context, builder, arguments[0])
    place = [context.cast(builder, arguments[k], signature.args[k], numba.intp) for k in (1, 2)]
    address = cgutils.get_item_pointer(context, builder, array, made, place)
    return builder.bitcast(address, pointee.as_pointer())


def _has_whole_rows(array: Any) -> bool:
    return (array.ndim, array.layout) == (2, "C") and isinstance(array.dtype, types.Float)


def _converted(context: Any, builder: Any, value: Any, given: _Vector, dtype: Any) -> Any:
    if dtype == given.dtype:
        return value
    convert = builder.fpext if dtype > given.dtype else builder.fptrunc
    return convert(value, context.get_value_type(_Vector(dtype, given.length)))


def load(array: np.ndarray, row: int, column: int, length: int) -> np.ndarray:
    """The length is a constant, and no index is checked or wraps round."""
    return array[row, column : column + length].copy()


@type_callable(load)
def _type_load(_: Any) -> Any:
    return lambda array, row, column, length: (
        _Vector(array.dtype, length.literal_value)
        if _has_whole_rows(array) and isinstance(length, types.IntegerLiteral)
        else None
    )


@lower_builtin(load, *_ELEMENT, types.IntegerLiteral)
def _emit_load(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    vector = context.get_value_type(signature.return_type)
    return builder.load(_address(context, builder, signature, arguments, vector), align=1)


def store(array: np.ndarray, row: int, column: int, vector: np.ndarray) -> None:
    array[row, column : column + len(vector)] = vector


@type_callable(store)
def _type_store(_: Any) -> Any:
    return lambda array, row, column, vector: (
        types.none if _has_whole_rows(array) and array.mutable else None
    )


@lower_builtin(store, *_ELEMENT, _Vector)
def _emit_store(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    array, *_, vector = signature.args
    value = _converted(context, builder, arguments[3], vector, array.dtype)
    builder.store(value, _address(context, builder, signature, arguments, value.type), align=1)
    return context.get_dummy_value()


def as_float64(vector: np.ndarray) -> np.ndarray:
    return vector.astype(np.float64)


@type_callable(as_float64)
def _type_as_float64(_: Any) -> Any:
    return lambda vector: _Vector(numba.float64, vector.length)


@lower_builtin(as_float64, _Vector)
def _emit_as_float64(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return _converted(context, builder, arguments[0], signature.args[0], numba.float64)


def zeros_like(vector: np.ndarray) -> np.ndarray:
    return np.zeros_like(vector)


@type_callable(zeros_like)
def _type_zeros_like(_: Any) -> Any:
    return lambda vector: vector


@lower_builtin(zeros_like, _Vector)
def _emit_zeros_like(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return ir.Constant(arguments[0].type, None)


def total(vector: np.ndarray) -> float:
    """Each half is added to the other, until one number is left."""
    return vector.sum()


@type_callable(total)
def _type_total(_: Any) -> Any:
    return lambda vector: vector.dtype


@lower_builtin(total, _Vector)
def _emit_total(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    [vector] = arguments
    while half := vector.type.count // 2:  # lengths are powers of two
        lanes = ir.VectorType(cgutils.int32_t, half)
        parts = (ir.Constant(lanes, list(range(first, first + half))) for first in (0, half))
        vector = builder.fadd(*(builder.shuffle_vector(vector, vector, part) for part in parts))
    return builder.extract_element(vector, cgutils.int32_t(0))


def line_length(array: np.ndarray) -> int:
    """How many of its values fill a line of the cache. In a kernel, this is a constant."""
    return _LINE_BYTES // array.itemsize


@type_callable(line_length)
def _type_line_length(_: Any) -> Any:
    return lambda array: types.literal(8 * _LINE_BYTES // array.dtype.bitwidth)


@lower_builtin(line_length, types.Array)
def _emit_line_length(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return context.get_constant(numba.intp, signature.return_type.literal_value)


def prefetch(array: np.ndarray, row: int, column: int) -> None:
    """Start loading ``array[row, column]`` into the cache. It may lie outside."""


@type_callable(prefetch)
def _type_prefetch(_: Any) -> Any:
    return lambda array, row, column: types.none


@lower_builtin(prefetch, *_ELEMENT)
def _emit_prefetch(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, *[cgutils.int32_t] * 3])
    function = builder.module.declare_intrinsic("llvm.prefetch", [cgutils.voidptr_t], kind)
    address = _address(context, builder, signature, arguments, cgutils.int8_t)
    to_read_data = map(cgutils.int32_t, (0, 3, 1))
    builder.call(function, [address, *to_read_data])
    return context.get_dummy_value()


def _in_every_lane(builder: Any, value: Any, vector: ir.VectorType) -> Any:
    if value.type == vector:
        return value
    value = builder.insert_element(ir.Constant(vector, None), value, cgutils.int32_t(0))
    first_lane = ir.Constant(ir.VectorType(cgutils.int32_t, vector.count), None)
    return builder.shuffle_vector(value, value, first_lane)


def _define(operation: Callable[..., Any], instruction: str) -> None:
    def result_type(a: Any, b: Any) -> _Vector | None:
        vector, other = (a, b) if isinstance(a, _Vector) else (b, a)
        return vector if isinstance(vector, _Vector) and other in (vector, vector.dtype) else None

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vector = context.get_value_type(signature.return_type)
        a, b = (_in_every_lane(builder, value, vector) for value in arguments)
        return getattr(builder, instruction)(a, b, flags=["contract"])

    type_callable(operation)(lambda _: result_type)
    for pair in (_Vector, _Vector), (types.Float, _Vector), (_Vector, types.Float):
        lower_builtin(operation, *pair)(emit)


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
_define(operator.truediv, "fdiv")
