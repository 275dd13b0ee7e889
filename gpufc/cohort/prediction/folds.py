"""Cross-validation folds, in which a family always stays together, and their scores."""

import numpy as np

from gpufc.errors import InputError


def assign_folds(
    families: np.ndarray,
    folds: int | None,
    rng: np.random.Generator,
    strata: np.ndarray | None = None,
) -> np.ndarray:
    """Return each person's fold. With `folds` None, each family is left out in turn.

    Each of the `strata` is dealt evenly over the folds, as far as the families allow.
    """
    _, first, family, sizes = np.unique(families, True, True, True)
    if folds is None and len(sizes) > 1:
        return family
    if folds is None or not 2 <= folds <= len(sizes):
        raise InputError(
            f"{len(sizes)} people or families cannot make {folds or 2} folds. Use from 2 to that "
            "many."
        )
    order, held, fold = rng.permutation(len(sizes)), np.zeros(folds, int), np.empty(len(sizes), int)
    stratum = np.zeros(len(sizes)) if strata is None else strata[first]
    for index in order[np.lexsort((stratum[order], -sizes[order]))]:
        fold[index] = held.argmin()
        held[fold[index]] += sizes[index]
    return fold[family]


def scores(observed: np.ndarray, predicted: np.ndarray) -> dict[str, np.ndarray]:
    """Return r, r2, rmse and mae along the first axis. A constant prediction has an r of NaN."""
    a, b = observed - observed.mean(axis=0), predicted - predicted.mean(axis=0)
    error, total = observed - predicted, (a * a).sum(axis=0)
    with np.errstate(invalid="ignore", divide="ignore"):
        return {
            "r": (a * b).sum(axis=0) / np.sqrt(total * (b * b).sum(axis=0)),
            "r2": 1 - (error**2).sum(axis=0) / total,
            "rmse": np.sqrt((error**2).mean(axis=0)),
            "mae": np.abs(error).mean(axis=0),
        }


def class_scores(observed: np.ndarray, decision: np.ndarray) -> dict[str, np.ndarray]:
    """Score decisions, of which those above 0 are for the class that is above 0.

    All is along the first axis, and NaN without both classes.
    """
    from scipy.stats import rankdata

    is_case = np.broadcast_to(observed > 0, decision.shape)
    cases, others = is_case.sum(axis=0), (~is_case).sum(axis=0)
    with np.errstate(invalid="ignore", divide="ignore"):
        above = (rankdata(decision, axis=0) * is_case).sum(axis=0) - cases * (cases + 1) / 2
        sensitivity = (is_case & (decision > 0)).sum(axis=0) / cases
        specificity = (~is_case & (decision <= 0)).sum(axis=0) / others
        return {
            "auc": above / (cases * others),
            "balanced_accuracy": (sensitivity + specificity) / 2,
            "sensitivity": sensitivity,
            "specificity": specificity,
        }


def covariance_weights(predicted: np.ndarray, train: np.ndarray) -> np.ndarray:
    """Return each person's weight in an edge's covariance with the training people's predictions.

    That covariance is the edge's Haufe weight (Haufe et al. 2014).
    """
    return np.where(train, predicted - predicted[train].mean(), 0) / (train.sum() - 1)


def corrected_gap(observed: np.ndarray, predicted: np.ndarray, training: np.ndarray) -> np.ndarray:
    """Return the gap less its line on the target (Beheshti et al. 2019).

    The line is that of `training`: observed, and then cross-validated, values.
    """
    slope, intercept = np.polyfit(training[0], training[1] - training[0], 1)
    return predicted - observed - (slope * observed + intercept)
