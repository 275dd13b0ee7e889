"""`gpufc predict --model krr`."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from gpufc.backend import get_backend, machine
from gpufc.cohort.inference.contrasts import paired_tests
from gpufc.cohort.permutations import p_of_first
from gpufc.cohort.prediction import krr
from gpufc.cohort.prediction.folds import class_scores, scores
from gpufc.commands.common.sharing import map_tasks, read_shared, shared_folder
from gpufc.commands.predict.features import Features, differ_by_fold
from gpufc.commands.predict.outputs import PredictionOutputs, identifying_columns
from gpufc.commands.predict.study import PredictionStudy, motion_warning
from gpufc.commands.predict.weights import EdgeWeights, add_weights
from gpufc.engine.compute.resources import (
    COORDINATOR_BYTES,
    PROCESS_BYTES,
    ComputeOptions,
    TaskResources,
)
from gpufc.errors import InputError
from gpufc.report import findings
from gpufc.report.page import Table
from gpufc.store.derivatives import Row
from gpufc.store.results.sets import ResultSet

_PROCESSES_FROM = 1000  # people; SciPy's LAPACK holds the GIL, so threads would only take turns


class _FoldResult(NamedTuple):
    scores: dict[str, np.ndarray]  # of the target, then of each permutation
    control: np.ndarray  # r for mean FD, and then for its permutations; or nothing
    pairs: np.ndarray  # the test people's adjusted and predicted targets
    penalty: float
    weights: np.ndarray  # two rows: of the people, or of the edges where those differ by fold


@dataclass(frozen=True, eq=False)
class _Folds:
    """Scores the folds of a plan. Its folder has `y`, the `covariates`, and any one `kernel`."""

    folder: Path
    plan: list[krr.Fold]
    targets: int  # the first columns of y; the others are the control's
    classifies: bool

    def __call__(self, index: int, _: TaskResources) -> _FoldResult:
        return self.scored(self.plan[index], **read_shared(self.folder))

    def scored(
        self, fold: krr.Fold, kernel: np.ndarray, y: np.ndarray, covariates: np.ndarray
    ) -> _FoldResult:
        observed, predicted, penalty = fold.run(kernel, y, covariates)
        own, rest = np.s_[:, : self.targets], np.s_[:, self.targets :]
        observed[own] = y[fold.test][own] if self.classifies else observed[own]
        found = (class_scores if self.classifies else scores)(observed[own], predicted[own])
        pairs = np.array([observed[:, 0], predicted[:, 0]])
        control = scores(observed[rest], predicted[rest])["r"]
        weights = fold.weights_of_people(kernel, y[:, 0], covariates, penalty[0])
        return _FoldResult(found, control, pairs, penalty[0], weights)


def run_krr(study: PredictionStudy, sets: Sequence[ResultSet], repeats: int) -> PredictionOutputs:
    names, given = study.held_out or ([], None)
    folds, score = len(names) or study.folds, study.target.main_score
    assert folds
    plan = krr.nested_folds(study.families, folds, repeats, study.seed, study.strata, given)
    outcome = PredictionOutputs(settings={"folds": folds, "repeats": repeats})
    of_folds = [_run_set(study, result_set, plan, score, outcome) for result_set in sets]
    repeated = f", repeated {repeats} times" * (repeats > 1)
    said = (
        f"Scores are means over {folds} folds{repeated}; a figure's are of all its people at once."
    )
    if _is_pooled(study):
        said = (
            f"r is the mean within each held-out {study.fold_by}. r_pooled, r2, rmse and mae are "
            "of all the people at once, as the figure's scores are."
        )
    outcome.blocks.append(said)
    scored = np.transpose(of_folds)[np.isfinite(of_folds).all(axis=0)]
    tests = paired_tests(scored, [result_set.label for result_set in sets], 1 / (folds - 1))
    outcome.tables["pairs"] = [{"model": "krr"} | row for row in tests]
    shown = (
        "atlas",
        "variant",
        score,
        *(("balanced_accuracy",) if study.target.labels else ("r2", "rmse")),
        "p",
    )
    ranked = [
        {name: row[name] for name in shown}
        for row in sorted(outcome.scores, key=lambda row: -np.nan_to_num(row[score], nan=-2))
    ]
    if tests:
        outcome.comparison = [
            f"{ranked[0]['atlas']} {ranked[0]['variant']} predicts {study.target.name} best.",
            Table(f"Kernel ridge scores, best first ({study.folder.name}/scores.tsv)", ranked),
            Table(f"Variants compared on {score}, by Nadeau and Bengio's corrected t-test", tests),
        ]
    return outcome


def _mean_over_folds(values: Sequence[np.ndarray]) -> np.ndarray:
    """A fold of one class has no AUC."""
    return np.ma.masked_invalid(values).mean(axis=0).filled(np.nan)


def _is_pooled(study: PredictionStudy) -> bool:
    """A site may span little of the target, and its own R² then says nothing of the model."""
    return bool(study.fold_by) and not study.target.labels


def _run_set(
    study: PredictionStudy,
    result_set: ResultSet,
    plan: list[krr.Fold],
    score: str,
    outcome: PredictionOutputs,
) -> np.ndarray:
    """Add a set's rows and its figure. Return each fold's score."""
    y, covariates = study.target.y, study.of_target(result_set)
    columns = study.with_shuffles(y, covariates, study.permutations, study.sites)
    columns += study.controls(result_set, covariates)
    with shared_folder(study.folder, y=np.transpose(columns), covariates=covariates) as folder:
        folds = _Folds(folder, plan, 1 + study.permutations, bool(study.target.labels))
        [(numbers, remarks, results)] = map_tasks(
            partial(_kernels, study, result_set, folds), [0], study.compute
        )
        results = results or map_tasks(folds, range(len(plan)), _for_folds(study))
    outcome.warnings += remarks
    table = {
        name: _mean_over_folds([r.scores[name] for r in results]) for name in results[0].scores
    }
    observed, null = table[score][0], table[score][1:]
    if study.target.labels and np.isnan(observed):
        raise InputError(
            f"No fold has both labels of '{study.target.name}', so there is no AUC. Use other "
            "folds."
        )
    if study.target.labels and (unscored := sum(np.isnan(r.scores[score][0]) for r in results)):
        outcome.warnings.append(
            f"{result_set.label}: {unscored} of {len(plan)} folds have only one class, and are "
            "not in the mean AUC. See folds.tsv."
        )
    key = identifying_columns(result_set, "krr") | {"kernel": "pearson", "features": len(numbers)}
    row: Row = key | {name: values[0] for name, values in table.items()}
    row["p"] = p_of_first(table[score])
    if len(control := _mean_over_folds([result.control for result in results])):
        row |= {"motion_r": control[0], "motion_p": p_of_first(control)}
        outcome.warnings += motion_warning(study, result_set, row, row["motion_r"], row["motion_p"])
    outcome.scores.append(row)
    of_folds = {
        "repeat": [fold.repeat for fold in plan],
        score: [r.scores[score][0] for r in results],
    }
    of_folds |= {"held_out": study.held_out[0]} if study.held_out else {}
    outcome.add("folds", key, **of_folds, penalty=[result.penalty for result in results])
    pairs = np.zeros((2, len(y)))
    for fold, result in zip(plan, results, strict=True):
        pairs[:, fold.test] += result.pairs / (plan[-1].repeat + 1)
    if not (study.target.labels or covariates.size):  # each fold took off only its training mean
        pairs += y - pairs[0]
    if _is_pooled(study):
        pooled = scores(*pairs)
        row |= {"r_pooled": pooled.pop("r"), **pooled}
    outcome.add("predictions", key, **study.predictions(*pairs))
    outcome.add("null", key, score=null)
    outcome.draw(
        study, result_set, "krr", findings.Prediction(pairs[0], pairs[1], score, observed, null)
    )
    weights = np.mean([result.weights for result in results], axis=0)
    if not differ_by_fold(study):
        weights = krr.weights_of_edges(
            Features(study, result_set).matrix(get_backend("cpu")), weights
        )
    add_weights(study, result_set, key, EdgeWeights(numbers, weights[1], weights[0]), outcome)
    return np.array(of_folds[score])


def _kernels(
    study: PredictionStudy, result_set: ResultSet, folds: _Folds, _: int, resources: TaskResources
) -> tuple[np.ndarray, list[str], list[_FoldResult]]:
    """Share the one kernel; or, where each fold has its own, score the folds in turn.

    Return the numbers of the edges, what is to be said of them, and any results.
    """
    features, results = Features(study, result_set), []
    if (edges := int(features.columns.sum())) < 3:
        raise InputError(
            f"Only {edges} edges of {result_set.label} are defined for most people. Check the "
            "coverage."
        )
    if not differ_by_fold(study):
        np.save(folds.folder / "kernel.npy", krr.pearson_kernel(features.matrix(resources.backend)))
    for fold in folds.plan if differ_by_fold(study) else ():
        train = np.isin(np.arange(len(study.target.y)), fold.train)
        kernel = krr.pearson_kernel(matrix := features.matrix(resources.backend, train))
        with threadpool_limits(1 if len(kernel) < _PROCESSES_FROM else None):  # or they only wait
            found = folds.scored(fold, kernel, **read_shared(folds.folder))
        results.append(found._replace(weights=krr.weights_of_edges(matrix, found.weights)))
        del kernel, matrix  # before the next fold's are made
    return np.flatnonzero(features.columns), features.remarks, results


def _for_folds(study: PredictionStudy) -> ComputeOptions:
    """Folds run on the host. Large ones get a process each, as many as memory holds."""
    compute, matrix = replace(study.compute, device="cpu"), 8 * len(study.target.y) ** 2
    if len(study.target.y) >= _PROCESSES_FROM and not compute.scheduler:
        memory = (compute.memory_bytes or machine.memory_bytes()) - matrix - COORDINATOR_BYTES
        fitting = max(memory // (2 * matrix + PROCESS_BYTES), 1)
        compute = replace(compute, workers=min(compute.workers or machine.cores(), fitting))
    return compute
