"""The commands that read scans."""

from typing import Annotated

import typer

import gpufc
from gpufc.cli import options as o
from gpufc.cli import printing
from gpufc.errors import check_choice


def run(
    input: o.Input,
    out: o.Out,
    analysis_level: Annotated[
        str, typer.Argument(metavar="[participant|group]", help="As BIDS Apps take it.")
    ] = "participant",
    atlas: Annotated[
        list[str] | None, o.option("A label image, or NAME=PATH; repeatable.", metavar="ATLAS")
    ] = None,
    denoise: o.Denoise = None,
    aggregate: Annotated[
        list[str] | None, o.option("Repeatable. Default: mean.", metavar="mean|eigen")
    ] = None,
    level: Annotated[
        list[str] | None,
        o.option("What is denoised; repeatable. Default: region.", metavar="region|voxel"),
    ] = None,
    kind: Annotated[
        list[str] | None,
        o.option(
            "fisherz (default), correlation, partial or covariance; repeatable.", metavar="NAME"
        ),
    ] = None,
    no_tables: o.NoTables = False,
    participant_label: o.ParticipantLabel = None,
    task: o.Task = None,
    space: o.Space = None,
    confounds: o.Confounds = None,
    mask: o.Mask = None,
    tr: o.Tr = None,
    device: o.Device = "auto",
    workers: o.Workers = None,
    memory: o.Memory = None,
    scheduler: o.Scheduler = None,
    dry_run: o.DryRun = False,
) -> None:
    """Compute regional series and connectomes, for every combination of the options."""
    arguments = o.given(locals())
    check_choice("analysis level", arguments.pop("analysis_level"), ("participant", "group"))
    printing.conclude(gpufc.run(**arguments), dry_run)


def ingest(
    input: o.Input,
    store: Annotated[str, typer.Argument(metavar="STORE", help="The Zarr store to fill.")],
    participant_label: o.ParticipantLabel = None,
    task: o.Task = None,
    space: o.Space = None,
    confounds: o.Confounds = None,
    mask: o.Mask = None,
    tr: o.Tr = None,
    workers: o.Workers = None,
    memory: o.Memory = None,
    scheduler: o.Scheduler = None,
    dry_run: o.DryRun = False,
) -> None:
    """Chunk masked scans, with their confounds, into a Zarr store that later runs read faster."""
    printing.conclude(gpufc.ingest(**o.given(locals())), dry_run)
