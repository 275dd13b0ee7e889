"""`gpufc predict`: cross-validated prediction of a trait from the connectomes in OUT."""

import inspect
import logging
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Annotated, Any

import numpy as np

from gpufc.cohort.prediction import svr
from gpufc.cohort.prediction.cpm import EDGE_P
from gpufc.commands.common import cohorts, remarks
from gpufc.commands.common import options as shared
from gpufc.commands.common.declaration import command
from gpufc.commands.common.options import as_list
from gpufc.commands.common.parameters import Option
from gpufc.commands.common.publishing import publishing, record_results
from gpufc.commands.common.tangents import TANGENT
from gpufc.engine.compute.resources import ComputeOptions
from gpufc.engine.faults import writing_to
from gpufc.errors import InputError, check_choice, check_count, check_size, join_some
from gpufc.io.names import folder_word
from gpufc.report.methods import cited
from gpufc.report.page import Section, Table, withdraw
from gpufc.store.cohort_records import RECORD, CohortResult
from gpufc.store.derivatives import Row
from gpufc.store.results.sets import ResultSet, open_store

if TYPE_CHECKING:
    import pandas as pd

    from gpufc.commands.predict.outputs import PredictionOutputs
    from gpufc.commands.predict.study import PredictionStudy

_COLUMNS = ("atlas", "variant", "model", "kernel", "features", "r", "r2", "rmse", "mae", "p")
_OWN_OPTIONS = {
    "svr": (
        *("kernel", "features", "network", "svr_c", "svr_epsilon", "kernel_width", "min_tsnr"),
        *("drop_motion_edges", "select_once", "permute_all"),
    ),
    "krr": ("repeats",),
    "cpm": ("edge_p",),
}
_NO_SETTINGS = (
    "out",
    "name",
    "apply",
    "atlas",
    "variant",
    "device",
    "workers",
    "memory",
    "scheduler",
)
# Records from before these options lack them, so they are recorded only where they are given.
_IF_GIVEN = (
    "classify",
    "svr_c",
    "svr_epsilon",
    "kernel_width",
    "fold_by",
    "harmonise",
    "missing",
    "edge_p",
)
_OF_APPLY = ("participants", "missing", "target", "task", "space", "session")
_FOLDS = _KRR_REPEATS = 5
log = logging.getLogger("gpufc")


def _for(model: str, help: str, metavar: str | None = None) -> Option:
    return Option(help, metavar, panel=f"With --model {model}")


@command(reads_connectomes=True, unprinted=("people",))
def predict(
    out: shared.Out,
    *,
    participants: shared.Participants = None,
    missing: shared.Missing = None,
    target: Annotated[str | None, Option("The column to predict.", "COLUMN")] = None,
    classify: Annotated[
        bool, Option("Take the target's two numbers for classes, as text is.")
    ] = False,
    model: Annotated[
        str, Option("Support vectors (svr), kernel ridge (krr), or sums of edges (cpm).", "NAME")
    ] = "svr",
    kernel: Annotated[
        shared.Names | None,
        _for("svr", f"SVR's kernel; by default each of {', '.join(svr.KERNELS)}.", "NAME"),
    ] = None,
    features: Annotated[
        int | Sequence[int] | None,
        _for("svr", f"The edges that SVR keeps; by default each of {svr.FEATURES}.", "N"),
    ] = None,
    svr_c: Annotated[
        float | None, _for("svr", "C; by default the target's IQR / 1.349, and 1 for classes.", "C")
    ] = None,
    svr_epsilon: Annotated[
        float | None, _for("svr", "Epsilon; by default the target's IQR / 13.49.", "E")
    ] = None,
    kernel_width: Annotated[
        float | None, _for("svr", f"The rbf kernel's width; by default {svr.KERNEL_WIDTH:g}.", "W")
    ] = None,
    edge_p: Annotated[
        float | None, _for("cpm", f"The p under which an edge is kept; by default {EDGE_P}.", "P")
    ] = None,
    folds: Annotated[
        int | None,
        Option(f"Folds; by default {_FOLDS}, but a plain SVR leaves one person out.", "N"),
    ] = None,
    fold_by: Annotated[
        str | None, Option("Hold out each value of this column, such as a site, in turn.", "COLUMN")
    ] = None,
    harmonise: shared.Harmonise = None,
    repeats: Annotated[
        int | None, _for("krr", f"Repeats of KRR's folds; by default {_KRR_REPEATS}.", "N")
    ] = None,
    covariate: Annotated[
        shared.Names | None,
        Option(
            "A column, or C(COLUMN), to adjust for in each fold; mean_fd is built in.", "COLUMN"
        ),
    ] = None,
    family: Annotated[
        str | None, Option("People who share this column's value stay in one fold.", "COLUMN")
    ] = None,
    min_tsnr: Annotated[
        float | None, _for("svr", "Drop regions with a lower median tSNR.", "LIMIT")
    ] = None,
    drop_motion_edges: Annotated[
        bool, _for("svr", "Drop edges that follow mean FD at p < 0.05.")
    ] = False,
    network: Annotated[
        shared.Names | None, _for("svr", "Only edges among these networks.", "NAME")
    ] = None,
    select_once: Annotated[
        bool, _for("svr", "Choose edges on everyone, which inflates the scores.")
    ] = False,
    fd_column: shared.FdColumn = None,
    permutations: Annotated[int, Option("Shuffles of the target, for a p-value.", "N")] = 0,
    permute_all: Annotated[
        bool, _for("svr", "Also give each kernel and count of edges its own, uncorrected, p.")
    ] = False,
    seed: Annotated[int, Option("The seed of folds and permutations.", "N")] = 0,
    fits: Annotated[
        str,
        _for("svr", "The solver: auto or sklearn on the cores, or cuml on a GPU.", "NAME"),
    ] = "auto",
    apply: Annotated[
        shared.StrPath | None, _for("svr", "Predict with a saved model, and fit nothing.", "MODEL")
    ] = None,
    name: shared.ResultName = None,
    atlas: shared.OnlyAtlases = None,
    variant: shared.OnlyVariants = None,
    task: shared.OnlyTasks = None,
    space: shared.OnlySpace = None,
    session: shared.OnlySessions = None,
    kind: shared.Kind = shared.DEFAULT_KIND,
    device: shared.Device = shared.DEFAULT_DEVICE,
    workers: shared.Workers = None,
    memory: shared.Memory = None,
    scheduler: shared.Scheduler = None,
) -> "pd.DataFrame":
    """Predict a column of a table from each atlas and variant, as ``gpufc predict`` does.

    Parameters
    ----------
    %(parameters)s

    Returns
    -------
    DataFrame
        The rows of scores.tsv; or, with `apply`, those of predictions.tsv.

    Examples
    --------
    >>> import gpufc
    >>> people = "demo/sourcedata/simulated/participants.tsv"
    >>> svr = {"kernel": "linear", "features": 100}
    >>> scores = gpufc.predict("demo", participants=people, target="age", variant="36p", **svr)
    >>> bool(scores.r[0] > 0.5)
    True
    """
    given = dict(locals())
    import pandas as pd

    from gpufc.commands.predict import design, wording
    from gpufc.commands.predict.applying import apply_model
    from gpufc.commands.predict.study import PredictionStudy, Target
    from gpufc.commands.predict.svr_tasks import SvrOptions
    from gpufc.commands.predict.with_cpm import run_cpm
    from gpufc.commands.predict.with_krr import run_krr
    from gpufc.commands.predict.with_svr import run_svr

    _check(model, given)
    compute, store = ComputeOptions.parse(device, workers, memory, scheduler), open_store(out)
    sets = cohorts.choose_sets(store, "series", atlas, variant, task, space, session)
    columns = family, fd_column, harmonise, fold_by
    names = [*filter(None, [target, *as_list(covariate), *columns])]
    table = cohorts.open_table(participants, missing, names)
    if apply:
        usual = inspect.signature(predict).parameters
        if unused := [
            key
            for key in _settings(given)
            if key not in _OF_APPLY and as_list(given[key]) != as_list(usual[key].default)
        ]:
            flags = join_some(f"--{key.replace('_', '-')}" for key in unused)
            log.warning("A saved model has its own settings, so %s is not used.", flags)
        return apply_model(apply, sets, table, target, bool(variant), name)
    if not (participants and target):
        raise InputError("Name what to predict with --participants TABLE and --target COLUMN.")
    groupings = [*filter(None, [family, harmonise, fold_by, target if classify else None])]
    cohort = cohorts.gather_cohort(sets, table, names, {"mean_fd"} - set(columns), groupings)
    values = (
        cohort.columns[target] if target in cohort.columns else cohort.motion(sets[0], fd_column)
    )
    predicted = Target.of(target, values, classify)
    is_plain = model == "svr" and not (
        kind == TANGENT or harmonise or covariate or predicted.labels
    )
    study = PredictionStudy(
        replace(compute, demand="float64"),
        store.out / "group" / f"predict-{folder_word(name or target)}",
        cohort,
        predicted,
        kind,
        None if fold_by else folds or (None if is_plain else _FOLDS),
        permutations,
        seed,
        as_list(covariate),
        *columns,
    )
    options, repeats = None, 1 if model != "krr" or fold_by else repeats or _KRR_REPEATS
    if model == "svr":
        counts = svr.FEATURES if features is None else np.atleast_1d(features).tolist()
        width = svr.KERNEL_WIDTH if kernel_width is None else kernel_width
        options = SvrOptions(
            svr.cells(as_list(kernel) or svr.KERNELS, counts),
            svr.Solver(fits, svr_c, svr_epsilon, width, bool(predicted.labels)).checked(),
            as_list(network),
            min_tsnr=min_tsnr,
            drop_motion_edges=drop_motion_edges,
            select_once=select_once,
            permute_all=permute_all,
        )
    described = design.announce(study, sets[0])
    with writing_to(store.out):
        if options:
            outcome, how = run_svr(study, sets, options), wording.of_svr(study, options)
        elif model == "cpm":
            outcome = run_cpm(study, sets, edge_p or EDGE_P)
            how = wording.of_cpm(study, edge_p or EDGE_P)
        else:
            outcome, how = run_krr(study, sets, repeats), wording.OF_KRR
        design.write(study, sets, model, outcome)
    outcome.warnings += design.cautions(study, sets[0])
    if len(sets) * (len(options.cells) if options else 1) > 1:
        outcome.warnings.append(
            "The best score of a table is optimistic, since the same folds chose it. Confirm it "
            "on another cohort."
        )
    outcome.warnings += remarks.averaging(
        sets[0].label, [sets[0].people[s] for s in cohort.subjects]
    )
    for text in outcome.warnings:
        log.warning(text)
    rows = [dict.fromkeys(_COLUMNS) | row | {"people": len(values)} for row in outcome.scores]
    outcome.blocks = [wording.conclusion(study, rows), *outcome.blocks, described]
    _publish(study, sets, rows, outcome, given, wording.methods(study, how, repeats))
    return pd.DataFrame(rows).astype(dict.fromkeys(_COLUMNS[5:], float))


def _settings(given: dict[str, Any]) -> dict[str, object]:
    unused = [key for key in _IF_GIVEN if given[key] is None or given[key] is False]
    settings = {key: value for key, value in given.items() if key not in (*_NO_SETTINGS, *unused)}
    lists = ("kernel", "features", "covariate", "network", "task", "session")
    settings |= {key: as_list(given[key]) for key in (*lists, "missing") if key in settings}
    return settings | {"participants": cohorts.table_setting(given["participants"])}


def _publish(
    study: "PredictionStudy",
    sets: Sequence[ResultSet],
    rows: list[Row],
    outcome: "PredictionOutputs",
    given: dict[str, Any],
    methods: str,
) -> None:
    from gpufc.commands.predict.outputs import merge_tables

    folder, model, store, target = study.folder, given["model"], sets[0].store, study.target.name
    settings, people = _settings(given) | outcome.settings, study.cohort.subjects
    results = [
        CohortResult(each, settings, people, model, outcome.files.get(each, [])) for each in sets
    ]
    tables = {"scores": rows, **outcome.tables}
    with publishing(store) as sections:
        merged, replaced = merge_tables(folder, tables, sets, model, outcome.weights)
        record_results(folder / RECORD, results, replaced)
        filled = [
            name
            for name in dict.fromkeys(k for row in rows for k in row)
            if any(row.get(name) is not None for row in merged)
        ]
        shown = [{name: row.get(name) for name in filled} for row in merged]
        blocks = [
            *outcome.blocks,
            *outcome.warnings,
            Table(f"Scores ({folder.name}/scores.tsv)", shown),
        ]
        if study.fold_by:
            blocks.append(
                Table(
                    f"Each held-out {study.fold_by} ({folder.name}/folds.tsv)",
                    outcome.tables["folds"],
                )
            )
        title = f"Predicting {target} ({model.upper()})" + (
            f": {given['name']}" if given["name"] else ""
        )
        parts = {f"{each.atlas}_{each.variant}": outcome.figures[each] for each in sets}
        sections.append(
            Section(f"{folder.name}-{model}", title, blocks, parts, methods, cited(methods))
        )
        if outcome.comparison:
            heading = f"Comparing variants on {target}"
            sections.append(Section(f"compare-{folder.name}", heading, outcome.comparison))
        elif model == "krr":  # an earlier comparison's scores have just been replaced
            withdraw(store.out, f"compare-{folder.name}")


def _check(model: str, given: dict[str, Any]) -> None:
    check_choice("model", model, _OWN_OPTIONS)
    check_choice("fits", given["fits"], svr.FITS)
    check_size("edge-p", given["edge_p"])
    if (given["edge_p"] or 0) > 1:
        raise InputError(f"--edge-p is a probability, such as {EDGE_P}; not {given['edge_p']}.")
    of_others = (name for other, own in _OWN_OPTIONS.items() if other != model for name in own)
    foreign = dict.fromkeys(of_others, f"--model {model}")
    foreign |= dict.fromkeys(("folds", "repeats") if given["fold_by"] else (), "--fold-by")
    for name, other in foreign.items():
        if given[name] is not None and given[name] is not False:
            raise InputError(f"--{name.replace('_', '-')} does not apply to {other}. Leave it out.")
    for name, least in (("permutations", 0), ("seed", 0), ("folds", 2), ("repeats", 1)):
        check_count(name, given[name], least)
