"""`gpufc predict --model svr`."""

import threading
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from gpufc.cohort import svr
from gpufc.cohort.edge_selection import EdgeFilters
from gpufc.cohort.folds import assign_folds, scores
from gpufc.cohort.permutations import permutation, permutation_p
from gpufc.commands.common.tangents import TANGENT, TangentSpace
from gpufc.commands.predict.study import (
    PredictionOutputs,
    PredictionStudy,
    identifying_columns,
    model_file,
    read_shared,
)
from gpufc.engine.compute.resources import TaskResources
from gpufc.errors import InputError, check_choice
from gpufc.report import findings
from gpufc.store.atomic import remove
from gpufc.store.models import ARRAYS, SavedModel, write_model
from gpufc.store.results.sets import ResultSet

_PERMUTATIONS_A_TASK = 2
_preparing = threading.Lock()


class SvrOptions(NamedTuple):
    cells: list[svr.Hyperparameters]
    networks: list[str]
    min_tsnr: float | None
    drop_motion_edges: bool
    select_once: bool
    permute_all: bool
    fits: str


def run_svr(
    study: PredictionStudy, sets: Sequence[ResultSet], options: SvrOptions
) -> PredictionOutputs:
    outcome = PredictionOutputs()
    kernels, counts = (list(dict.fromkeys(values)) for values in zip(*options.cells, strict=True))
    outcome.settings = {"kernel": kernels, "features": counts}
    if options.select_once:
        outcome.warnings.append(
            "Edges were chosen once, on everyone. The test people have then shaped the model, so "
            "the scores are inflated: pure noise can give r = 0.9. Do not report them as accuracy."
        )
    if len(options.cells) * len(sets) > 1:
        outcome.warnings.append(
            "The best score of a table is optimistic, since the same folds chose it. Confirm it on "
            "another cohort with --apply."
        )
    fold = assign_folds(study.families, study.folds, np.random.default_rng([study.seed, 0]))
    for result_set in sets:
        _run_set(study, result_set, options, fold, outcome)
    return outcome


def _edges(
    study: PredictionStudy, result_set: ResultSet, options: SvrOptions, fold: np.ndarray
) -> tuple[np.ndarray, np.ndarray, EdgeFilters]:
    """Return people x the networks' edges that everyone has, their numbers, and the filters.

    In tangent space, there is such a matrix for each fold, and then one about everyone's mean.
    """
    subjects, networks = study.cohort.subjects, result_set.parcels.networks
    for name in options.networks:
        check_choice("network", name, filter(None, dict.fromkeys(networks)))
    ends = np.array(np.triu_indices(len(networks), 1))
    kept = np.isin(networks, options.networks or networks)[ends].all(axis=0)
    if study.kind == TANGENT:
        space = TangentSpace(result_set, subjects)
        x = np.array([space.edges(fold != k) for k in (*range(fold.max() + 1), -1)])
        kept &= np.isfinite(x[0, 0])
    else:
        x = np.empty((len(subjects), result_set.check(study.kind)), np.float32)
        for row, subject in zip(x, subjects, strict=True):
            row[:] = result_set.edges(result_set.people[subject], study.kind)
            kept &= np.isfinite(row)
    if not kept.any():
        raise InputError(
            f"No edge of {result_set.label} is defined for everyone. Check the coverage."
        )
    fd, tsnr = (
        study.cohort.motion(result_set, study.fd_column) if options.drop_motion_edges else None,
        None,
    )
    if fd is not None and np.isnan(fd).any():
        raise InputError(
            "--drop-motion-edges needs mean FD, which some runs lack. Give --fd-column."
        )
    if options.min_tsnr is not None:
        tsnr = np.array(
            [result_set.mean(result_set.people[subject], "tsnr") for subject in subjects]
        )
    filters = EdgeFilters(fd, tsnr, options.min_tsnr or 0, ends[:, kept])
    return x if kept.all() else x.compress(kept, axis=-1), np.flatnonzero(kept), filters


def _run_set(
    study: PredictionStudy,
    result_set: ResultSet,
    options: SvrOptions,
    fold: np.ndarray,
    outcome: PredictionOutputs,
) -> None:
    (x, numbers, filters), y = _edges(study, result_set, options, fold), study.y
    validation = svr.CrossValidation.of(
        study.backend, x, fold, filters, options.select_once, options.fits
    )
    cells = list(
        dict.fromkeys(svr.Hyperparameters(k, min(n, validation.allowed)) for k, n in options.cells)
    )
    if cells != options.cells:
        outcome.warnings.append(
            f"{result_set.label} has only {validation.allowed} edges to choose from."
        )
    predicted = validation.predict(y, cells)
    table = scores(y[:, None], predicted.T)
    best = int(table["rmse"].argmin())
    permuted = cells if options.permute_all else [cells[best]]
    null = _null(
        study,
        options,
        permuted,
        x=x,
        fold=fold,
        fd=filters.fd,
        tsnr=filters.tsnr,
        ends=filters.ends,
    )
    for index, cell in enumerate(cells):
        row = (
            identifying_columns(result_set, "svr")
            | cell._asdict()
            | {name: values[index] for name, values in table.items()}
        )
        row["p"] = (
            permutation_p(null[:, permuted.index(cell)] <= row["rmse"])
            if cell in permuted
            else np.nan
        )
        outcome.scores.append(row | {"chosen": index == best})
        if options.permute_all:
            outcome.scores[-1]["p_corrected"] = permutation_p(null.min(axis=1) <= row["rmse"])
    if np.isfinite(fd := study.cohort.motion(result_set, study.fd_column)).all() and np.ptp(
        np.percentile(fd, [25, 75])
    ):
        [control] = validation.predict(y, [cells[best]], fd)
        outcome.scores.append(
            identifying_columns(result_set, "svr-motion-control")
            | cells[best]._asdict()
            | scores(fd, control)
            | {"chosen": False}
        )
    row, null_of_best = (
        identifying_columns(result_set, "svr") | cells[best]._asdict(),
        null[:, permuted.index(cells[best])],
    )
    outcome.add(
        "predictions",
        row,
        subject=study.cohort.subjects,
        observed=y,
        predicted=predicted[best],
        gap=predicted[best] - y,
    )
    outcome.add("null", row, score=null_of_best)
    model = svr.fit_model(
        study.backend, validation.selector.x, y, cells[best], filters, options.fits
    )
    stem = f"{study.folder.name}-svr"
    outcome.figures[result_set].append(
        findings.prediction(
            result_set,
            stem,
            study.target,
            y,
            predicted[best],
            "RMSE",
            table["rmse"][best],
            null_of_best,
        )
    )
    _save_model(study, result_set, replace(model, edges=numbers[model.edges]), row, outcome)


def _save_model(
    study: PredictionStudy,
    result_set: ResultSet,
    model: svr.SvrModel,
    row: dict[str, Any],
    outcome: PredictionOutputs,
) -> None:
    names, weights, places = (
        np.array(result_set.parcels.names),
        model.weights,
        result_set.typical("centroids_mm"),
    )
    arrays = {name: getattr(model, name) for name in ARRAYS}
    facts = (
        study.target,
        result_set.atlas,
        result_set.variant,
        study.kind,
        names.tolist(),
        model.kernel,
        model.intercept,
    )
    if study.kind == TANGENT:
        remove(model_file(study.folder, result_set))
        outcome.warnings.append("A model in tangent space is not saved for --apply.")
    else:
        write_model(model_file(study.folder, result_set), SavedModel(*facts, places, arrays))
    ends = np.array(np.triu_indices(len(names), 1))[:, model.edges]
    outcome.add("weights", row, node_a=names[ends[0]], node_b=names[ends[1]], weight=weights)
    positive, negative = (
        np.bincount(ends[:, flags].ravel(), minlength=len(names))
        for flags in (weights > 0, weights < 0)
    )
    outcome.add(
        "regions",
        row,
        node=names,
        network=result_set.parcels.networks,
        positive=positive,
        negative=negative,
    )
    caption = "the heaviest edges of the model that was fitted to everyone"
    outcome.figures[result_set].append(
        findings.edges(
            result_set, f"{study.folder.name}-svr", model.edges, weights, "Weight", caption
        )
    )


@dataclass(frozen=True, eq=False)
class _Permuting:
    """A task's work. Each process prepares the folds once, for all its tasks."""

    folder: str
    cells: list[svr.Hyperparameters]
    options: SvrOptions
    y: np.ndarray
    families: np.ndarray
    seed: int

    def __call__(self, indices: range, share: TaskResources) -> list[np.ndarray]:
        settings = self.options.min_tsnr or 0, self.options.select_once, self.options.fits
        with _preparing:
            validation = _prepared(self.folder, share, *settings)
        shuffles = (self.y[permutation(self.families, self.seed, index)] for index in indices)
        return [scores(y[:, None], validation.predict(y, self.cells).T)["rmse"] for y in shuffles]


@lru_cache(1)
def _prepared(
    folder: str, share: TaskResources, min_tsnr: float, select_once: bool, fits: str
) -> svr.CrossValidation:
    given = read_shared(folder)
    filters = EdgeFilters(given.get("fd"), given.get("tsnr"), min_tsnr, given["ends"])
    return svr.CrossValidation.of(
        share.backend, np.array(given["x"]), np.array(given["fold"]), filters, select_once, fits
    )


def _null(
    study: PredictionStudy,
    options: SvrOptions,
    cells: list[svr.Hyperparameters],
    **arrays: np.ndarray | None,
) -> np.ndarray:
    """Return the RMSE of permutations x cells."""
    if not (count := study.permutations):
        return np.empty((0, len(cells)))
    step = max(_PERMUTATIONS_A_TASK, count // 200)
    tasks = [range(start, min(start + step, count)) for start in range(0, count, step)]
    with study.shared(**arrays) as folder:
        work = _Permuting(folder, cells, options, study.y, study.families, study.seed)
        try:
            return np.concatenate(study.map_tasks(work, tasks))
        finally:
            _prepared.cache_clear()
