"""Permutations, in which a family always stays together, and their p-values."""

import numpy as np


def permutation(families: np.ndarray, seed: int, index: int) -> np.ndarray:
    """Return a shuffle that depends on its seed and index alone.

    Families change places with others of their size, and their members are shuffled within.
    """
    rng = np.random.default_rng([seed, 1, index])
    _, family, sizes = np.unique(families, return_inverse=True, return_counts=True)
    places = np.lexsort((family, sizes[family]))
    sources = np.lexsort(
        (rng.random(len(family)), rng.permutation(len(sizes))[family], sizes[family])
    )
    return sources[np.argsort(places)]


def residual_permutations(
    y: np.ndarray, covariates: np.ndarray, families: np.ndarray, seed: int, n_permutations: int
) -> list[np.ndarray] | None:
    """Return shuffles of what the covariates leave of y (Freedman and Lane 1983), if anything."""
    design = np.column_stack([np.ones(len(covariates)), covariates])
    residuals = y - design @ np.linalg.lstsq(design, y)[0]
    if residuals.std() < 1e-9 * y.std():
        return None
    return [residuals[permutation(families, seed, index)] for index in range(n_permutations)]


def permutation_p(as_extreme: np.ndarray) -> float:
    """Return p from a flag for each permutation; NaN without any."""
    return float((1 + as_extreme.sum()) / (1 + len(as_extreme))) if len(as_extreme) else np.nan
