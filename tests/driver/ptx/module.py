"""The C of a whole module: its variables, its functions, and a `Kernel` for each entry."""

from tests.driver.ptx import control, floats, integers, moves, warps
from tests.driver.ptx.operands import Operation, Symbols, c_name
from tests.driver.ptx.parser import (
    Brace,
    Function,
    Instruction,
    Label,
    Registers,
    Variable,
    parse,
    width_of,
)

_FOR_ANY_TYPE = control.TRANSLATORS | moves.TRANSLATORS | warps.TRANSLATORS
_FOR_FLOATS = _FOR_ANY_TYPE | floats.TRANSLATORS
_FOR_INTEGERS = _FOR_ANY_TYPE | integers.TRANSLATORS
# A kernel calls these only when something has gone wrong.
_FAULTING_FUNCTIONS = "vprintf", "__assertfail"


def translate(ptx):
    writer = _Writer()
    for item in parse(ptx):
        if isinstance(item, Function):
            writer.add_function(item)
        else:
            writer.add_variable(item)
    return "\n".join(writer.lines) + "\n"


def _round_up(size, unit):
    return -(-size // unit) * unit


def _schedule_of(function):
    # CuPy's partition kernels assume that a warp moves in step.
    if "partition_" in function.name:
        return "IN_STEP"
    opcodes = {item.opcode for item in function.body if isinstance(item, Instruction)}
    may_wait = opcodes & {*warps.TRANSLATORS, "call"}
    return "AS_FIBERS" if may_wait else "IN_TURN"


def _signature(function):
    if function.is_kernel:
        return f"static void {c_name(function.name)}(void** arguments)"
    parameters = ", ".join(f"void* {c_name(item.name)}" for item in function.parameters)
    return f"static void {c_name(function.name)}({parameters or 'void'})"


def _description(function):
    """Return the `Kernel` that the driver looks up."""
    sizes = ", ".join(str(parameter.bytes) for parameter in function.parameters)
    fields = (
        c_name(function.name),
        _schedule_of(function),
        "STATIC_SHARED_BYTES",
        str(function.most_threads),
        str(len(function.parameters)),
        f"(const u32[]){{{sizes}}}",
    )
    return f"const Kernel kernel_{function.name} = {{{', '.join(fields)}}};"


def _is_a_step(statement):
    """Return whether threads that run in step wait for each other here."""
    if isinstance(statement, Instruction):
        return statement.opcode in ("ld", "st") and statement.modifiers[0] == "global"
    return isinstance(statement, Label)


class _Writer:
    def __init__(self):
        self.lines = ['#include "instructions.h"']
        self._symbols = Symbols()
        self._shared_bytes = 0

    def add_variable(self, variable):
        if variable.space == "shared":
            self._place_in_shared_memory(variable)
            return
        self._symbols.in_memory.add(variable.name)
        storage = "static " if variable.space in ("global", "const") else ""
        array = f"u{width_of(variable.type)} {c_name(variable.name)}[{variable.length}]"
        values = ", ".join(self._symbols.bits(value, variable.type) for value in variable.values)
        initialiser = f" = {{{values}}}" if values else ""
        alignment = f"__attribute__((aligned({variable.alignment})))"
        self.lines.append(f"{storage}{array} {alignment}{initialiser};")

    def add_function(self, function):
        self._symbols.in_memory |= {function.name, *(item.name for item in function.parameters)}
        self.lines.append(_signature(function))
        if function.body is not None:
            self._add_definition(function)
        elif function.name in _FAULTING_FUNCTIONS:
            self.lines.append(f'{{ device_fault(ASSERTION, "{function.name}", 0); }}')
        else:
            self.lines.append(";")

    def _place_in_shared_memory(self, variable):
        if variable.is_unsized:  # dynamic shared memory follows the static
            self._symbols.shared_offsets[variable.name] = "STATIC_SHARED_BYTES"
            return
        offset = _round_up(self._shared_bytes, variable.alignment)
        self._symbols.shared_offsets[variable.name] = offset
        self._shared_bytes = offset + variable.bytes

    def _add_definition(self, function):
        self.lines.append("{ u8 carry = 0, in_range;")
        if function.is_kernel:
            for number, parameter in enumerate(function.parameters):
                self.lines.append(f"void* {c_name(parameter.name)} = arguments[{number}];")
        shared_bytes_before, top = self._shared_bytes, len(self.lines)
        self._add_body(function)
        self.lines.append(";}")
        # The size is known only now, after the body's declarations.
        self.lines[top:top] = [
            "#undef STATIC_SHARED_BYTES",
            f"#define STATIC_SHARED_BYTES {_round_up(self._shared_bytes, 16)}",
        ]
        if function.is_kernel:
            self.lines.append(_description(function))
            self._shared_bytes = shared_bytes_before  # each kernel has its own

    def _add_body(self, function):
        is_in_step = _schedule_of(function) == "IN_STEP"
        for place, statement in enumerate(function.body, 1):
            step = f"device_step({place});" if is_in_step and _is_a_step(statement) else ""
            match statement:
                case Brace(text):
                    self.lines.append(f";{text}")  # a label needs a statement to follow it
                case Label(name):
                    self.lines.append(f"{c_name(name)}:;{step}")
                case Registers(ptx_type, names):
                    self.lines.append(f"u{width_of(ptx_type)} {', '.join(map(c_name, names))};")
                case Variable():
                    self.add_variable(statement)
                case Instruction():
                    self.lines.append(step + self._translate(statement))

    def _translate(self, instruction):
        operation = Operation(instruction, self._symbols)
        translators = _FOR_FLOATS if operation.is_float else _FOR_INTEGERS
        try:
            code = translators[instruction.opcode](operation)
        except Exception as error:
            raise NotImplementedError(f"Cannot translate the PTX `{instruction.text}`") from error
        guard = f"if ({self._symbols.bits(instruction.guard)}) " if instruction.guard else ""
        return f"{guard}{{ {code} }}"
