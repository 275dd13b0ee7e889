"""Options that several commands take, declared once so that they mean the same in each."""

import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import typer


def option(help: str, *names: str, metavar: str | None = None, panel: str | None = None) -> Any:
    return typer.Option(
        *names, help=help, metavar=metavar, rich_help_panel=panel, show_default=False
    )


_CHOOSING, _ONE_SCAN, _ANATOMY = "Choosing runs", "With one scan", "Anatomy, where it is not found"
_COMPUTING = "Computing"

Input = Annotated[
    str,
    typer.Argument(
        metavar="INPUT",
        help="A folder of fMRIPrep, NiBabies, HCP or ciftify; a store; a manifest; or one scan.",
    ),
]
Out = Annotated[Path, typer.Argument(metavar="OUT", help="The folder of results.")]
Denoise = Annotated[
    list[str] | None,
    option("A strategy's name or a TOML file; repeatable. Default: 36p.", metavar="STRATEGY"),
]
NoTables = Annotated[bool, option("Write only the Zarr store, for fewer files.", "--no-tables")]

Atlas = Annotated[
    list[str] | None,
    option(
        "A label or probability image, NAME=PATH, or a name such as schaefer400; repeatable.",
        metavar="ATLAS",
    ),
]
AtlasLabels = Annotated[
    list[str] | None,
    option("The parcels' names, if not beside the atlas; NAME=PATH for several.", metavar="TABLE"),
]
Atlases = Annotated[list[str] | None, option("Only this atlas; repeatable.", metavar="NAME")]
Variants = Annotated[list[str] | None, option("Only this variant; repeatable.", metavar="NAME")]
Tasks = Annotated[list[str] | None, option("Only this task; repeatable.", metavar="NAME")]
Kind = Annotated[str | None, option("The connectome to use. Default: fisherz.", metavar="NAME")]
Participants = Annotated[
    Path | None, option("A table with a row for each person.", metavar="TABLE")
]
Covariates = Annotated[
    list[str] | None, option("A column to adjust for; repeatable.", metavar="COLUMN")
]
FdColumn = Annotated[
    str | None, option("The column of mean FD, for runs without motion.", metavar="COLUMN")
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


def _text(help: str, metavar: str, panel: str, *names: str, several: bool = False) -> Any:
    kind = list[str] | None if several else str | None
    return Annotated[kind, option(help, *names, metavar=metavar, panel=panel)]


_ON_SCANS = {
    "participant_label": _text(
        "Only this person; repeatable.",
        "ID",
        _CHOOSING,
        "--participant-label",
        "--participant_label",
        several=True,
    ),
    "task": _text("Only this task; repeatable.", "NAME", _CHOOSING, several=True),
    "space": _text("Only this space, such as MNI152NLin6Asym:res-2.", "NAME", _CHOOSING),
    "confounds": _text("Its confounds table.", "PATH", _ONE_SCAN),
    "motion": _text("Its motion parameters.", "PATH", _ONE_SCAN),
    "motion_format": _text("The program that wrote them.", "fsl|spm|afni|hcp", _ONE_SCAN),
    "mask": _text("Its brain mask.", "PATH", _ONE_SCAN),
    "tr": Annotated[
        float | None,
        option("Its repetition time; overrules the files.", metavar="SECONDS", panel=_ONE_SCAN),
    ],
    "wm": _text("White matter: a mask, a probability map or PATH:LABELS.", "REGION", _ANATOMY),
    "csf": _text("CSF, likewise.", "REGION", _ANATOMY),
    "gm": _text("Grey matter, likewise.", "REGION", _ANATOMY),
    "left_surface": _text("The left midthickness surface.", "PATH", _ANATOMY),
    "right_surface": _text("The right midthickness surface.", "PATH", _ANATOMY),
    "workers": Workers,
    "memory": Memory,
    "scheduler": Scheduler,
    "dry_run": Annotated[
        bool,
        option("List the work that is left, and write nothing.", "--dry-run", panel=_COMPUTING),
    ],
}


def on_scans(command: Callable[..., None]) -> Callable[..., None]:
    """Give a command the options of all that read INPUT, in place of its ``**shared``."""
    *own, _ = inspect.signature(command).parameters.values()
    for name, kind in _ON_SCANS.items():
        default = False if name == "dry_run" else None
        own.append(
            inspect.Parameter(
                name, inspect.Parameter.KEYWORD_ONLY, default=default, annotation=kind
            )
        )
    vars(command)["__signature__"] = inspect.Signature(own)
    command.__annotations__ |= _ON_SCANS
    return command


def given(arguments: dict[str, Any]) -> dict[str, Any]:
    """Return a command's arguments for its workflow, whose own defaults stand for the rest."""
    arguments = arguments | arguments.get("shared", {}) | {"shared": None}
    passed = {name: value for name, value in arguments.items() if value is not None}
    if "no_tables" in passed:
        passed["tables"] = not passed.pop("no_tables")
    return passed
