"""`gpufc sweep`: the scores of every pipeline of a grid, on a whole cohort."""

import logging
from collections.abc import Mapping, Sequence
from itertools import product
from typing import TYPE_CHECKING, Annotated, Any, Unpack

from gpufc.cohort.inference.notation import Formula
from gpufc.commands.common import options as shared
from gpufc.commands.common.atlas_choice import choose_atlases
from gpufc.commands.common.cohorts import open_table
from gpufc.commands.common.declaration import command
from gpufc.commands.common.inputs import ScanRequest
from gpufc.commands.common.options import ScanOptions, as_list, choices
from gpufc.commands.common.parameters import Option
from gpufc.commands.common.publishing import publishing
from gpufc.commands.common.remarks import mixed_tasks
from gpufc.commands.sweep import running, tables
from gpufc.commands.sweep.cohort import Columns, Finding, Pipeline, SweepCohort, in_order
from gpufc.engine.commits import Committer
from gpufc.engine.gathering import MeansGatherer
from gpufc.engine.plan_checks import check_runs
from gpufc.errors import InputError
from gpufc.grouping import grouped
from gpufc.io.layouts import choose_spaces
from gpufc.io.runs import Run
from gpufc.io.strategy_files import to_toml
from gpufc.io.strategy_grids import load_grid
from gpufc.report import page
from gpufc.scan.measures.connectomes import KINDS
from gpufc.store.atomic import write_bytes
from gpufc.store.cohort_records import merge_table
from gpufc.store.derivatives import Row, json_bytes, write_table
from gpufc.store.results.result_store import ResultStore
from gpufc.store.results.stored_means import AtlasChoice
from gpufc.version import __version__

if TYPE_CHECKING:
    import pandas as pd

_FINDING = "A finding under every pipeline"
log = logging.getLogger("gpufc")


@command()
def sweep(
    input: shared.Input,
    out: shared.Out,
    *,
    grid: Annotated[
        shared.StrPath | Mapping[str, Any] | None,
        Option(
            "A TOML file with a list of values for some strategy keys. Without it, 120 common "
            "pipelines.",
            "PATH",
            in_python="A dict stands for such a file.",
        ),
    ] = None,
    atlas: shared.Atlas = None,
    atlas_labels: shared.AtlasLabels = None,
    atlas_dataset: shared.AtlasDatasets = None,
    min_coverage: shared.MinCoverage = None,
    kind: Annotated[shared.Names, Option("A kind of connectome.", "NAME")] = shared.DEFAULT_KIND,
    common_people: Annotated[
        bool, Option("Score only the people whom every pipeline keeps, as compare does.")
    ] = False,
    participants: shared.Participants = None,
    missing: shared.Missing = None,
    covariate: shared.QcFcCovariates = None,
    fd_column: shared.FdColumn = None,
    formula: Annotated[
        str | None, Option("The terms of a model, such as 'age + mean_fd'.", "TERMS", _FINDING)
    ] = None,
    test: Annotated[str | None, Option("The term to test.", "TERM", _FINDING)] = None,
    device: shared.Device = shared.DEFAULT_DEVICE,
    **options: Unpack[ScanOptions],
) -> "pd.DataFrame":
    """Score every pipeline of a grid, as ``gpufc sweep`` does.

    Each scan is read at most once, and no connectome is stored. Pipelines that OUT has scored on
    the same runs are not computed again.

    Parameters
    ----------
    %(parameters)s

    Returns
    -------
    DataFrame
        A row of group/sweep.tsv for each pipeline, the best first. After a dry run, the atlas, kind
        and variant of those that are left to do.

    Examples
    --------
    >>> import gpufc
    >>> grid = {"base": ["baseline", "9p"], "low_pass": [False, 0.08]}
    >>> table = gpufc.sweep("demo", "swept", grid=grid)
    >>> len(table), table.base[0]
    (4, '9p')
    """
    import pandas as pd

    points, kinds = load_grid(grid, min_coverage), choices("kind", kind, KINDS)
    if (formula is None) != (test is None):
        raise InputError("A finding needs both --formula and --test. Give the other too.")
    request = ScanRequest(input, out, device, **options)
    store, compute = request.store, request.compute
    chosen = [
        (choice, choose_spaces(runs, what=f"the atlas {choice.name}") if runs[0].means_in else runs)
        for choice, runs in choose_atlases(atlas, atlas_labels, request.runs, store, atlas_dataset)
    ]
    _check_one_atlas_a_name(chosen)
    strategies = list(dict.fromkeys(point.strategy for point in points))
    for _, runs in chosen:
        check_runs(strategies, runs)
    every_run = [run for _, runs in chosen for run in runs]
    names = [*as_list(covariate), *as_list(fd_column)]
    of_formula = Formula(formula).columns if formula else []
    people_table = open_table(participants, missing, [*names, *of_formula])
    columns = Columns.read(people_table, every_run, names)
    if fd_column and columns.values[fd_column].dtype == object:
        raise InputError(f"The column '{fd_column}' must hold numbers. Check {participants}.")
    finding = Finding.checked(formula, test, people_table, every_run) if formula and test else None
    committer = Committer(store)
    if not request.dry_run:
        running.start(chosen, committer)
    gatherer = MeansGatherer(committer, strategies)
    states = running.gather_means(gatherer, chosen, compute, request.dry_run)
    cohorts = {}
    for choice, runs in chosen:
        people = set(columns.subjects)
        runs = in_order([run for run in runs if run.entity("sub") in people and run in states])
        of_runs = {run.name: states[run] for run in runs}
        if not (request.dry_run or any(choice.name in s.parcels for s in of_runs.values())):
            raise InputError(f"No run could be read with the atlas {choice.name}; see above.")
        of_people = grouped([dict(run.entities) for run in runs], lambda entities: entities["sub"])
        for remark in mixed_tasks(f"The sweep of {choice.name}", of_people):
            log.warning(remark)
        adjusted = columns, as_list(covariate), fd_column
        cohorts[choice.name] = SweepCohort(choice, runs, of_runs, *adjusted, finding)
    if common_people and not request.dry_run:
        common = running.kept_by_all(list(cohorts.values()), strategies, store, compute)
        cohorts = {name: cohort.of_people(common) for name, cohort in cohorts.items()}
    pipelines = [Pipeline(*parts) for parts in product(cohorts, kinds, strategies)]
    done = running.stored_scores(cohorts, pipelines, store)
    todo = [pipeline for pipeline in pipelines if pipeline not in done]
    log.info("%d pipeline(s) to score; %d done before.", len(todo), len(done))
    if request.dry_run:
        left = [(atlas, kind, strategy.name) for atlas, kind, strategy in todo]
        return pd.DataFrame(left, columns=["atlas", "kind", "variant"])
    done |= running.score_pipelines(cohorts, todo, committer, compute)
    scored = []
    for name, kind, point in product(cohorts, kinds, points):
        pipeline, size = Pipeline(name, kind, point.strategy), len(cohorts[name].columns.subjects)
        scored.append(tables.ScoredPipeline(pipeline, point.options, done[pipeline], size))
    settings = {
        "CommonPeople": common_people,
        "Covariates": as_list(covariate),
        "FdColumn": fd_column,
        "Missing": as_list(missing),
        "Formula": formula,
        "Test": test,
        "Runs": {name: [run.name for run in cohort.runs] for name, cohort in cohorts.items()},
        "Sources": {name: cohort.sources for name, cohort in cohorts.items()},
        "Command": committer.job.command_line,
    }
    table = pd.DataFrame(_publish(store, scored, settings))
    table.attrs["unread_runs"] = sum(bool(state.fault) for state in states.values())
    return table


def _check_one_atlas_a_name(chosen: Sequence[tuple[AtlasChoice, list[Run]]]) -> None:
    for (choice, runs), *others in grouped(chosen, lambda pair: pair[0].name):
        if others:
            raise InputError(
                f"The means of {runs[0].name} and {others[0][1][0].name} come from different "
                f"atlases under the name '{choice.name}'. Give the scans as INPUT, with one atlas."
            )


def _publish(
    store: ResultStore, scored: Sequence[tables.ScoredPipeline], settings: dict[str, Any]
) -> list[Row]:
    from gpufc.report.sweep import sweep_section

    rows, effects = tables.pipeline_rows(scored), tables.effect_rows(scored)
    folder, keys = store.out / "group", list(scored[0].options)
    with publishing(store) as sections:
        _, earlier = merge_table(folder / "sweep.tsv", rows, lambda _: True)
        if gone := {*map(_name, earlier)} - {*map(_name, rows)}:
            log.warning(
                "sweep.tsv had %d pipeline(s) that this grid lacks. Their scores stay in OUT, and "
                "come back with their grid.",
                len(gone),
            )
        write_table(folder / "sweep_effects.tsv", effects)
        for strategy in {each.pipeline.strategy for each in scored}:
            path, text = folder / "sweep" / f"{strategy.name}.toml", to_toml(strategy).encode()
            if not (path.exists() and path.read_bytes() == text):
                write_bytes(path, text)
        grid = {key: list(dict.fromkeys(each.options[key] for each in scored)) for key in keys}
        record = {
            "Grid": grid,
            **settings,
            "GeneratedBy": [{"Name": "gpufc", "Version": __version__}],
        }
        write_bytes(folder / "sweep.json", json_bytes(record))
        sections.append(sweep_section(rows, effects, keys, settings["Test"]))
        page.write_alone(store.out, "sweep.html", sections[0])
    return rows


def _name(row: Row) -> tuple[str, str, str]:
    return row["atlas"], row["kind"], row["variant"]
