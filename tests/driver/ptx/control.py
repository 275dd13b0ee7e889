"""Branches, calls, comparisons and selections."""

from tests.driver.ptx.operands import LOGIC, c_name
from tests.driver.ptx.parser import split_list

_COMPARISONS = {
    "eq": "==",
    "ne": "!=",
    "lt": "<",
    "le": "<=",
    "gt": ">",
    "ge": ">=",
    "lo": "<",
    "ls": "<=",
    "hi": ">",
    "hs": ">=",
}


def _call(op):
    """Results and arguments are both passed by address."""
    callee = next(operand for operand in op.operands if not operand.startswith("("))
    lists = [operand.strip("() ") for operand in op.operands if operand.startswith("(")]
    arguments = [c_name(name) for names in lists for name in split_list(names)]
    return f"{c_name(callee)}({', '.join(arguments)});"


def _comparison(op):
    x, y = op.value(op.operands[1]), op.value(op.operands[2])
    relation = op.modifiers[0]
    unordered = f"__builtin_isunordered({x}, {y})"
    if relation == "nan":
        return unordered
    if relation == "num":
        return f"!{unordered}"
    if relation.endswith("u"):
        return f"({unordered} || {x} {_COMPARISONS[relation[:-1]]} {y})"
    if relation == "ne" and op.is_float:  # false for NaN, unlike C's
        return f"({x} < {y} || {x} > {y})"
    return f"({x} {_COMPARISONS[relation]} {y})"


def _combination(op):
    """Return the text that joins a comparison to a further predicate, if there is one."""
    operator = op.choose(LOGIC)
    return f" {operator} {op.value(op.operands[3], 'pred')}" if operator else ""


def _set_predicate(op):
    joined = _combination(op)
    results = f"u8 x = {_comparison(op)}, y = x{joined}, z = !x{joined};"
    return results + op.write_pair("y", "z")


def _set(op):
    result_type = op.types[0]
    true = 1 if result_type[0] == "f" else -1
    return op.write(f"({_comparison(op)}{_combination(op)}) ? {true} : 0", result_type)


def _select(op):
    _, if_true, if_false, predicate = op.operands
    return op.write_bits(f"{op.bits(predicate)} ? {op.bits(if_true)} : {op.bits(if_false)}")


TRANSLATORS = {
    "bra": lambda op: f"goto {c_name(op.operands[0])};",
    "call": _call,
    "ret": lambda op: "return;",
    "trap": lambda op: 'device_fault(TRAP, "trap", 0);',
    "setp": _set_predicate,
    "set": _set,
    "selp": _select,
    # One thread runs at a time, so there is nothing to order or to wait for.
    **dict.fromkeys(("membar", "fence", "prefetch", "nanosleep", "griddepcontrol"), lambda op: ""),
}
