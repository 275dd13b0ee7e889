"""Reading PTX into functions, variables and statements."""

import re
from math import prod
from typing import NamedTuple

_COMMENT = re.compile(r"//[^\n]*|/\*.*?\*/", re.S)
_LINE_DIRECTIVE = re.compile(r"^\s*\.(version|target|address_size|file|loc)\b.*$", re.M)
_END_OF_HEAD = re.compile(r"[;{]")
_BRACE = re.compile(r"[{}]")
_LIST_ITEM = re.compile(r"(?:\{[^}]*\}|\([^)]*\)|\[[^\]]*\]|[^,])+")
_STATEMENT = re.compile(r"\s*(?:(?P<brace>[{}])|(?P<label>[\w$]+):(?!:)|(?P<text>[^;]*);)")
_INSTRUCTION = re.compile(r"(?:@(?P<guard>\S+)\s+)?(?P<opcode>[\w.:]+)\s*(?P<operands>.*)")
_VARIABLE = re.compile(
    r"""\.(?P<space>global|const|shared|local|param)\b (?P<attributes>.*?)
    \.(?P<type>[usbf]\d+)\s+ (?:\.ptr.*?\s+)?
    (?P<name>[\w$%]+) (?P<dimensions>(?:\[\d*\])*) \s*
    (?:=\s*(?P<values>.*))?$""",
    re.S | re.X,
)
_FUNCTION = re.compile(
    r"""\.(?P<kind>entry|func)\s* (?:\.attribute\(.*?\)\s*)?
    (?:\((?P<results>.*?)\))?\s* (?P<name>[\w$]+)\s* (?:\((?P<parameters>.*?)\))?""",
    re.S | re.X,
)


class Variable(NamedTuple):
    space: str
    type: str
    name: str
    length: int
    is_unsized: bool
    alignment: int
    values: list[str]

    @property
    def bytes(self):
        return self.length * width_of(self.type) // 8


class Registers(NamedTuple):
    type: str
    names: list[str]


class Label(NamedTuple):
    name: str


class Brace(NamedTuple):
    text: str


class Instruction(NamedTuple):
    text: str
    guard: str | None
    opcode: str
    modifiers: list[str]
    operands: list[str]


class Function(NamedTuple):
    name: str
    is_kernel: bool
    parameters: list[Variable]  # with the results first
    most_threads: int
    body: list | None  # None in a declaration


def width_of(ptx_type):
    """Return the bits that a value of this type is kept in."""
    if ptx_type == "pred":
        return 8
    if ptx_type == "f16x2":
        return 32
    return int(re.search(r"\d+", ptx_type)[0])


def split_list(text):
    """Split at the commas that are not within brackets."""
    return [item.strip() for item in _LIST_ITEM.findall(text) if item.strip()]


def parse(ptx):
    """Yield each `Function` and `Variable` of a module."""
    text = _LINE_DIRECTIVE.sub("", _COMMENT.sub("", ptx))
    start = 0
    while mark := _END_OF_HEAD.search(text, start):
        head = text[start : mark.start()].strip()
        if mark[0] == "{" and not head.endswith("="):
            end = _closing_brace(text, mark.start())
            if not head.startswith(".section"):
                yield _function(head, list(_statements(text[mark.end() : end])))
        else:
            end = text.index(";", mark.start())
            declaration = text[start:end].strip()
            if _FUNCTION.search(declaration):
                yield _function(declaration, None)
            elif declaration:
                yield _variable(declaration)
        start = end + 1


def _closing_brace(text, opening):
    depth = 0
    for brace in _BRACE.finditer(text, opening):
        depth += 1 if brace[0] == "{" else -1
        if depth == 0:
            return brace.start()
    raise ValueError("A brace in the PTX is never closed.")


def _product_of_numbers(text):
    return prod(map(int, re.findall(r"\d+", text)))


def _variable(text):
    found = _VARIABLE.search(text)
    alignment = re.search(r"\.align\s+(\d+)", found["attributes"])
    values = split_list((found["values"] or "").strip("{} "))
    return Variable(
        space=found["space"],
        type=found["type"],
        name=found["name"],
        length=_product_of_numbers(found["dimensions"]),
        is_unsized=found["dimensions"] == "[]",
        alignment=int(alignment[1]) if alignment else width_of(found["type"]) // 8,
        # All addresses here are generic already.
        values=[re.sub(r"generic\((.*?)\)", r"\1", value) for value in values],
    )


def _function(head, body):
    found = _FUNCTION.search(head)
    parameters = split_list(found["results"] or "") + split_list(found["parameters"] or "")
    bounds = re.search(r"\.(?:max|req)ntid\s+([\d,\s]+)", head)
    return Function(
        name=found["name"],
        is_kernel=found["kind"] == "entry",
        parameters=[_variable(parameter) for parameter in parameters],
        most_threads=_product_of_numbers(bounds[1]) if bounds else 1024,
        body=body,
    )


def _statements(body):
    start = 0
    while found := _STATEMENT.match(body, start):
        start = found.end()
        text = " ".join((found["text"] or "").split())
        if found["brace"]:
            yield Brace(found["brace"])
        elif found["label"]:
            yield Label(found["label"])
        elif not text or text.startswith(".pragma"):
            continue
        elif text.startswith(".reg"):
            yield _registers(text)
        elif text.startswith("."):
            yield _variable(text)
        else:
            yield _instruction(text)


def _registers(text):
    ptx_type, items = re.match(r"\.reg\s*\.(\w+)\s*(.*)", text).groups()
    names = []
    for item in split_list(items):
        if numbered := re.fullmatch(r"(.*)<(\d+)>", item):
            names += [f"{numbered[1]}{number}" for number in range(int(numbered[2]))]
        else:
            names.append(item)
    return Registers(ptx_type, names)


def _instruction(text):
    found = _INSTRUCTION.match(text)
    opcode, *modifiers = found["opcode"].split(".")
    return Instruction(text, found["guard"], opcode, modifiers, split_list(found["operands"]))
