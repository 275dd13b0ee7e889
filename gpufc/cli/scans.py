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
        str,
        typer.Argument(metavar="[participant|group]", help="As BIDS Apps take it; group compares."),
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
    if analysis_level != "group" or not (out / "results.zarr").exists():
        printing.conclude(gpufc.run(**arguments), shared["dry_run"])
    if analysis_level == "group" and not shared["dry_run"]:
        printing.comparison(gpufc.compare(out, device=device), out)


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


@o.on_scans
def lag(
    input: o.Input,
    out: o.Out,
    atlas: o.Atlas = None,
    atlas_labels: o.AtlasLabels = None,
    voxels: Annotated[
        bool, o.option("Map the whole brain, as is done when no atlas is given.", "--voxels")
    ] = False,
    source: Annotated[
        str | None, o.option("Map only this: [NAME=]PATH[:LABELS].", "--from", metavar="REGION")
    ] = None,
    target: Annotated[
        str | None, o.option("Measure delays behind only this.", "--to", metavar="REGION")
    ] = None,
    max_lag: Annotated[float | None, o.option("Default: 4.", metavar="SECONDS")] = None,
    denoise: o.Denoise = None,
    no_tables: o.NoTables = False,
    device: o.Device = "auto",
    **shared: Any,
) -> None:
    """Compute time delays between parcels, and maps of lag projections."""
    printing.conclude(gpufc.lag(**o.given(locals())), shared["dry_run"])


@o.on_scans
def seed(
    input: o.Input,
    out: o.Out,
    seed: Annotated[
        list[str] | None,
        o.option(
            "A mask, [NAME=]PATH[:LABELS], a label image, or a table of spheres; repeatable.",
            metavar="SEEDS",
        ),
    ] = None,
    radius_mm: Annotated[
        float | None, o.option("Of spheres that state none. Default: 6.", metavar="MM")
    ] = None,
    name: Annotated[
        str | None, o.option("Names this set of seeds. Default: seeds.", "--name", metavar="NAME")
    ] = None,
    dense: Annotated[
        bool, o.option("Write the Fisher z of every two voxels to Zarr.", "--dense")
    ] = False,
    denoise: o.Denoise = None,
    no_tables: o.NoTables = False,
    device: o.Device = "auto",
    **shared: Any,
) -> None:
    """Compute seed-to-voxel maps and the seed-to-seed matrix, or the dense connectome."""
    printing.conclude(gpufc.seed(**o.given(locals())), shared["dry_run"])


def _radius(what: str) -> Any:
    return o.option(f"{what}; repeatable.", metavar="MM")


@o.on_scans
def pint(
    input: o.Input,
    out: o.Out,
    template: Annotated[
        str | None, o.option("A table of vertices. Default: the 80 published.", metavar="TABLE")
    ] = None,
    sampling_mm: Annotated[list[float] | None, _radius("The radius of an ROI (6)")] = None,
    search_mm: Annotated[list[float] | None, _radius("The longest single move (6)")] = None,
    padding_mm: Annotated[
        list[float] | None, _radius("The distance kept between ROIs (12)")
    ] = None,
    search_fwhm_mm: Annotated[
        list[float] | None, _radius("Smoothing for the search alone (0)")
    ] = None,
    correlation: Annotated[
        list[str] | None, o.option("Repeatable. Default: partial.", metavar="partial|full")
    ] = None,
    denoise: o.Denoise = None,
    no_tables: o.NoTables = False,
    device: o.Device = "auto",
    **shared: Any,
) -> None:
    """Personalise network ROIs on the surface, and compute their connectomes."""
    printing.conclude(gpufc.pint(**o.given(locals())), shared["dry_run"])
