"""`gpufc predict`: cross-validated prediction of a trait from the connectomes in OUT."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Annotated, Any

import numpy as np

from gpufc.cohort import svr
from gpufc.commands.common import cohorts
from gpufc.commands.common import options as shared
from gpufc.commands.common.declaration import command
from gpufc.commands.common.options import as_list
from gpufc.commands.common.parameters import Option
from gpufc.commands.common.publishing import publishing, record_results
from gpufc.commands.common.tangents import TANGENT
from gpufc.engine.compute.resources import ComputeOptions
from gpufc.engine.faults import writing_to
from gpufc.errors import InputError, check_choice
from gpufc.io.names import folder_word
from gpufc.report.page import Section, Table, withdraw
from gpufc.store.cohort_records import RECORD, CohortResult
from gpufc.store.results.sets import open_store

if TYPE_CHECKING:
    import pandas as pd

_COLUMNS = ("atlas", "variant", "model", "kernel", "features", "r", "r2", "rmse", "mae", "p")
_SVR_SWITCHES = ("min_tsnr", "drop_motion_edges", "select_once", "permute_all")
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
_KRR_FOLDS = _KRR_REPEATS = 5
log = logging.getLogger("gpufc")


def _for(model: str, help: str, metavar: str | None = None) -> Option:
    return Option(help, metavar, panel=f"With --model {model}")


@command(reads_connectomes=True, unprinted=("people",))
def predict(
    out: shared.Out,
    *,
    participants: shared.Participants = None,
    target: Annotated[str | None, Option("The column to predict.", "COLUMN")] = None,
    model: Annotated[
        str, Option("Support vector (svr) or kernel ridge (krr) regression.", "NAME")
    ] = "svr",
    kernel: Annotated[
        shared.Names | None,
        _for("svr", f"SVR's kernel; by default each of {', '.join(svr.KERNELS)}.", "NAME"),
    ] = None,
    features: Annotated[
        int | Sequence[int] | None,
        _for("svr", f"The edges that SVR keeps; by default each of {svr.FEATURES}.", "N"),
    ] = None,
    folds: Annotated[
        int | None,
        Option(f"Folds; by default svr leaves one out, and krr has {_KRR_FOLDS}.", "N"),
    ] = None,
    repeats: Annotated[
        int | None, _for("krr", f"Repeats of KRR's folds; by default {_KRR_REPEATS}.", "N")
    ] = None,
    covariate: Annotated[
        shared.Names | None,
        _for("krr", "A column to regress from KRR's target; mean_fd is built in.", "COLUMN"),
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
        bool, _for("svr", "Permute every kernel and count of edges, not only the best.")
    ] = False,
    seed: Annotated[int, Option("The seed of folds and permutations.", "N")] = 0,
    fits: Annotated[
        str, _for("svr", "sklearn, cuml, or auto, which on a GPU is cuML for large folds.", "NAME")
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

    from gpufc.commands.predict.applying import apply_model
    from gpufc.commands.predict.study import PredictionStudy, merge_tables, model_file
    from gpufc.commands.predict.with_krr import run_krr
    from gpufc.commands.predict.with_svr import SvrOptions, run_svr

    _check(model, given)
    compute, store = ComputeOptions.parse(device, workers, memory, scheduler), open_store(out)
    sets = cohorts.choose_sets(store, "series", atlas, variant, task, space, session)
    if apply:
        return apply_model(apply, sets, participants, target, bool(variant), name)
    if not (participants and target):
        raise InputError("Name what to predict with --participants TABLE and --target COLUMN.")
    names = [target, *as_list(covariate), *as_list(family), *as_list(fd_column)]
    cohort = cohorts.gather_cohort(sets, participants, names, {"mean_fd"})
    y = cohort.numbers(target) if target in cohort.columns else cohort.motion(sets[0])
    if np.ptp(y) == 0 or np.isnan(y).any():
        raise InputError(
            f"'{target}' is missing, or the same for all {len(y)} people. Choose another target."
        )
    families = cohort.columns[family] if family else np.arange(len(y))
    folder = store.out / "group" / f"predict-{folder_word(name or target)}"
    backend = cohorts.local_backend(device)
    if model == "svr":
        fits = svr.available_fits(backend, fits)
    study = PredictionStudy(
        backend,
        replace(compute, demand="float64"),
        folder,
        cohort,
        target,
        y,
        families,
        kind,
        folds or (_KRR_FOLDS if model == "krr" or kind == TANGENT else None),
        permutations,
        seed,
        fd_column,
    )
    with writing_to(store.out):
        if model == "krr":
            outcome = run_krr(study, sets, as_list(covariate), repeats or _KRR_REPEATS)
        else:
            counts = svr.FEATURES if features is None else np.atleast_1d(features).tolist()
            cells = svr.cells(as_list(kernel) or svr.KERNELS, counts)
            switches = {switch: given[switch] for switch in _SVR_SWITCHES}
            outcome = run_svr(
                study, sets, SvrOptions(cells, as_list(network), fits=fits, **switches)
            )
    for text in outcome.warnings:
        log.warning(text)
    rows = [dict.fromkeys(_COLUMNS) | row | {"people": len(y)} for row in outcome.scores]
    settings = {key: value for key, value in given.items() if key not in _NO_SETTINGS}
    settings |= {
        key: as_list(given[key])
        for key in ("kernel", "features", "covariate", "network", "task", "session")
    }
    settings["participants"] = cohorts.table_setting(participants)
    results = [
        CohortResult(
            each,
            settings | outcome.settings,
            cohort.subjects,
            model,
            [model_file(folder, each)] if model == "svr" and kind != TANGENT else [],
        )
        for each in sets
    ]
    with publishing(store) as sections:
        merged, replaced = merge_tables(folder, {"scores": rows, **outcome.tables}, sets, model)
        record_results(folder / RECORD, results, replaced)
        shown = [
            {
                column: row.get(column)
                for column in (*_COLUMNS, "people", "chosen")
                if column in rows[0]
            }
            for row in merged
        ]
        blocks = [
            *outcome.warnings,
            Table(f"Scores ({folder.name}/scores.tsv)", shown),
            *outcome.blocks,
        ]
        title = f"Predicting {target} ({model.upper()})" + (f": {name}" if name else "")
        parts = {f"{each.atlas}_{each.variant}": outcome.figures[each] for each in sets}
        sections.append(Section(f"{folder.name}-{model}", title, blocks, parts))
        if outcome.comparison:
            heading = f"Comparing variants on {target}"
            sections.append(Section(f"compare-{folder.name}", heading, outcome.comparison))
        elif model == "krr":  # an earlier comparison's scores have just been replaced
            withdraw(store.out, f"compare-{folder.name}")
    return pd.DataFrame(rows).astype(dict.fromkeys(_COLUMNS[5:], float))


def _check(model: str, given: dict[str, Any]) -> None:
    check_choice("model", model, ("svr", "krr"))
    check_choice("fits", given["fits"], svr.FITS)
    foreign = (
        ("covariate", "repeats")
        if model == "svr"
        else ("kernel", "features", "network", *_SVR_SWITCHES)
    )
    for name in foreign:
        if given[name] is not None and given[name] is not False:
            raise InputError(
                f"--{name.replace('_', '-')} does not apply to --model {model}. Leave it out."
            )
    for name, least in (("permutations", 0), ("seed", 0), ("folds", 2), ("repeats", 1)):
        if given[name] is not None and not (
            isinstance(given[name], int | np.integer) and given[name] >= least
        ):
            raise InputError(
                f"--{name} must be a whole number from {least} up, not {given[name]!r}."
            )
