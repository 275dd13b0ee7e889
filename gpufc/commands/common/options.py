"""Options that several commands take, declared once so that they mean the same in each."""

from collections.abc import Iterable, Mapping, Sequence
from os import PathLike
from typing import TYPE_CHECKING, Annotated, TypeAlias, TypedDict, Union

import numpy as np

from gpufc.commands.common.parameters import Option
from gpufc.errors import InputError, check_choice
from gpufc.scan.denoising.strategy import Strategy

if TYPE_CHECKING:
    from nibabel.spatialimages import SpatialImage
    from pandas import DataFrame

StrPath: TypeAlias = str | PathLike[str]
Names: TypeAlias = str | Iterable[str]
Numbers: TypeAlias = float | Sequence[float]
# A command's own code sees only paths: see `in_memory`. CIFTI images are taken too.
ImageLike: TypeAlias = Union[StrPath, "SpatialImage"]
TableLike: TypeAlias = Union[StrPath, "DataFrame"]

DEFAULT_STRATEGY, DEFAULT_KIND, DEFAULT_DEVICE = "36p", "fisherz", "auto"
_CHOOSING, _ONE_SCAN, _ANATOMY = "Choosing runs", "With one scan", "Anatomy, where it is not found"
_COMPUTING = "Computing"
_BY_NAME = "A dict gives each its name."

Input = Annotated[
    ImageLike | TableLike,
    Option(
        "A folder of fMRIPrep, NiBabies, HCP, ABCD-HCP, ciftify, UK Biobank, XCP-D or "
        "giga_connectome; a store; an OUT, for its stored means; a manifest; or one scan.",
        "INPUT",
        in_python="A DataFrame is a manifest if it has a column bold, and else a regional series.",
    ),
]
Out = Annotated[StrPath, Option("The folder of results.", "OUT")]
Denoise = Annotated[
    StrPath | Strategy | Iterable[StrPath | Strategy],
    Option("A strategy's name, or a TOML file of strategies.", "STRATEGY"),
]
Tables = Annotated[
    bool,
    Option("Write plain tables and maps beside the Zarr store."),
]
Atlas = Annotated[
    ImageLike | Iterable[ImageLike] | Mapping[str, ImageLike] | None,
    Option(
        "A label or probability image, NAME=PATH, or a name such as schaefer400.",
        "ATLAS",
        in_python=_BY_NAME,
    ),
]
AtlasLabels = Annotated[
    TableLike | Iterable[TableLike] | Mapping[str, TableLike] | None,
    Option("The parcels' names, if not beside the atlas; NAME=PATH for several.", "TABLE"),
]
AtlasDatasets = Annotated[
    StrPath | Iterable[StrPath] | None,
    Option(
        "A BIDS atlas dataset, such as XCP-D's or AtlasPack, to find --atlas names in.", "FOLDER"
    ),
]
MinCoverage = Annotated[
    float | None,
    Option(
        "The least share of a parcel that must be usable, in place of the strategy's 0.5.", "SHARE"
    ),
]
Smoothing = Annotated[
    float | None,
    Option("Also write the saved scan and the maps, alone, smoothed by this FWHM.", "MM"),
]

OnlySessions = Annotated[Names | None, Option("Only this session.", "NAME")]
OnlyAtlases = Annotated[Names | None, Option("Only this atlas.", "NAME")]
OnlyVariants = Annotated[Names | None, Option("Only this variant.", "NAME")]
OnlyTasks = Annotated[Names | None, Option("Only this task.", "NAME")]
OnlySpace = Annotated[
    str | None, Option("Only this space, where OUT holds a scan in several.", "NAME")
]
ResultName = Annotated[
    str | None, Option("Names the results' folder, to keep them beside other models.", "NAME")
]
Harmonise = Annotated[
    str | None, Option("Remove the effects of this column's sites by ComBat.", "COLUMN")
]
Kind = Annotated[str, Option("The kind of connectome to use.", "NAME")]
Participants = Annotated[
    TableLike | None, Option("A table with a row for each person, or for each session.", "TABLE")
]
Missing = Annotated[
    str | float | Sequence[str | float] | None,
    Option("A code for missing values in that table, such as 999; or COLUMN=CODE.", "CODE"),
]
QcFcCovariates = Annotated[
    Names | None, Option("A column to adjust QC-FC for; C(COLUMN) for numeric codes.", "COLUMN")
]
FdColumn = Annotated[
    str | None, Option("The column of mean FD, for runs without motion parameters.", "COLUMN")
]

Device = Annotated[
    str,
    Option("Where to compute: cpu, cuda, or auto, which says what it chose.", "NAME", _COMPUTING),
]
Workers = Annotated[
    int | None, Option("Worker processes; by default one a core, or a few a GPU.", "N", _COMPUTING)
]
Memory = Annotated[
    str | int | None,
    Option(
        "The most to use on this machine, such as 8GB; with a scheduler, on each worker.",
        "SIZE",
        _COMPUTING,
        in_python="An int counts bytes.",
    ),
]
Scheduler = Annotated[
    str | None, Option("A Dask scheduler's address, or slurm.", "ADDRESS", _COMPUTING)
]


def _tissue(name: str) -> Option:
    return Option(f"{name}: a mask, a probability map or PATH:LABELS.", "REGION", _ANATOMY)


class ScanOptions(TypedDict, total=False):
    """The keywords of every function that reads INPUT."""

    participant_label: Annotated[
        Names | None,
        Option(
            "Only this person.",
            "ID",
            _CHOOSING,
            flags=("--participant-label", "--participant_label"),
        ),
    ]
    task: Annotated[Names | None, Option("Only this task.", "NAME", _CHOOSING)]
    session: Annotated[Names | None, Option("Only this session.", "NAME", _CHOOSING)]
    bids_filter_file: Annotated[
        StrPath | None, Option("Only the runs that its 'bold' filter matches.", "JSON", _CHOOSING)
    ]
    extra_confounds: Annotated[
        StrPath | None,
        Option("A second table, or a folder of them such as fMRIPost-AROMA's.", "PATH"),
    ]
    space: Annotated[
        str | None, Option("Only this space, such as MNI152NLin6Asym:res-2.", "NAME", _CHOOSING)
    ]
    confounds: Annotated[TableLike | None, Option("The scan's confounds.", "PATH", _ONE_SCAN)]
    motion: Annotated[TableLike | None, Option("The scan's motion parameters.", "PATH", _ONE_SCAN)]
    motion_format: Annotated[
        str | None, Option("The program that wrote them: fsl, spm, afni or hcp.", "NAME", _ONE_SCAN)
    ]
    mask: Annotated[ImageLike | None, Option("The scan's brain mask.", "PATH", _ONE_SCAN)]
    tr: Annotated[
        float | None,
        Option("The repetition time in seconds; overrules the files.", "SECONDS", _ONE_SCAN),
    ]
    wm: Annotated[ImageLike | None, _tissue("White matter")]
    csf: Annotated[ImageLike | None, _tissue("CSF")]
    gm: Annotated[ImageLike | None, _tissue("Grey matter")]
    left_surface: Annotated[
        StrPath | None, Option("The left midthickness surface.", "PATH", _ANATOMY)
    ]
    right_surface: Annotated[
        StrPath | None, Option("The right midthickness surface.", "PATH", _ANATOMY)
    ]
    workers: Workers
    memory: Memory
    scheduler: Scheduler
    dry_run: Annotated[
        bool, Option("List the work that is left, and write nothing.", panel=_COMPUTING)
    ]


def as_list(values: object) -> list[str]:
    """Return none, one or several names or paths as a list of text, each once."""
    if values is None:
        return []
    if isinstance(values, str) or not isinstance(values, Iterable):
        return [str(values)]
    return list(dict.fromkeys(map(str, values)))


def as_numbers(values: Numbers) -> list[float]:
    """Return one number or several as a list, each once."""
    return list(dict.fromkeys(map(float, np.atleast_1d(np.asarray(values)))))


def choices(option: str, values: Names, allowed: Iterable[str]) -> list[str]:
    chosen = as_list(values)
    for value in chosen or [""]:
        check_choice(option, value, allowed)
    return chosen


def checked_width(smoothing_mm: float | None) -> float | None:
    try:
        return Strategy(fwhm_mm=smoothing_mm).fwhm_mm
    except InputError as error:
        raise InputError(str(error).replace("fwhm_mm", "--smoothing")) from None
