"""Cross-validation folds, in which a family always stays together, and their scores."""

import numpy as np

from gpufc.errors import InputError


def assign_folds(families: np.ndarray, folds: int | None, rng: np.random.Generator) -> np.ndarray:
    """Return each person's fold. With `folds` None, each family is left out in turn."""
    _, family, sizes = np.unique(families, return_inverse=True, return_counts=True)
    if folds is None and len(sizes) > 1:
        return family
    if folds is None or not 2 <= folds <= len(sizes):
        raise InputError(
            f"{len(sizes)} people or families cannot make {folds or 2} folds. Use from 2 to that "
            "many."
        )
    order, held, fold = rng.permutation(len(sizes)), np.zeros(folds, int), np.empty(len(sizes), int)
    for index in order[np.argsort(-sizes[order], kind="stable")]:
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
