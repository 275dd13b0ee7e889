"""`gpufc predict --model svr`."""

import logging
import math
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from gpufc.backend import has_cuml
from gpufc.cohort.permutations import permutation_p
from gpufc.cohort.prediction.folds import scores
from gpufc.commands.common.sharing import batches, map_tasks, read_shared, shared_folder
from gpufc.commands.predict.features import Features, differ_by_fold
from gpufc.commands.predict.outputs import PredictionOutputs, identifying_columns, model_file
from gpufc.commands.predict.study import PredictionStudy, motion_warning
from gpufc.commands.predict.svr_tasks import (
    Observed,
    SvrNull,
    SvrOptions,
    SvrWork,
    edges_name,
    losses,
)
from gpufc.commands.predict.weights import EdgeWeights, add_weights
from gpufc.engine.compute.resources import ComputeOptions
from gpufc.errors import DeviceError, InputError, check_choice
from gpufc.report import findings
from gpufc.store.atomic import remove
from gpufc.store.derivatives import Row
from gpufc.store.models import ARRAYS, SavedModel, Training, write_model
from gpufc.store.results.sets import ResultSet

_TASKS = 100  # or as near as these limits allow
_PERMUTATIONS_A_TASK = 2, 32  # which share a pass over all edges
_MARKER_EDGES = 32
_INFLATED = "edges chosen on everyone, so inflated"


def run_svr(
    study: PredictionStudy, sets: Sequence[ResultSet], options: SvrOptions
) -> PredictionOutputs:
    outcome = PredictionOutputs(fold=study.fold)
    if options.solver.fits == "cuml":
        study = replace(study, compute=_for_cuml(study.compute))
    kernels, counts = (list(dict.fromkeys(values)) for values in zip(*options.cells, strict=True))
    outcome.settings = {"kernel": kernels, "features": counts}
    if options.select_once:
        outcome.warnings.append(
            "Edges were chosen once, on everyone. The test people have then shaped the model, so "
            "the scores are inflated: pure noise can give r = 0.9. Do not report them as accuracy."
        )
    for result_set in sets:
        _run_set(study, result_set, options, outcome)
    return outcome


def _for_cuml(compute: ComputeOptions) -> ComputeOptions:
    """cuML's fits take turns on a GPU, so more processes there would only wait."""
    if not (compute.scheduler or has_cuml()):
        raise DeviceError(
            "cuML is not installed. On Linux, install gpufc[cuda12] or gpufc[cuda13]; or pass "
            "--fits sklearn."
        )
    if compute.device == "cpu":
        logging.getLogger("gpufc").warning("--fits cuml needs a GPU, so --device cpu is not used.")
    return replace(compute, device="cuda", uses_cuml=True, needs_cores=False)


def _sized(
    study: PredictionStudy, options: SvrOptions, x: np.ndarray, folds: int
) -> ComputeOptions:
    """Add what a GPU would hold, and compute: the edges, one fold's own, and each fold's scales."""
    people, edges = x.shape
    chosen = sum({min(cell.features, edges) for cell in options.cells})
    flop = 2 * (1 + study.permutations) * folds * people**2 * chosen
    return replace(
        study.compute,
        kept_bytes=x.nbytes * (1 + differ_by_fold(study)) + 4 * folds * edges,
        gpu_flop=math.inf if study.compute.uses_cuml else flop,
    )


def _save_edges(
    study: PredictionStudy,
    result_set: ResultSet,
    options: SvrOptions,
    folder: Path,
    warnings: list[str],
) -> np.ndarray:
    """Save the networks' usable edges x people, as everyone teaches; and return their numbers.

    Where they differ by fold, each fold's are saved too. Only one such matrix is held at a time.
    """
    networks = result_set.parcels.networks
    for name in options.networks:
        check_choice("network", name, filter(None, dict.fromkeys(networks)))
    features, ends = Features(study, result_set), np.array(np.triu_indices(len(networks), 1))
    warnings += features.remarks
    first, second = np.isin(networks, options.networks or networks)[ends[:, features.columns]]
    kept = first & second
    if not kept.any():
        raise InputError(f"Those networks have no usable edge in {result_set.label}. Name others.")
    for k in [*range(study.fold.max() + 1), -1] if differ_by_fold(study) else [-1]:
        np.save(folder / f"{edges_name(k)}.npy", features.array(study.fold != k, kept).T)
    return np.flatnonzero(features.columns)[kept]


def _filters(
    study: PredictionStudy, result_set: ResultSet, options: SvrOptions
) -> dict[str, np.ndarray]:
    arrays = {}
    if options.drop_motion_edges:
        arrays["fd"] = study.cohort.motion(result_set, study.fd_column)
        if np.isnan(arrays["fd"]).any():
            raise InputError(
                "--drop-motion-edges needs mean FD, which some runs lack. Give --fd-column."
            )
    if options.min_tsnr is not None:
        of_people = (result_set.people[subject] for subject in study.cohort.subjects)
        arrays["tsnr"] = np.nan_to_num(
            [result_set.mean(own, "tsnr") for own in of_people], nan=0, posinf=np.inf
        )
    return arrays


def _run_set(
    study: PredictionStudy,
    result_set: ResultSet,
    options: SvrOptions,
    outcome: PredictionOutputs,
) -> None:
    arrays: dict[str, Any] = {"fold": study.fold, "covariates": study.of_target(result_set)}
    arrays |= _filters(study, result_set, options) | {"control": study.control(result_set)}
    tasks = batches(
        study.permutations, int(np.clip(study.permutations // _TASKS, *_PERMUTATIONS_A_TASK))
    )
    with shared_folder(study.folder, **arrays) as folder:
        numbers = _save_edges(study, result_set, options, folder, outcome.warnings)
        ends = np.array(np.triu_indices(len(result_set.parcels.names), 1))[:, numbers]
        np.save(folder / "ends.npy", ends)
        x = read_shared(folder)[edges_name(-1)].T
        work = SvrWork(folder, study, options, findings.Nodes.of(result_set))
        compute = _sized(study, options, x, int(study.fold.max()) + 1)
        found, *parts = map_tasks(work, [None, *tasks], compute)
        assert isinstance(found, Observed)
        _save_model(study, result_set, found, x, numbers, options.select_once, outcome)
        del x  # which maps a file in that folder
    nulls = [part for part in parts if isinstance(part, SvrNull)]
    null = np.reshape([row for part in nulls for row in part.losses], (-1, len(found.cells)))
    if found.cells != options.cells:
        outcome.warnings.append(
            f"{result_set.label} has only {found.cells[-1].features} edges to choose from."
        )
    rows = _score_rows(study, result_set, options, found, null)
    outcome.scores += rows
    if found.control is not None:
        control = scores(arrays["control"], found.control)
        p = permutation_p(
            np.array([rmse for part in nulls for rmse in part.control]) <= control["rmse"]
        )
        named = (
            identifying_columns(result_set, "svr-motion-control")
            | found.cells[found.best]._asdict()
        )
        outcome.scores.append(named | control | {"p": p, "chosen": False})
        outcome.warnings += motion_warning(
            study, result_set, rows[found.best], float(control["r"]), p
        )
    key = identifying_columns(result_set, "svr") | found.cells[found.best]._asdict()
    predicted, best_of_null = found.predicted[found.best], np.abs(null.min(axis=1))
    outcome.add("predictions", key, **study.predictions(found.adjusted, predicted))
    outcome.add("null", key, score=best_of_null)
    outcome.add_held_out(study, key, found.adjusted, predicted)
    score = "auc" if study.target.labels else "rmse"
    drawn = findings.Prediction(
        found.adjusted, predicted, score, rows[found.best][score], best_of_null
    )
    outcome.draw(study, result_set, "svr", drawn, _INFLATED * options.select_once)
    outcome.figures[result_set].append(found.figure)
    weights = EdgeWeights(numbers, found.haufe, found.model.weights, found.model.edges)
    add_weights(study, result_set, key, weights, outcome)
    _tabulate_regions(result_set, ends[:, found.model.edges], found.model.weights, key, outcome)


def _score_rows(
    study: PredictionStudy,
    result_set: ResultSet,
    options: SvrOptions,
    found: Observed,
    null: np.ndarray,
) -> list[Row]:
    """Each p sets its cell against each permutation's best, so it allows for the choice."""
    table = study.target.scores(found.adjusted[:, None], found.predicted.T)
    rows = []
    for index, loss in enumerate(losses(study, found.adjusted, found.predicted)):
        row = identifying_columns(result_set, "svr") | found.cells[index]._asdict()
        row |= {name: values[index] for name, values in table.items()}
        row |= {"p": permutation_p(null.min(axis=1) <= loss), "chosen": index == found.best}
        if options.permute_all:
            row |= {"p_corrected": row["p"], "p_uncorrected": permutation_p(null[:, index] <= loss)}
        rows.append(row | ({"select_once": _INFLATED} if options.select_once else {}))
    return rows


def _save_model(
    study: PredictionStudy,
    result_set: ResultSet,
    found: Observed,
    x: np.ndarray,
    numbers: np.ndarray,
    select_once: bool,
    outcome: PredictionOutputs,
) -> None:
    path, target = model_file(study.folder, result_set), study.target
    if differ_by_fold(study) or study.covariate:
        remove(path)
        outcome.warnings.append(
            "A model with covariates, ComBat or tangent space is not saved for --apply."
        )
        return
    markers = slice(None, None, len(numbers) // _MARKER_EDGES + 1)
    values = np.array([target.y, found.predicted[found.best]])
    typical = x[:, found.model.edges].mean(axis=0)
    training = Training(
        np.array(study.cohort.subjects), values, numbers[markers], x[:, markers], typical
    )
    model = replace(found.model, edges=numbers[found.model.edges])
    facts = (
        target.name,
        result_set.atlas,
        result_set.variant,
        study.kind,
        list(result_set.parcels.names),
    )
    arrays = result_set.typical("centroids_mm"), {name: getattr(model, name) for name in ARRAYS}
    write_model(
        path,
        SavedModel(
            *facts,
            model.kernel,
            model.intercept,
            *arrays,
            model.width,
            target.labels,
            training,
            select_once,
        ),
    )
    outcome.files[result_set].append(path)


def _tabulate_regions(
    result_set: ResultSet,
    ends: np.ndarray,
    weights: np.ndarray,
    key: Row,
    outcome: PredictionOutputs,
) -> None:
    names, networks = np.array(result_set.parcels.names), result_set.parcels.networks
    positive, negative = (
        np.bincount(ends[:, flags].ravel(), minlength=len(names))
        for flags in (weights > 0, weights < 0)
    )
    outcome.add("regions", key, node=names, network=networks, positive=positive, negative=negative)
