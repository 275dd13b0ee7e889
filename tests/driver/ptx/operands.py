"""C expressions for the operands of an instruction. Registers are unsigned, and hold bits."""

import re

from tests.driver.ptx.parser import width_of

LOGIC = {"and": "&", "or": "|", "xor": "^"}

_TYPE = re.compile(r"pred|[usbf](8|16|32|64)|b128|bf16|f16x2")
_FLOAT_BITS = re.compile(r"0[fF][0-9a-fA-F]{8}|0[dD][0-9a-fA-F]{16}")
_DECIMAL = re.compile(r"-?\d+\.\d*(e.*)?")
_INTEGER = re.compile(r"-?(0x[0-9a-fA-F]+|\d+)U?")
_ROUNDINGS = {"rm": "ROUND_DOWN", "rp": "ROUND_UP", "rz": "ROUND_TO_ZERO"}
_SPECIAL_REGISTERS = {
    "WARP_SZ": "32",
    "%clock": "0",
    "%clock64": "0",
    "%laneid": "device_thread->lane",
    "%warpid": "device_thread->warp",
    "%lanemask_eq": "(1u << device_thread->lane)",
    "%lanemask_lt": "(u32)low_bits(device_thread->lane)",
    "%lanemask_le": "(u32)low_bits(device_thread->lane + 1)",
    "%lanemask_gt": "(u32)~low_bits(device_thread->lane + 1)",
    "%lanemask_ge": "(u32)~low_bits(device_thread->lane)",
} | {
    f"%{register}.{axis}": f"device_thread->{register}[{index}]"
    for register in ("tid", "ntid", "ctaid", "nctaid")
    for index, axis in enumerate("xyz")
}


def c_name(name):
    """Return a name that is valid in C, and cannot be one of instructions.h."""
    return "v_" + re.sub(r"\W", lambda found: f"_{ord(found[0])}", name)


def integer_type(ptx_type):
    return f"{'s' if ptx_type[0] == 's' else 'u'}{width_of(ptx_type)}"


def assign(register, bits):
    return "" if register == "_" else f"{c_name(register)} = {bits};"


def refuse(condition, what):
    """Stop at a variant that would otherwise be translated wrongly."""
    if condition:
        raise NotImplementedError(what)


class Symbols:
    """The names of a module that stand for addresses, and not for registers."""

    def __init__(self):
        self.in_memory = set()
        self.shared_offsets = {}

    def bits(self, operand, ptx_type="b64"):
        if operand in _SPECIAL_REGISTERS:
            return _SPECIAL_REGISTERS[operand]
        if operand.startswith("!"):
            return "!" + c_name(operand[1:])
        if _FLOAT_BITS.fullmatch(operand):
            bits = f"0x{operand[2:]}ULL"
            is_narrowed = ptx_type == "f32" and operand[1] in "dD"
            return f"f32_bits(as_f64({bits}))" if is_narrowed else bits
        if _DECIMAL.fullmatch(operand):
            return f"f32_bits({operand})" if ptx_type == "f32" else f"f64_bits({operand})"
        if _INTEGER.fullmatch(operand):
            return f"({operand.rstrip('U')}ULL)"
        if "+" in operand:
            return f"({' + '.join(self.bits(term.strip()) for term in operand.split('+'))})"
        if operand in self.shared_offsets:
            return str(self.shared_offsets[operand])
        return f"(u64){c_name(operand)}" if operand in self.in_memory else c_name(operand)


class Operation:
    """An instruction, with the means to read its operands and to write its result."""

    def __init__(self, instruction, symbols):
        self._symbols = symbols
        self.opcode = instruction.opcode
        self.modifiers = instruction.modifiers
        self.operands = instruction.operands
        self.types = [word for word in self.modifiers if _TYPE.fullmatch(word)]
        self.type = self.types[-1] if self.types else "b32"  # of the sources
        self.width = width_of(self.type)
        self.is_float = self.type[0] == "f"
        self.is_signed = self.type[0] == "s"
        self.rounding = self.choose(_ROUNDINGS)  # None if to the nearest

    def has(self, modifier):
        return modifier in self.modifiers

    def choose(self, table):
        """Return the entry for whichever of a table's modifiers this has, or None."""
        return next((table[word] for word in self.modifiers if word in table), None)

    def bits(self, operand, ptx_type=None):
        return self._symbols.bits(operand, ptx_type or self.type)

    def value(self, operand, ptx_type=None):
        ptx_type = ptx_type or self.type
        bits = self.bits(operand, ptx_type)
        if ptx_type == "pred":
            return f"(!!{bits})"
        if ptx_type[0] != "f":
            refuse(ptx_type == "bf16", "bfloat16")
            return f"(({integer_type(ptx_type)}){bits})"
        refuse(ptx_type == "f16x2", "pairs of halves")
        if ptx_type == "f32" and self.has("ftz"):
            bits = f"flush_to_zero({bits})"
        return f"as_{ptx_type}({bits})"

    def sources(self):
        return [self.value(operand) for operand in self.operands[1:]]

    def encode(self, value, ptx_type=None):
        """Return the bits of a result."""
        ptx_type = ptx_type or self.type
        if ptx_type[0] != "f":
            refuse(ptx_type == "bf16", "bfloat16")
            return value
        refuse(ptx_type == "f16x2", "pairs of halves")
        if self.has("sat"):
            value = f"saturate({value})"
        bits = f"{ptx_type}_bits({value})"
        return f"flush_to_zero({bits})" if ptx_type == "f32" and self.has("ftz") else bits

    def write(self, value, ptx_type=None):
        return self.write_bits(self.encode(value, ptx_type))

    def write_bits(self, bits):
        return assign(self.operands[0], bits)

    def write_pair(self, first, second):
        """Write to a destination of the form `a|b`, whose second part is optional."""
        registers = [register.strip() for register in self.operands[0].split("|")]
        return " ".join(map(assign, registers, (first, second)))

    def pointer(self, operand, size):
        """Return a pointer to so many bytes, which is checked unless the compiler laid it out."""
        address = self.bits(operand.strip("[] "), "b64")
        spaces = {word.split(":")[0] for word in self.modifiers}
        if "shared" in spaces:
            return f"shared_address({address}, {size})"
        if spaces & {"param", "local", "const"}:
            return f"(void*)({address})"
        return f"global_address({address}, {size}, {int('global' not in spaces)})"
