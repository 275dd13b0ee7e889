"""Options that several commands take, declared once so that they mean the same in each."""

from pathlib import Path
from typing import Annotated, Any

import typer


def option(help: str, *names: str, metavar: str | None = None, panel: str | None = None) -> Any:
    return typer.Option(
        *names, help=help, metavar=metavar, rich_help_panel=panel, show_default=False
    )


_CHOOSING, _ONE_SCAN, _COMPUTING = "Choosing runs", "With one scan", "Computing"

Input = Annotated[
    str,
    typer.Argument(
        metavar="INPUT", help="An fMRIPrep folder, a store from ingest, a manifest, or one scan."
    ),
]
Out = Annotated[Path, typer.Argument(metavar="OUT", help="The folder of results.")]
Denoise = Annotated[
    list[str] | None,
    option("A strategy's name or a TOML file; repeatable. Default: 36p.", metavar="STRATEGY"),
]
NoTables = Annotated[bool, option("Write only the Zarr store, for fewer files.", "--no-tables")]

ParticipantLabel = Annotated[
    list[str] | None,
    option(
        "Only this person; repeatable.",
        "--participant-label",
        "--participant_label",
        metavar="ID",
        panel=_CHOOSING,
    ),
]
Task = Annotated[
    list[str] | None, option("Only this task; repeatable.", metavar="NAME", panel=_CHOOSING)
]
Space = Annotated[
    str | None,
    option("Only this space, such as MNI152NLin6Asym:res-2.", metavar="NAME", panel=_CHOOSING),
]

Confounds = Annotated[Path | None, option("Its confounds table.", panel=_ONE_SCAN)]
Mask = Annotated[Path | None, option("Its brain mask.", panel=_ONE_SCAN)]
Tr = Annotated[
    float | None,
    option("Its repetition time; overrules the files.", metavar="SECONDS", panel=_ONE_SCAN),
]

Device = Annotated[
    str,
    option("Default: auto, which says what it chose.", metavar="auto|cpu|cuda", panel=_COMPUTING),
]
Workers = Annotated[
    int | None,
    option("Worker processes. Default: one a core, or one a GPU.", metavar="N", panel=_COMPUTING),
]
Memory = Annotated[
    str | None,
    option(
        "The most to use on this machine, such as 8GB; with --scheduler, on each worker.",
        metavar="SIZE",
        panel=_COMPUTING,
    ),
]
Scheduler = Annotated[
    str | None,
    option("A Dask scheduler's address, or slurm.", metavar="ADDRESS", panel=_COMPUTING),
]
DryRun = Annotated[
    bool, option("List the work that is left, and write nothing.", "--dry-run", panel=_COMPUTING)
]


def given(arguments: dict[str, Any]) -> dict[str, Any]:
    """Return a command's arguments for its workflow, whose own defaults stand for the rest."""
    passed = {name: value for name, value in arguments.items() if value is not None}
    if "no_tables" in passed:
        passed["tables"] = not passed.pop("no_tables")
    return passed
