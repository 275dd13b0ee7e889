"""The commands that work on the results in OUT."""

from typing import Annotated

import gpufc
from gpufc.cli import options as o
from gpufc.cli import printing


def compare(
    out: o.Out,
    atlas: o.Atlases = None,
    variant: o.Variants = None,
    task: o.Tasks = None,
    kind: o.Kind = None,
    participants: o.Participants = None,
    covariate: o.Covariates = None,
    fd_column: o.FdColumn = None,
    device: o.Device = "auto",
    memory: o.Memory = None,
) -> None:
    """Rank the variants in OUT by motion artefacts, identification and cost."""
    printing.comparison(gpufc.compare(**o.given(locals())), out)


def report(
    out: o.Out,
    run: Annotated[
        list[str] | None, o.option("A run, or all of sub-01; repeatable.", metavar="NAME")
    ] = None,
    worst: Annotated[
        int | None, o.option("The runs that move most. Default: 3, or 0 with --run.", metavar="N")
    ] = None,
    atlas: Annotated[str | None, o.option("The atlas to draw.", metavar="NAME")] = None,
    variant: Annotated[str | None, o.option("The variant to draw.", metavar="NAME")] = None,
) -> None:
    """Show single runs in report.html: motion, carpets, registration, coverage and matrix."""
    print(f"Wrote {gpufc.report_runs(**o.given(locals()))}")


def graph(
    out: o.Out,
    atlas: o.Atlases = None,
    variant: o.Variants = None,
    task: o.Tasks = None,
    kind: o.Kind = None,
    cost: Annotated[
        list[float] | None,
        o.option("A share of edges to keep; repeatable. Default: 0.05 to 0.5.", metavar="SHARE"),
    ] = None,
    efficiency: Annotated[
        str | None, o.option("The local efficiency. Default: wang.", metavar="wang|original")
    ] = None,
    structural: Annotated[
        list[str] | None,
        o.option("Measure this matrix of streamline counts; repeatable.", metavar="PATH"),
    ] = None,
    structural_atlas: Annotated[
        list[str] | None,
        o.option("The labels that normalise it: one, or one each.", metavar="PATH"),
    ] = None,
    no_tables: o.NoTables = False,
    workers: o.Workers = None,
    memory: o.Memory = None,
    scheduler: o.Scheduler = None,
) -> None:
    """Compute strength, betweenness, clustering and local efficiency over a range of costs."""
    printing.conclude(gpufc.graph(**o.given(locals())))
