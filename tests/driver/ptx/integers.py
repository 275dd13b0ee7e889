"""Arithmetic and logic on integers, bits and predicates."""

from tests.driver.ptx.operands import LOGIC, refuse

_FORMULAS = {
    **{name: f"{{0}} {operator} {{1}}" for name, operator in LOGIC.items()},
    "cnot": "!{0}",
    "neg": "-(u64){0}",
    "abs": "{0} < 0 ? -(u64){0} : {0}",
    "min": "{0} < {1} ? {0} : {1}",
    "max": "{0} > {1} ? {0} : {1}",
    # A GPU does not trap on division by zero.
    "div": "{1} == 0 ? -1 : {0} / {1}",
    "rem": "{1} == 0 ? -1 : {0} % {1}",
    "popc": "__builtin_popcountll({0})",
    "clz": "{0} ? __builtin_clzll({0}) - {padding} : {width}",
    "brev": "brev({0}, {width})",
    "bfe": "bfe({0}, {1}, {2}, {width}, {is_signed})",
    "bfi": "bfi({0}, {1}, {2}, {3})",
    "lop3": "lop3({0}, {1}, {2}, {3})",
}


def _by_formula(op):
    facts = {"width": op.width, "padding": 64 - op.width, "is_signed": int(op.is_signed)}
    return op.write(_FORMULAS[op.opcode].format(*op.sources(), **facts))


def _not(op):
    [x] = op.sources()
    return op.write(f"!{x}" if op.type == "pred" else f"~{x}")


def _product(op):
    x, y = op.sources()[:2]
    if op.width == 64:
        wide_type = "__int128" if op.is_signed else "unsigned __int128"
    else:
        wide_type = "s64" if op.is_signed else "u64"
    wide = f"({wide_type}){x} * {y}"
    if op.has("hi"):
        return f"({wide}) >> {op.width}"
    return wide if op.has("wide") else f"(u64){x} * {y}"


def _write_sum(op, x, sign, y):
    """Opcodes that end in c take the carry in, and the modifier cc gives it out."""
    refuse(op.has("sat"), "a saturating sum")
    carry_in = f" {sign} carry" if op.opcode.endswith("c") else ""
    if not op.has("cc"):
        return op.write(f"(u64){x} {sign} {y}{carry_in}")
    unsigned = f"(u{op.width})"
    return (
        f"unsigned __int128 r = (unsigned __int128){unsigned}{x} {sign} {unsigned}{y}{carry_in};"
        f"carry = r >> {op.width} & 1;"
    ) + op.write("r")


def _add_or_subtract(op):
    x, y = op.sources()
    return _write_sum(op, x, "+" if op.opcode.startswith("add") else "-", y)


def _multiply_and_add(op):
    if op.has("wide"):  # the addend is twice as wide as the instruction's type
        return op.write(f"{_product(op)} + {op.bits(op.operands[3])}")
    return _write_sum(op, f"({_product(op)})", "+", op.value(op.operands[3]))


def _shift(op):
    """Past the width, a GPU shifts everything out and C is undefined."""
    x, count = op.value(op.operands[1]), op.value(op.operands[2], "u32")
    emptied = f"{x} >> {op.width - 1}" if op.is_signed else "0"
    shifted = f"(u64){x} << {count}" if op.opcode == "shl" else f"{x} >> {count}"
    return op.write(f"{count} >= {op.width} ? {emptied} : {shifted}")


def _funnel_shift(op):
    low, high, count = op.sources()
    count = f"({count} > 32 ? 32 : {count})" if op.has("clamp") else f"({count} & 31)"
    both = f"((u64){high} << 32 | {low})"
    return op.write(f"{both} << {count} >> 32" if op.has("l") else f"{both} >> {count}")


def _find_highest_bit(op):
    [x] = op.sources()
    found = f"{op.width - 1} - at" if op.has("shiftamt") else "at"
    search = f"u64 v = {x} < 0 ? ~{x} : {x}; int at = 63 - __builtin_clzll(v | 1);"
    return search + op.write(f"v ? {found} : -1")


def _permute(op):
    refuse(len(op.modifiers) != 1, "a named permutation of bytes")
    return op.write(f"prmt({', '.join(op.sources())})")


TRANSLATORS = {
    **dict.fromkeys(_FORMULAS, _by_formula),
    **dict.fromkeys(("add", "addc", "sub", "subc"), _add_or_subtract),
    "not": _not,
    "mul": lambda op: op.write(_product(op)),
    "mad": _multiply_and_add,
    "madc": _multiply_and_add,
    "shl": _shift,
    "shr": _shift,
    "shf": _funnel_shift,
    "bfind": _find_highest_bit,
    "prmt": _permute,
}
