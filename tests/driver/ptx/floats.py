"""Floating-point arithmetic. What a GPU approximates is computed in full."""

from tests.driver.ptx.operands import refuse

# {f} is the suffix of C's functions for single precision.
_FORMULAS = {
    "add": "{0} + {1}",
    "sub": "{0} - {1}",
    "mul": "{0} * {1}",
    "div": "{0} / {1}",
    "fma": "__builtin_fma{f}({0}, {1}, {2})",
    "mad": "__builtin_fma{f}({0}, {1}, {2})",
    "min": "__builtin_fmin{f}({0}, {1})",
    "max": "__builtin_fmax{f}({0}, {1})",
    "rcp": "1 / ({0})",
    "sqrt": "__builtin_sqrt({0})",
    "rsqrt": "1 / __builtin_sqrt({0})",
    "ex2": "__builtin_exp2({0})",
    "lg2": "__builtin_log2({0})",
    "sin": "__builtin_sin({0})",
    "cos": "__builtin_cos({0})",
    "tanh": "__builtin_tanh({0})",
}
_DIRECTED = {
    "add": "OP_ADD",
    "sub": "OP_SUB",
    "mul": "OP_MUL",
    "div": "OP_DIV",
    "rcp": "OP_DIV",
    "fma": "OP_FMA",
    "mad": "OP_FMA",
    "sqrt": "OP_SQRT",
}
_CLASSES = {
    "finite": "__builtin_isfinite({})",
    "infinite": "__builtin_isinf({}) != 0",
    "notanumber": "__builtin_isnan({})",
    "number": "__builtin_isnan({}) == 0",
    "normal": "__builtin_isnormal({})",
}


def _arithmetic(op):
    refuse(op.has("NaN"), "a minimum or maximum that keeps NaN")
    if op.rounding:
        return _directed_arithmetic(op)
    return op.write(_FORMULAS[op.opcode].format(*op.sources(), f="f" if op.width < 64 else ""))


def _directed_arithmetic(op):
    sources = ["1", *op.sources()] if op.opcode == "rcp" else op.sources()
    three = ", ".join([*sources, "0", "0"][:3])
    is_single = int(op.width == 32)
    return op.write(f"device_round({_DIRECTED[op.opcode]}, {op.rounding}, {is_single}, {three})")


def _sign_bit(op):
    refuse(op.type == "f16x2", "pairs of halves")
    return f"(1ULL << {op.width - 1})"


def _change_sign(op):
    bits = f"({op.bits(op.operands[1])})"
    if op.has("ftz"):
        bits = f"flush_to_zero{bits}"
    operator = "^" if op.opcode == "neg" else "& ~"
    return op.write_bits(f"{bits} {operator} {_sign_bit(op)}")


def _copy_sign(op):
    sign, magnitude = op.bits(op.operands[1]), op.bits(op.operands[2])
    return op.write_bits(f"{sign} & {_sign_bit(op)} | {magnitude} & ~{_sign_bit(op)}")


def _classify(op):
    return op.write_bits(_CLASSES[op.modifiers[0]].format(*op.sources()))


TRANSLATORS = {
    **dict.fromkeys(_FORMULAS, _arithmetic),
    "neg": _change_sign,
    "abs": _change_sign,
    "copysign": _copy_sign,
    "testp": _classify,
}
