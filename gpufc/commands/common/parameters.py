"""A command's parameters, read from its signature, for its docstring and its command line."""

import inspect
import os
import shlex
import textwrap
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from os import PathLike
from types import NoneType, UnionType
from typing import Annotated, ForwardRef, Union, get_args, get_origin

_TYPE_WORDS = {"PathLike": "path", "SpatialImage": "nibabel image", "Mapping": "dict"}
# These say who is computed and where, and change no result.
_NOT_REPEATED = ("participant_label", "dry_run", "device", "workers", "memory", "scheduler")


@dataclass(frozen=True)
class Option:
    """What users are told of a parameter, given as ``Annotated[TYPE, Option(...)]``."""

    help: str
    metavar: str | None = None
    panel: str | None = None  # of --help
    flags: tuple[str, ...] = ()  # where they do not follow from its name
    in_python: str = ""  # more for the docstring alone


@dataclass(frozen=True)
class Parameter:
    signature: inspect.Parameter  # with the bare type
    option: Option

    @property
    def name(self) -> str:
        return self.signature.name

    @property
    def types(self) -> list[str]:
        """The names of the types that it takes, alone or in a list."""
        return list(dict.fromkeys(_type_names(self.signature.annotation)))

    @property
    def required(self) -> bool:
        return self.signature.default is self.signature.empty

    @property
    def repeatable(self) -> bool:
        return "list" in self.types

    def docstring(self) -> str:
        words = [_TYPE_WORDS.get(name, name) for name in self.types if name != "list"]
        kind = " or ".join(words) + (", or a list of them" if self.repeatable else "")
        if not self.required:
            default = self.signature.default
            kind += ", optional" if default is None else f", default={default!r}"
        text = f"{self.option.help} {self.option.in_python}"
        return f"{self.name} : {kind}\n" + textwrap.indent(textwrap.fill(text, 88), "    ")


def _type_names(annotation: object) -> Iterator[str]:
    origin = get_origin(annotation)
    if origin in (Iterable, Sequence):
        yield "list"
    if origin in (Iterable, Sequence, Union, UnionType):
        for member in get_args(annotation):
            yield from _type_names(member)
    elif origin in (PathLike, Mapping):
        yield origin.__name__
    elif isinstance(annotation, ForwardRef):
        yield annotation.__forward_arg__
    elif isinstance(annotation, type) and annotation is not NoneType:
        yield annotation.__name__


def parameters_of(function: Callable[..., object]) -> list[Parameter]:
    """Return each parameter, with those of ``**options: Unpack[...]`` spelled out."""
    declared = []
    for parameter in inspect.signature(function).parameters.values():
        if parameter.kind is not parameter.VAR_KEYWORD:
            declared.append(parameter)
            continue
        [shared] = get_args(parameter.annotation)
        for name, annotation in shared.__annotations__.items():
            default = False if get_args(annotation)[0] is bool else None
            declared.append(
                inspect.Parameter(
                    name, parameter.KEYWORD_ONLY, default=default, annotation=annotation
                )
            )
    parameters = []
    for parameter in declared:
        if get_origin(parameter.annotation) is not Annotated:
            raise TypeError(f"Annotate {parameter.name} of {function.__name__} with an Option.")
        bare, option = get_args(parameter.annotation)
        parameters.append(Parameter(parameter.replace(annotation=bare), option))
    return parameters


def command_line(name: str, parameters: Sequence[Parameter], given: Mapping[str, object]) -> str:
    """Return the shell command that repeats a call, from any folder.

    An argument that only Python can give, such as a `Strategy`, stands as its name in capitals.
    """
    words = ["gpufc", name]
    for parameter in parameters:
        value, flag = given.get(parameter.name), parameter.name.replace("_", "-")
        if value is None or parameter.name in _NOT_REPEATED:
            continue
        if isinstance(value, bool):
            is_default = value == parameter.signature.default
            words += [] if is_default else [f"--{flag}" if value else f"--no-{flag}"]
            continue
        is_option = parameter.signature.kind is inspect.Parameter.KEYWORD_ONLY
        for item in value if isinstance(value, list | tuple) else [value]:
            is_plain = isinstance(item, str | PathLike | int | float)
            word = str(item) if is_plain else parameter.name.upper()
            is_there = parameter.name == "out" or os.path.lexists(word)  # or it soon will be
            is_path = "PathLike" in parameter.types and is_there
            words += [f"--{flag}"] * is_option + [os.path.abspath(word) if is_path else word]
    return shlex.join(words).encode(errors="replace").decode()
