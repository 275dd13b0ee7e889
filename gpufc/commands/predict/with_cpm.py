"""`gpufc predict --model cpm`."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from gpufc.cohort.permutations import p_of_first
from gpufc.cohort.prediction.cpm import Cpm
from gpufc.cohort.prediction.folds import scores
from gpufc.commands.common.sharing import map_tasks
from gpufc.commands.predict.features import Features, differ_by_fold
from gpufc.commands.predict.outputs import PredictionOutputs, identifying_columns
from gpufc.commands.predict.study import PredictionStudy, motion_warning
from gpufc.commands.predict.weights import EdgeWeights, add_weights
from gpufc.engine.compute.resources import TaskResources
from gpufc.report import findings
from gpufc.store.derivatives import Row
from gpufc.store.results.sets import ResultSet


def run_cpm(study: PredictionStudy, sets: Sequence[ResultSet], edge_p: float) -> PredictionOutputs:
    outcome = PredictionOutputs(fold=study.fold, settings={"edge_p": edge_p})
    for result_set in sets:
        _run_set(study, result_set, edge_p, outcome)
    return outcome


def _validated(
    study: PredictionStudy, result_set: ResultSet, edge_p: float, _: int, resources: TaskResources
) -> tuple[Cpm, np.ndarray, list[str]]:
    """Return what the folds gave, the numbers of the usable edges, and what is said of them."""
    features, covariates, y = (
        Features(study, result_set),
        study.covariates(result_set),
        study.target.y,
    )
    targets = study.with_shuffles(
        y, study.of_target(result_set), study.permutations, study.blocks_of_fold
    )
    if study.target.labels:  # the shuffles were centred
        targets = [np.sign(target) for target in targets]
    controls = np.reshape(study.controls(result_set, covariates), (-1, len(y)))
    cpm = Cpm(np.transpose(targets), controls.T, covariates, edge_p, bool(study.target.labels))
    tests = [study.fold == k for k in range(study.fold.max() + 1)]
    for some in [[test] for test in tests] if differ_by_fold(study) else [tests]:
        cpm.add_folds(resources.backend, features.array(~some[0]), some)
    return cpm, np.flatnonzero(features.columns), features.remarks


def _run_set(
    study: PredictionStudy, result_set: ResultSet, edge_p: float, outcome: PredictionOutputs
) -> None:
    work = partial(_validated, study, result_set, edge_p)
    [(cpm, numbers, remarks)] = map_tasks(work, [0], replace(study.compute, demand="float32"))
    outcome.warnings += remarks
    if empty := cpm.kept.count(0):
        outcome.warnings.append(
            f"{result_set.label}: in {empty} of {len(cpm.kept)} folds, no edge has a p under "
            f"{edge_p:g}, so those predict the same for everyone. Raise --edge-p."
        )
    table, score = study.target.scores(cpm.observed, cpm.predicted), study.target.main_score
    key = identifying_columns(result_set, "cpm")
    key |= {"kernel": None, "features": round(float(np.mean(cpm.kept)))}
    row: Row = key | {name: values[0] for name, values in table.items()}
    row["p"] = p_of_first(table[score])
    if len(control := scores(cpm.control_observed, cpm.control_predicted)["r"]):
        row |= {"motion_r": control[0], "motion_p": p_of_first(control)}
        outcome.warnings += motion_warning(study, result_set, row, control[0], row["motion_p"])
    outcome.scores.append(row)
    observed, predicted = cpm.observed[:, 0], cpm.predicted[:, 0]
    outcome.add("predictions", key, **study.predictions(observed, predicted))
    outcome.add("null", key, score=table[score][1:])
    outcome.add_held_out(study, key, observed, predicted)
    drawn = findings.Prediction(observed, predicted, score, row[score], table[score][1:])
    outcome.draw(study, result_set, "cpm", drawn)
    weights = EdgeWeights(numbers, cpm.covariances / len(cpm.kept), cpm.signs / len(cpm.kept))
    add_weights(study, result_set, key, weights, outcome)
