"""The commands that read scans."""

from typing import Annotated, Any

import typer

import gpufc
from gpufc.cli import options as o
from gpufc.cli import printing
from gpufc.errors import check_choice


@o.on_scans
def run(
    input: o.Input,
    out: o.Out,
    analysis_level: Annotated[
        str, typer.Argument(metavar="[participant|group]", help="As BIDS Apps take it.")
    ] = "participant",
    atlas: o.Atlas = None,
    atlas_labels: o.AtlasLabels = None,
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
    save_denoised: Annotated[
        bool, o.option("Also write each denoised scan, as NIfTI or CIFTI.", "--save-denoised")
    ] = False,
    save_cifti: Annotated[
        bool, o.option("Also write ptseries and pconn files for Workbench.", "--save-cifti")
    ] = False,
    device: o.Device = "auto",
    **shared: Any,
) -> None:
    """Compute regional series and connectomes, for every combination of the options."""
    arguments = o.given(locals())
    check_choice("analysis level", arguments.pop("analysis_level"), ("participant", "group"))
    printing.conclude(gpufc.run(**arguments), shared["dry_run"])


@o.on_scans
def ingest(
    input: o.Input,
    store: Annotated[
        str,
        typer.Argument(metavar="STORE", help="The Zarr store to fill: a folder or an s3:// URL."),
    ],
    **shared: Any,
) -> None:
    """Chunk masked scans, with their confounds, into a Zarr store that later runs read faster."""
    printing.conclude(gpufc.ingest(**o.given(locals())), shared["dry_run"])
