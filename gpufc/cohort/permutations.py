"""Permutations, in which a family always stays together, and their p-values."""

import numpy as np


def permutation(
    families: np.ndarray, seed: int, index: int, blocks: np.ndarray | None = None
) -> np.ndarray:
    """Return a shuffle that depends on its seed and index alone.

    Families change places with others of their size, and their members are shuffled within. With
    `blocks`, a number for each person, no one leaves theirs.
    """
    rng = np.random.default_rng([seed, 1, index])
    _, family, sizes = np.unique(families, return_inverse=True, return_counts=True)
    if blocks is not None:  # a family that lies in two blocks counts as two
        parts = blocks * len(sizes) + family
        _, family, sizes = np.unique(parts, return_inverse=True, return_counts=True)
    kinds = sizes[family] + (0 if blocks is None else blocks * (len(family) + 1))
    places = np.lexsort((family, kinds))
    sources = np.lexsort((rng.random(len(family)), rng.permutation(len(sizes))[family], kinds))
    return sources[np.argsort(places)]


def sign_flips(blocks: np.ndarray, seed: int, index: int) -> np.ndarray:
    """Return 1 or -1 for each row, the same within each block."""
    return np.random.default_rng([seed, 2, index]).choice([-1, 1], blocks.max() + 1)[blocks]


def numbered(*columns: np.ndarray) -> np.ndarray:
    """Return, from 0 up, a number for each combination of some columns' values."""
    codes = [np.unique(values, return_inverse=True)[1] for values in columns]
    return np.unique(np.transpose(codes), axis=0, return_inverse=True)[1].ravel()


def less_covariates(
    y: np.ndarray, covariates: np.ndarray, train: np.ndarray | slice = slice(None)
) -> np.ndarray:
    """Return everyone's rows of y, less their fit to an intercept and covariates in some people."""
    design = np.column_stack([np.ones(len(y)), covariates - covariates[train].mean(axis=0)])
    return y - design @ (np.linalg.pinv(design[train]) @ y[train])


def permutation_p(as_extreme: np.ndarray) -> float:
    """Return p from a flag for each permutation; NaN without any."""
    return float((1 + as_extreme.sum()) / (1 + len(as_extreme))) if len(as_extreme) else np.nan
