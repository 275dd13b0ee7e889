"""Each command's options, made from its declaration when the command is first used."""

from __future__ import annotations

import inspect
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer
from typer.core import TyperCommand, TyperGroup

from gpufc.cli import printing
from gpufc.commands import COMMANDS, load_command
from gpufc.errors import check_choice

if TYPE_CHECKING:
    from gpufc.commands.common.parameters import Parameter

NO_METAVAR = " "  # without one, a flag shows its type
_ANALYSIS_LEVEL = inspect.Parameter(
    "analysis_level",
    inspect.Parameter.KEYWORD_ONLY,
    default="participant",
    annotation=Annotated[
        str,
        typer.Argument(metavar="[participant|group]", help="As BIDS Apps take it; group compares."),
    ],
)


class _LazyCommands(Mapping[str, Any]):
    def __getitem__(self, name: str) -> Any:
        return _build(name)

    def __iter__(self) -> Iterator[str]:
        return iter(COMMANDS)

    def __len__(self) -> int:
        return len(COMMANDS)


def _as_flag(option: Any) -> Any:
    if option is not None:
        option.metavar = NO_METAVAR
    return option


class _Command(TyperCommand):
    def get_help_option(self, ctx: Any) -> Any:
        return _as_flag(super().get_help_option(ctx))


class CommandGroup(TyperGroup):
    """Imports only the command that is used, so that `gpufc --help` answers at once."""

    def __init__(self, **settings: Any) -> None:
        super().__init__(**{**settings, "commands": _LazyCommands()})

    def get_help_option(self, ctx: Any) -> Any:
        return _as_flag(super().get_help_option(ctx))

    def format_help(self, ctx: Any, formatter: Any) -> None:
        commands = self.commands
        self.commands = {
            name: TyperCommand(name, help=line) for name, (_, line) in COMMANDS.items()
        }
        try:
            super().format_help(ctx, formatter)
        finally:
            self.commands = commands


def _build(name: str) -> Any:
    _, line = COMMANDS[name]
    parameters = load_command(name).parameters

    def invoke(**parsed: Any) -> None:
        # What was not typed is left to the function's own default.
        given = {key: value for key, value in parsed.items() if value is not None}
        for parameter in parameters:
            if parameter.types == ["bool"] and given.pop(parameter.name):
                given[parameter.name] = not parameter.signature.default
        if name == "run":
            _run_as_bids_app(given.pop("analysis_level"), given)
        else:
            _call(name, given)

    options = [*map(_for_typer, parameters), *([_ANALYSIS_LEVEL] if name == "run" else [])]
    vars(invoke)["__signature__"] = inspect.Signature(options)
    invoke.__annotations__ = {option.name: option.annotation for option in options}
    app = typer.Typer(add_completion=False)
    app.command(name, cls=_Command, help=line)(invoke)
    return typer.main.get_command(app)


def _call(name: str, arguments: dict[str, Any]) -> None:
    command = load_command(name)
    printing.show(name, command.function(**arguments), arguments, command.unprinted)


def _run_as_bids_app(level: str, arguments: dict[str, Any]) -> None:
    check_choice("analysis level", level, ("participant", "group"))
    if level != "group" or not Path(arguments["out"], "results.zarr").exists():
        _call("run", arguments)
    if level == "group" and not arguments.get("dry_run"):
        _call("compare", {key: arguments[key] for key in ("out", "device") if key in arguments})


def _for_typer(parameter: Parameter) -> inspect.Parameter:
    option, default = parameter.option, parameter.signature.default
    flag, text = parameter.name.replace("_", "-"), option.help
    types = [name for name in parameter.types if name != "list"]
    kind: Any = {"bool": bool, "int": int, "float": float}.get(" ".join(types), str)
    if kind is bool and default:
        flag, text = f"no-{flag}", f"Do not {text[0].lower()}{text[1:]}"
    if parameter.repeatable:
        kind, text = list[kind], f"{text} Repeatable."
    if kind is not bool and not parameter.required and default is not None:
        text += (
            f" Default: {', '.join(map(str, default)) if isinstance(default, tuple) else default}."
        )
    if parameter.signature.kind is inspect.Parameter.KEYWORD_ONLY:
        info = typer.Option(
            *(option.flags or [f"--{flag}"]),
            help=text,
            metavar=option.metavar or NO_METAVAR,
            rich_help_panel=option.panel,
            show_default=False,
        )
    else:
        info = typer.Argument(metavar=option.metavar, help=text, show_default=False)
    if_not_typed: object
    if parameter.required:
        if_not_typed, annotation = inspect.Parameter.empty, kind
    else:
        if_not_typed, annotation = (False, bool) if kind is bool else (None, kind | None)
    return inspect.Parameter(
        parameter.name,
        inspect.Parameter.KEYWORD_ONLY,
        default=if_not_typed,
        annotation=Annotated[annotation, info],
    )
