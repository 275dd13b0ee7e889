"""The commands that work on the results in OUT."""

from pathlib import Path
from typing import Annotated, Any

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


def _of(model: str, help: str, *names: str, metavar: str | None = None) -> Any:
    return o.option(help, *names, metavar=metavar, panel=f"With --model {model}")


def predict(
    out: o.Out,
    participants: o.Participants = None,
    target: Annotated[str | None, o.option("What to predict.", metavar="COLUMN")] = None,
    model: Annotated[str | None, o.option("Default: svr.", metavar="svr|krr")] = None,
    folds: Annotated[
        int | None, o.option("Default: leave one out for svr, and 5 for krr.", metavar="N")
    ] = None,
    family: Annotated[
        str | None, o.option("People who share it stay in one fold.", metavar="COLUMN")
    ] = None,
    permutations: Annotated[int | None, o.option("Default: 0.", metavar="N")] = None,
    seed: Annotated[
        int | None, o.option("Of folds and permutations. Default: 0.", metavar="N")
    ] = None,
    kernel: Annotated[
        list[str] | None,
        _of("svr", "linear, quadratic, cubic or rbf. Default: all.", metavar="NAME"),
    ] = None,
    features: Annotated[
        list[int] | None, _of("svr", "Edges to keep. Default: 100, 500, 1000, 5000.", metavar="N")
    ] = None,
    min_tsnr: Annotated[
        float | None, _of("svr", "Drop regions with a lower median tSNR.", metavar="LIMIT")
    ] = None,
    drop_motion_edges: Annotated[
        bool, _of("svr", "Drop edges that follow mean FD at p < 0.05.", "--drop-motion-edges")
    ] = False,
    network: Annotated[
        list[str] | None, _of("svr", "Only edges among these networks.", metavar="NAME")
    ] = None,
    select_once: Annotated[
        bool, _of("svr", "Choose edges on everyone, which inflates scores.", "--select-once")
    ] = False,
    permute_all: Annotated[
        bool, _of("svr", "Permute every cell, not only the best.", "--permute-all")
    ] = False,
    fits: Annotated[
        str | None,
        _of(
            "svr",
            "Default: auto, which on a GPU is cuML from 500 people.",
            metavar="auto|sklearn|cuml",
        ),
    ] = None,
    apply: Annotated[
        Path | None, _of("svr", "Predict with a saved model, and fit nothing.", metavar="MODEL")
    ] = None,
    covariate: Annotated[
        list[str] | None,
        _of("krr", "Regressed from the target; mean_fd is built in.", metavar="COLUMN"),
    ] = None,
    repeats: Annotated[int | None, _of("krr", "Of the folds. Default: 5.", metavar="N")] = None,
    fd_column: o.FdColumn = None,
    atlas: o.Atlases = None,
    variant: o.Variants = None,
    task: o.Tasks = None,
    kind: o.Kind = None,
    device: o.Device = "auto",
    workers: o.Workers = None,
    memory: o.Memory = None,
    scheduler: o.Scheduler = None,
) -> None:
    """Predict a trait from the connectomes in OUT, with cross-validation."""
    table = gpufc.predict(**o.given(locals()))
    printing.frame(table, out, [name for name in table if name != "people"])


def glm(
    out: o.Out,
    formula: Annotated[str, o.option("Such as 'age + C(sex) + mean_fd'.", metavar="F")],
    test: Annotated[str, o.option("The term to test.", metavar="TERM")],
    participants: o.Participants = None,
    measure: Annotated[
        str | None,
        o.option(
            "A kind of connectome, a graph measure, displacement_mm, lag, seed_maps ... Default: "
            "fisherz.",
            metavar="NAME",
        ),
    ] = None,
    atlas: o.Atlases = None,
    variant: o.Variants = None,
    task: o.Tasks = None,
    device: o.Device = "auto",
    memory: o.Memory = None,
) -> None:
    """Fit one linear model to every edge, node or map value, with FDR."""
    table = gpufc.glm(**o.given(locals()))
    printing.frame(table, out, list(table)[:-2])
