"""`gpufc predict`: cross-validated prediction of a trait from the connectomes in OUT."""

import logging
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from gpufc.cohort import svr
from gpufc.commands.common import cohorts
from gpufc.commands.common.options import ComputeOptions, OneOrMany, StrPath, as_list
from gpufc.commands.predict.applying import apply_model
from gpufc.commands.predict.study import PredictionStudy
from gpufc.commands.predict.with_krr import run_krr
from gpufc.commands.predict.with_svr import SvrOptions, run_svr
from gpufc.commands.report_runs import add_sections
from gpufc.engine.faults import writing_to
from gpufc.errors import InputError, check_choice
from gpufc.io.names import folder_word
from gpufc.report.page import Section, Table, withdraw
from gpufc.store.derivatives import write_table
from gpufc.store.results.sets import choose_sets, open_store

_COLUMNS = ("atlas", "variant", "model", "kernel", "features", "r", "r2", "rmse", "mae", "p")
log = logging.getLogger("gpufc")


def predict(
    out: StrPath,
    *,
    participants: StrPath | None = None,
    target: str | None = None,
    model: str = "svr",
    kernel: OneOrMany | None = None,
    features: int | Sequence[int] | None = None,
    folds: int | None = None,
    repeats: int | None = None,
    covariate: OneOrMany | None = None,
    family: str | None = None,
    min_tsnr: float | None = None,
    drop_motion_edges: bool = False,
    network: OneOrMany | None = None,
    select_once: bool = False,
    fd_column: str | None = None,
    permutations: int = 0,
    permute_all: bool = False,
    seed: int = 0,
    fits: str = "auto",
    apply: StrPath | None = None,
    atlas: OneOrMany | None = None,
    variant: OneOrMany | None = None,
    task: OneOrMany | None = None,
    kind: str = "fisherz",
    device: str = "auto",
    workers: int | None = None,
    memory: str | int | None = None,
    scheduler: str | None = None,
) -> pd.DataFrame:
    """Predict a column of a table from each atlas and variant, as ``gpufc predict`` does.

    Each argument is the option of the same name. Returns the table of scores.tsv; or, with
    `apply`, that of predictions.tsv.
    """
    _check(model, given := dict(locals()))
    compute, store = ComputeOptions.parse(device, workers, memory, scheduler), open_store(out)
    sets = choose_sets(store, "series", as_list(atlas), as_list(variant), as_list(task))
    if apply:
        return apply_model(apply, sets, participants, target, bool(variant))
    if not (participants and target):
        raise InputError("Name what to predict with --participants TABLE and --target COLUMN.")
    names = [target, *as_list(covariate), *as_list(family), *as_list(fd_column)]
    cohort = cohorts.gather_cohort(sets, participants, names, {"mean_fd"})
    if (
        np.ptp(y := cohort.numbers(target) if target in cohort.columns else cohort.motion(sets[0]))
        == 0
        or np.isnan(y).any()
    ):
        raise InputError(
            f"'{target}' is missing, or the same for all {len(y)} people. Choose another target."
        )
    families = cohort.columns[family] if family else np.arange(len(y))
    folder = store.out / "group" / f"predict-{folder_word(target)}"
    backend = cohorts.local_backend(device)
    study = PredictionStudy(
        backend,
        compute,
        folder,
        cohort,
        target,
        y,
        families,
        kind,
        folds,
        permutations,
        seed,
        fd_column,
    )
    with writing_to(store.out):
        if model == "krr":
            outcome = run_krr(study, sets, as_list(covariate), repeats or 5)
        else:
            counts = svr.FEATURES if features is None else np.atleast_1d(features).tolist()
            cells = svr.cells(as_list(kernel) or svr.KERNELS, counts)
            own = {name: given[name] for name in SvrOptions._fields[2:]}
            outcome = run_svr(study, sets, SvrOptions(cells, as_list(network), **own))
        rows = [dict.fromkeys(_COLUMNS) | row | {"people": len(y)} for row in outcome.scores]
        for name, content in {"scores": rows, **outcome.tables}.items():
            # The other model's rows stay, so that one folder holds both.
            path = folder / f"{name}.tsv"
            write_table(path, [*content, *_other_rows(path, model)])
    for text in outcome.warnings:
        log.warning(text)
    title = f"Predicting {target} ({model.upper()})"
    shown = [{name: row[name] for name in (*_COLUMNS, "chosen") if name in row} for row in rows]
    blocks = [
        *outcome.warnings,
        Table(f"Scores of {len(y)} people ({folder.name}/scores.tsv)", shown),
        *outcome.blocks,
    ]
    sections = [Section(f"{folder.name}-{model}", title, blocks)]
    if outcome.comparison:
        heading = f"Comparing variants on {target}"
        sections.append(Section(f"compare-{folder.name}", heading, outcome.comparison))
    elif model == "krr":  # an earlier comparison's scores have just been replaced
        withdraw(store.out, f"compare-{folder.name}")
    add_sections(store, *sections)
    return pd.DataFrame(rows).astype(dict.fromkeys(_COLUMNS[5:], float))


def _other_rows(path: Any, model: str) -> list[dict[str, Any]]:
    if not path.exists():
        return []
    old = pd.read_csv(path, sep="\t", dtype=str, keep_default_na=False)
    return old[~old["model"].str.startswith(model)].to_dict("records") if "model" in old else []


def _check(model: str, given: dict[str, Any]) -> None:
    check_choice("model", model, ("svr", "krr"))
    check_choice("fits", given["fits"], svr.FITS)
    foreign = (
        ("covariate", "repeats")
        if model == "svr"
        else ("kernel", "features", "network", *SvrOptions._fields[2:-1])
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
