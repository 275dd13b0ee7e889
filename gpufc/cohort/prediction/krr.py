"""Kernel ridge regression with a Pearson kernel, and its nested cross-validation."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack, solve, solve_banded

from gpufc.backend import Array, Backend
from gpufc.cohort.permutations import less_covariates
from gpufc.cohort.prediction.folds import assign_folds, covariance_weights
from gpufc.cohort.rows import CohortMatrix
from gpufc.errors import InputError

PENALTIES = tuple(10 ** (step / 3) for step in range(-9, 7))
INNER_FOLDS = 5


def _centred(backend: Backend, x: Array) -> tuple[Array, np.ndarray]:
    """Return rows less their means, and the reciprocals of their norms; 0 for a constant one."""
    x = x - x[:, :1]  # leaves a constant row exactly 0, which its mean would not
    x -= x.mean(axis=1, keepdims=True)
    squares = backend.download(x[:, None] @ x[..., None]).ravel()
    return x, 1 / np.sqrt(np.where(squares > 0, squares, np.inf))


def pearson_kernel(a: CohortMatrix, b: CohortMatrix | None = None) -> np.ndarray:
    """Correlate each row of a with each of b, or of a. Nothing is learnt across people."""
    backend, tile_bytes = a.backend, min(2**28, a.backend.free_bytes() // 16)
    kernel, scales = np.empty((a.shape[0], (b or a).shape[0])), np.empty(a.shape[0])
    for rows, left in a.blocks(np.float64, tile_bytes):
        left, scales[rows] = _centred(backend, left)
        # One centred side is enough for a covariance, which spares the other side three passes.
        for columns, right in (b or a).blocks(np.float64, tile_bytes):
            diagonal = b is None and columns == rows
            kernel[rows, columns] = backend.download(left @ (left if diagonal else right).T)
            if b is None:
                kernel[columns, rows] = kernel[rows, columns].T
            if diagonal:
                break
    kernel *= scales[:, None]
    if b is not None:
        scales = np.concatenate([_centred(backend, x)[1] for _, x in b.blocks(np.float64)])
    kernel *= scales
    return kernel


def _tridiagonalise(matrix: np.ndarray, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the three bands of T and Q' columns, where matrix = Q T Q'. The matrix is spent.

    As with eigenvectors, adding a penalty changes T alone; this takes a third of their memory.
    """
    work = int(lapack.dsytrd_lwork(len(matrix), lower=True)[0])
    packed, diagonal, beside, scales, _ = lapack.dsytrd(matrix.T, True, work, overwrite_a=True)
    if len(beside):  # Q leaves the first row alone
        work = 64 * (columns.shape[1] + 65)
        columns[1:] = lapack.dormqr("L", "T", packed[1:, :-1], scales, columns[1:], work)[0]
    return np.array([np.r_[0, beside], diagonal, np.r_[beside, 0]]), columns


class TridiagonalSplit(NamedTuple):
    """One fold's targets, less what its covariates explain, and its kernel made tridiagonal."""

    observed: np.ndarray  # test people x targets
    bands: np.ndarray
    trained: np.ndarray  # the training targets, in the new basis
    crossing: np.ndarray  # the kernel from the test people to that basis

    @classmethod
    def of(
        cls,
        kernel: np.ndarray,
        y: np.ndarray,
        covariates: np.ndarray,
        train: np.ndarray,
        test: np.ndarray,
    ) -> "TridiagonalSplit":
        y = less_covariates(y, covariates, train)
        both = np.hstack([y[train], kernel[np.ix_(train, test)]])
        bands, both = _tridiagonalise(kernel[np.ix_(train, train)], both)
        return cls(y[test], bands, both[:, : y.shape[1]], both[:, y.shape[1] :].T)

    def predict(self, penalty: float, targets: np.ndarray | slice = slice(None)) -> np.ndarray:
        bands = self.bands + np.array([[0], [penalty], [0]])
        return self.crossing @ solve_banded(
            (1, 1), bands, self.trained[:, targets], check_finite=False
        )


def _parts(people: np.ndarray, fold: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    return ((people[fold != index], people[fold == index]) for index in range(fold.max() + 1))


def choose_penalty(
    kernel: np.ndarray,
    y: np.ndarray,
    covariates: np.ndarray,
    people: np.ndarray,
    fold: np.ndarray,
    penalties: Sequence[float],
) -> np.ndarray:
    """Return each target's penalty of the least squared error. One decomposition serves them all.

    Choosing by r, which ignores scale, would favour predictions that are shrunk to the mean.
    """
    errors = np.zeros((len(penalties), y.shape[1]))
    for train, test in _parts(people, fold):
        split = TridiagonalSplit.of(kernel, y, covariates, train, test)
        errors += [
            ((split.predict(penalty) - split.observed) ** 2).sum(axis=0) for penalty in penalties
        ]
    return np.array(penalties)[errors.argmin(axis=0)]


@dataclass(frozen=True, eq=False)
class Fold:
    """One outer fold. `inner` gives a fold to each person in `train`."""

    repeat: int
    train: np.ndarray
    test: np.ndarray
    inner: np.ndarray

    def run(
        self, kernel: np.ndarray, y: np.ndarray, covariates: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return test people x targets as observed and as predicted, and each target's penalty."""
        penalty = choose_penalty(kernel, y, covariates, self.train, self.inner, PENALTIES)
        split = TridiagonalSplit.of(kernel, y, covariates, self.train, self.test)
        predicted = np.empty_like(split.observed)
        for chosen in np.unique(penalty):
            predicted[:, penalty == chosen] = split.predict(chosen, penalty == chosen)
        return split.observed, predicted, penalty

    def weights_of_people(
        self, kernel: np.ndarray, y: np.ndarray, covariates: np.ndarray, penalty: float
    ) -> np.ndarray:
        """Return two rows for one target: the model's coefficients, and `covariance_weights`."""
        train, dual = np.isin(np.arange(len(y)), self.train), np.zeros(len(y))
        y, among = less_covariates(y, covariates, train), kernel[np.ix_(train, train)]
        among.flat[:: len(among) + 1] += penalty
        dual[train] = solve(among.T, y[train], overwrite_a=True, assume_a="pos")
        return np.array([dual, covariance_weights(y - penalty * dual, train)])


def weights_of_edges(matrix: CohortMatrix, of_people: np.ndarray) -> np.ndarray:
    """From `Fold.weights_of_people` to each edge's weight, and its Haufe weight.

    The first applies to a person's edges once they have a mean of 0 and a norm of 1.
    """
    backend, found = matrix.backend, matrix.backend.xp.zeros((2, matrix.shape[1]))
    for rows, block in matrix.blocks(np.float64):
        centred, scales = _centred(backend, block)
        found[0] += backend.upload(of_people[0, rows] * scales) @ centred
        found[1] += backend.upload(of_people[1, rows]) @ block
    return backend.download(found)


def nested_folds(
    families: np.ndarray,
    folds: int,
    repeats: int,
    seed: int,
    strata: np.ndarray | None = None,
    given: np.ndarray | None = None,
) -> list[Fold]:
    """Plan the outer folds, unless each person's is `given`, and the inner ones."""
    rng, plan = np.random.default_rng([seed, 0]), []
    for repeat in range(repeats):
        fold = assign_folds(families, folds, rng, strata) if given is None else given
        for train, test in _parts(np.arange(len(families)), fold):
            if len(test) >= 3 and len(train) < 3 * INNER_FOLDS:
                raise InputError(
                    f"{len(families)} people in {folds} folds leave {len(train)} to train on, and "
                    f"choosing the penalty needs {3 * INNER_FOLDS}. Give more people, or more "
                    "folds."
                )
            if len(test) < 3:
                raise InputError(
                    f"{len(families)} people in {folds} folds leave under 3 in a test set, too few "
                    "for a correlation. Give more people, or fewer folds."
                )
            plan.append(Fold(repeat, train, test, assign_folds(families[train], INNER_FOLDS, rng)))
    return plan
