"""Instructions that involve other threads. A kernel with any of them runs as fibers."""

from tests.driver.ptx.operands import LOGIC, integer_type, refuse

_SHUFFLES = {mode: f"SHUFFLE_{mode.upper()}" for mode in ("up", "down", "bfly", "idx")}
_REDUCTIONS = {
    "add": "r + x",
    "min": "r < x ? r : x",
    "max": "r > x ? r : x",
    **{name: f"r {operator} x" for name, operator in LOGIC.items()},
}


def _barrier(op):
    if op.has("warp"):
        return f"ballot({op.bits(op.operands[0])}, 0, 0);"
    if not op.has("red"):
        refuse(len(op.operands) != 1, "a barrier for part of a block")
        return "device_barrier(0);"
    vote = op.bits(op.operands[-1])
    if op.has("and"):
        return op.write_bits(f"!device_barrier(!{vote})")
    if op.has("or"):
        return op.write_bits(f"!!device_barrier({vote})")
    return op.write_bits(f"device_barrier({vote})")


def _shuffle(op):
    arguments = ", ".join(op.bits(operand) for operand in op.operands[1:])
    shuffled = f"shfl({op.choose(_SHUFFLES)}, {arguments}, &in_range)"
    return op.write_pair(shuffled, "in_range")


def _vote(op):
    refuse(op.has("uni"), "a vote on uniformity")
    predicate, mask = op.value(op.operands[1], "pred"), op.bits(op.operands[2])
    if op.has("all"):
        return op.write_bits(f"!ballot({mask}, {predicate}, 0)")
    if op.has("any"):
        return op.write_bits(f"!!ballot({mask}, {predicate}, 1)")
    return op.write_bits(f"ballot({mask}, {predicate}, 1)")


def _reduce(op):
    refuse(op.is_float, "a warp's reduction of floats")
    _, value, mask = op.operands
    c_type = integer_type(op.type)
    return (
        "u64 all[32];"
        f"u32 lanes = device_exchange({op.bits(mask)}, {op.bits(value)}, all);"
        f"{c_type} r = all[__builtin_ctz(lanes)];"
        "while (lanes &= lanes - 1) {"
        f"{c_type} x = all[__builtin_ctz(lanes)];"
        f"r = {_REDUCTIONS[op.modifiers[1]]};"
        "}"
    ) + op.write("r")


TRANSLATORS = {
    "bar": _barrier,
    "barrier": _barrier,
    "shfl": _shuffle,
    "vote": _vote,
    "redux": _reduce,
    # CUDA never promises that other lanes are active at the same time.
    "activemask": lambda op: op.write("1u << device_thread->lane"),
    "exit": lambda op: "device_exit();",
}
