"""Loads, stores, atomics, moves and conversions."""

from tests.driver.ptx.operands import LOGIC, assign, c_name, integer_type, refuse
from tests.driver.ptx.parser import split_list, width_of

_TO_WHOLE_NUMBER = {"rni": "rint", "rzi": "trunc", "rmi": "floor", "rpi": "ceil"}


def _elements(operand):
    return split_list(operand.strip("{}"))


def _declare_pointer(op, address, length):
    return f"{integer_type(op.type)}* p = {op.pointer(address, op.width // 8 * length)};"


def _load(op):
    registers = _elements(op.operands[0])
    loads = [assign(register, f"p[{i}]") for i, register in enumerate(registers)]
    return _declare_pointer(op, op.operands[1], len(registers)) + " ".join(loads)


def _store(op):
    values = _elements(op.operands[1])
    stores = [f"p[{i}] = {op.bits(value)};" for i, value in enumerate(values)]
    return _declare_pointer(op, op.operands[0], len(values)) + " ".join(stores)


def _atomic(op):
    """Nothing else runs between the load and the store. `red` is `atom` with no result."""
    result, address, *sources = op.operands if op.opcode == "atom" else ["_", *op.operands]
    x, y = op.value("old"), op.value(sources[0])
    updates = {
        "add": f"{x} + {y}",
        "exch": y,
        "min": f"{x} < {y} ? {x} : {y}",
        "max": f"{x} > {y} ? {x} : {y}",
        "inc": f"{x} >= {y} ? 0 : {x} + 1",
        "cas": f"{x} == {y} ? {op.value(sources[-1])} : {x}",
        **{name: f"{x} {operator} {y}" for name, operator in LOGIC.items()},
    }
    update = op.choose(updates)
    refuse(update is None, "this atomic operation")
    return (
        f"u{op.width}* p = {op.pointer(address, op.width // 8)};"
        f"u{op.width} {c_name('old')} = *p;"
        f"*p = {op.encode(update)};"
        f"{assign(result, c_name('old'))}"
    )


def _unpack(op):
    registers = _elements(op.operands[0])
    width = op.width // len(registers)
    parts = [
        assign(register, f"x >> {i * width} & low_bits({width})")
        for i, register in enumerate(registers)
    ]
    return f"u64 x = {op.bits(op.operands[1])};" + " ".join(parts)


def _pack(op):
    values = _elements(op.operands[1])
    width = op.width // len(values)
    parts = [f"(u64)(u{width}){op.bits(value)} << {i * width}" for i, value in enumerate(values)]
    return op.write_bits(" | ".join(parts))


def _move(op):
    destination, source = op.operands
    if destination.startswith("{"):
        return _unpack(op)
    if source.startswith("{"):
        return _pack(op)
    return op.write_bits(op.value(source) if op.type == "pred" else op.bits(source))


def _convert_address(op):
    """Shared addresses are offsets, and all others are the host's."""
    address = op.bits(op.operands[1])
    if op.has("shared"):
        address += f" {'-' if op.has('to') else '+'} (u64)device_shared"
    return op.write(address)


def _convert(op):
    target, x = op.types[0], op.value(op.operands[1])
    if function := op.choose(_TO_WHOLE_NUMBER):
        x = f"__builtin_{function}({x})"
    if target[0] == "f":
        if op.rounding:
            refuse(target == "f16", "directed rounding to a half")
            x = f"device_round(OP_CVT, {op.rounding}, {int(target == 'f32')}, {x}, 0, 0)"
        return op.write(x, target)
    if op.is_float or op.has("sat"):
        return _convert_with_clamp(op, x, target)
    return op.write(f"({integer_type(target)}){x}", target)


def _convert_with_clamp(op, x, target):
    """Out of range, a GPU clamps and C is undefined. A long double holds each bound exactly."""
    width, cast = width_of(target), f"({integer_type(target)})"
    least = -(2 ** (width - 1)) if target[0] == "s" else 0
    most = least + 2**width - 1
    for_nan = f"{cast}(1ULL << {width - 1})" if width == 64 or op.type == "f64" else "0"
    clamped = (
        f"x != x ? {for_nan}"
        f" : x <= {least}.0L ? {cast}{least % 2**64}ULL"
        f" : x >= {most}.0L ? {cast}{most}ULL"
        f" : {cast}x"
    )
    return f"long double x = {x};" + op.write(clamped, target)


TRANSLATORS = {
    "ld": _load,
    "ldu": _load,
    "st": _store,
    "atom": _atomic,
    "red": _atomic,
    "mov": _move,
    "cvta": _convert_address,
    "cvt": _convert,
}
