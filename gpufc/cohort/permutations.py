"""Permutations, in which a family always stays together, and their p-values."""

import numpy as np


def _generator(*words: int) -> np.random.Generator:
    """Return ``default_rng(words)``. An array seeds sooner, and seeding is half the time."""
    entropy = np.array(words, np.uint32) if max(words) < 2**32 else words
    return np.random.Generator(np.random.PCG64(entropy))


class Shuffler:
    """Makes shuffles that depend on their seed and index alone.

    Families change places with others of their size, and their members are shuffled within. With
    `blocks`, a number for each person, no one leaves theirs.
    """

    def __init__(self, families: np.ndarray, blocks: np.ndarray | None = None) -> None:
        _, family, sizes = np.unique(families, return_inverse=True, return_counts=True)
        if blocks is not None:  # a family that lies in two blocks counts as two
            parts = blocks * len(sizes) + family
            _, family, sizes = np.unique(parts, return_inverse=True, return_counts=True)
        kinds = sizes[family] + (0 if blocks is None else blocks * (len(family) + 1))
        self._family, self._families = family, len(sizes)
        self._kind_starts = kinds * len(sizes)
        self._places = np.argsort(np.lexsort((family, kinds)))

    def __call__(self, seed: int, index: int) -> np.ndarray:
        rng = _generator(seed, 1, index)
        within_family = rng.random(len(self._family))
        keys = self._kind_starts + rng.permutation(self._families)[self._family]
        has_relatives = self._families < len(self._family)
        sources = np.lexsort((within_family, keys)) if has_relatives else np.argsort(keys)
        return sources[self._places]


def permutation(
    families: np.ndarray, seed: int, index: int, blocks: np.ndarray | None = None
) -> np.ndarray:
    """Return one shuffle of a `Shuffler`."""
    return Shuffler(families, blocks)(seed, index)


def sign_flips(blocks: np.ndarray, seed: int, index: int) -> np.ndarray:
    """Return 1 or -1 for each row, the same within each block."""
    return _generator(seed, 2, index).choice([-1, 1], blocks.max() + 1)[blocks]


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


def p_of_first(scores: np.ndarray) -> float:
    """Set the first score against the others. A permutation that has none counts against it."""
    return permutation_p(~(scores[1:] < scores[0])) if np.isfinite(scores[0]) else np.nan


def permutation_p(as_extreme: np.ndarray) -> float:
    """Return p from a flag for each permutation; NaN without any."""
    return float((1 + as_extreme.sum()) / (1 + len(as_extreme))) if len(as_extreme) else np.nan
