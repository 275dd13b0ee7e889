"""Errors that come from each cluster's own residuals, and their wild bootstrap.

The estimator is CR2, with Satterthwaite's degrees of freedom (Bell and McCaffrey 2002); for several
regressors, the test is the approximate Hotelling T² (Pustejovsky and Tipton 2018). Both corrections
depend on the design alone, so each pattern of gaps needs them once.

With r what the nuisance leaves, Q the design's basis and W the corrected tested columns, a cluster
has a = W'r and B = W'Q. Once its sign is s and the coefficients are b, its score is s a - B b. The
sum of the scores' squares is then sum(a²) - 2 b' sum(s a B) + b' sum(B'B) b. Its middle sum is a
product of the flipped basis with a W, just as b is one with r. So each value has a *plane* for r,
and one for each pair of tested regressors, and the bootstrap is a matrix product with each plane.
"""

from collections.abc import Iterator
from functools import lru_cache
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np

from gpufc.backend import Array, Backend
from gpufc.backend.interface import LEAST_UNEXPLAINED, Sparse
from gpufc.cohort.inference.dependence import membership
from gpufc.cohort.inference.linear import ColumnFits

_WHOLLY_FITTED = 1 - 1e-9  # a leverage at which a cluster has no residual
_KEPT_BYTES = 2**27  # of the patterns' corrections


def _pairs(tested: int) -> Iterator[tuple[int, int]]:
    return combinations_with_replacement(range(tested), 2)


def count_planes(tested: int) -> int:
    return 1 + tested * (tested + 1) // 2


class SandwichTile(NamedTuple):
    """Some values on the device. Arrays with one row of values hold for all of them."""

    planes: Array  # planes x rows x values
    whiteners: Array | None  # values x rank x rank; None where no one lacks any
    spreads: Array  # values x pairs x rank x rank: sum(B'B)
    scales: Array  # values x 1, from the Wald statistic to F


def sandwich_statistics(
    backend: Backend, tile: SandwichTile, flipped: Array, tested: int
) -> tuple[Array, Array]:
    """Return values x shuffles of t, or the root of F; and the first regressor's variance.

    `flipped` is the design's basis under each shuffle's signs, as rows x (rank x shuffles).
    """
    xp, residuals, rank = backend.xp, tile.planes[0], tile.spreads.shape[-1]

    def product(plane: Array) -> Array:
        return (plane.T @ flipped).reshape(plane.shape[1], rank, -1)

    along = coefficients = product(residuals)
    if tile.whiteners is not None:
        along = tile.whiteners @ along
        coefficients = tile.whiteners.transpose(0, 2, 1) @ along
    variances, floors = {}, {}
    for number, pair in enumerate(_pairs(tested)):
        plane = tile.planes[1 + number]
        unfitted = 0.5 * (plane * residuals).sum(axis=0)[:, None]
        change = tile.spreads[:, number] @ coefficients
        change -= product(plane)
        change *= coefficients
        variances[pair] = unfitted + change.sum(axis=1)
        floors[pair] = LEAST_UNEXPLAINED * unfitted + 1e-30
    # Gaussian elimination, on every value and shuffle at once.
    effects, wald = [along[:, rank - tested + j] for j in range(tested)], 0
    for j in range(tested):
        variances[j, j] = pivot = xp.maximum(variances[j, j], floors[j, j])
        wald = wald + effects[j] * effects[j] / pivot
        for later in range(j + 1, tested):
            factor = variances[j, later] / pivot
            effects[later] = effects[later] - factor * effects[j]
            for last in range(later, tested):
                variances[later, last] = variances[later, last] - factor * variances[j, last]
    sizes = xp.sqrt(wald * tile.scales)
    return xp.copysign(sizes, effects[0]) if tested == 1 else sizes, variances[0, 0]


def wald_scales(df_tested: np.ndarray, df_error: np.ndarray) -> np.ndarray:
    return (df_error / (df_error + df_tested - 1) / df_tested)[:, None]


class Correction(NamedTuple):
    """What the sandwich needs of the design, among the rows of one pattern."""

    weights: np.ndarray  # tested x rows: W, with 0 in the gaps
    spreads: np.ndarray  # pairs x rank x rank
    df_error: float  # NaN if the clusters cannot give an error


class SandwichFit(NamedTuple):
    """Of some values. The coefficients are those of least squares."""

    statistics: np.ndarray  # t, or the root of F; NaN where there is no test
    df_error: np.ndarray
    errors: np.ndarray  # of the last whitened regressor's coefficient, if it alone is tested
    planes: np.ndarray | None


class Sandwich:
    def __init__(self, fits: ColumnFits, clusters: np.ndarray) -> None:
        self._fits, self._clusters, self._members = fits, clusters, membership(clusters)
        self._basis, self._tested = fits.design.factors[0], fits.design.tested.shape[1]
        starts, sizes = self._members.indptr[:-1], np.bincount(clusters)
        self._rows_by_size = [  # each is clusters x their rows
            self._members.indices[starts[sizes == size, None] + np.arange(size)]
            for size in np.unique(sizes)
        ]
        rows, rank = self._basis.shape
        each_bytes = 8 * (self._tested * rows + count_planes(self._tested) * rank**2)
        self.correction = lru_cache(_KEPT_BYTES // each_bytes + 1)(self._correction)

    def _correction(self, pattern: int) -> Correction:
        whitener, k = self._fits.whiteners[pattern], self._tested
        present = 1 - self._fits.gaps.absent(slice(pattern, pattern + 1)).T
        own = (self._basis * present) @ whitener.T
        weights = np.empty((len(own), k))
        for rows in self._rows_by_size:
            weights[rows] = _inflated(own[rows], k)
        weights *= present
        # B in the basis of all rows, and in that of this pattern: clusters x tested x rank.
        crossed = np.stack([self._members @ (w[:, None] * self._basis) for w in weights.T], axis=1)
        squares = self._members @ (weights[:, :, None] * weights[:, None]).reshape(len(own), -1)
        is_fitted = whitener.diagonal()[-k:] > 0
        df = _degrees_of_freedom(
            squares.reshape(-1, k, k)[:, is_fitted][:, :, is_fitted],
            crossed[:, is_fitted] @ whitener.T,
        )
        spreads = [crossed[:, j].T @ crossed[:, other] for j, other in _pairs(k)]
        return Correction(weights.T.copy(), np.array(spreads), df)

    def fit(
        self, backend: Backend, residuals: np.ndarray, patterns: np.ndarray, with_planes: bool
    ) -> SandwichFit:
        """Take rows x values of `unit_residuals`, and the values' patterns."""
        xp, k = backend.xp, self._tested
        used, places = np.unique(patterns, return_inverse=True)
        corrections = [self.correction(int(pattern)) for pattern in used]
        weights, spreads, df = (np.array(part) for part in zip(*corrections, strict=True))
        whiteners, df = self._fits.whiteners[used], df[places]
        df_tested = np.count_nonzero(whiteners.diagonal(axis1=1, axis2=2)[:, -k:], axis=1)[places]

        def of_values(x: np.ndarray) -> Array:
            return backend.upload(x)[backend.upload(places)] if len(used) > 1 else backend.upload(x)

        planes = xp.empty((count_planes(k), *residuals.shape[::-1]))
        planes[0] = backend.upload(residuals).T
        w, members = of_values(weights), Sparse.upload(backend, self._members)
        sums = [backend.weighted_sums(planes[0] * w[:, j], members, np.float64) for j in range(k)]
        a = [xp.take(each, backend.upload(self._clusters), axis=1) for each in sums]
        for number, (j, other) in enumerate(_pairs(k), 1):
            planes[number] = a[j] * w[:, other] + a[other] * w[:, j]
        tile = SandwichTile(
            planes.transpose(0, 2, 1),
            of_values(whiteners) if used.any() else None,
            of_values(spreads),
            backend.upload(wald_scales(df_tested, df)),
        )
        found = sandwich_statistics(backend, tile, backend.upload(self._basis), k)
        statistics, variances = (backend.download(part)[:, 0] for part in found)
        kept = backend.download(tile.planes.astype(np.float32)) if with_planes else None
        return SandwichFit(statistics, df, np.sqrt(variances), kept)


def _inflated(rows: np.ndarray, tested: int) -> np.ndarray:
    """Return the tested columns of (I - Q Q')^(-1/2) Q, for clusters x rows x rank of Q."""
    is_tall = rows.shape[1] > rows.shape[2]  # then Q (I - Q'Q)^(-1/2) is the same, and smaller
    gram = rows.swapaxes(1, 2) @ rows if is_tall else rows @ rows.swapaxes(1, 2)
    leverages, vectors = np.linalg.eigh(gram)
    gains = np.where(leverages < _WHOLLY_FITTED, 1 - leverages, np.inf) ** -0.5
    root = (vectors * gains[:, None]) @ vectors.swapaxes(1, 2)
    return rows @ root[:, :, -tested:] if is_tall else root @ rows[:, :, -tested:]


def _degrees_of_freedom(squares: np.ndarray, crossed: np.ndarray) -> float:
    """Take each cluster's W'W and B. Match a Wishart to the sandwich, as it is for white noise.

    The scores of clusters g and h then have the covariance W'W [g = h] - B_g B_h'.
    """
    tested, rank = crossed.shape[1:]
    fitted = crossed @ crossed.swapaxes(1, 2)
    # Less than the identity means that one cluster alone decides a coefficient.
    if not tested or not np.allclose((squares - fitted).sum(axis=0), np.eye(tested), 0, 1e-5):
        return np.nan

    def moment(blocks: np.ndarray) -> float:
        return (blocks * blocks).sum() + np.square(blocks.trace(axis1=1, axis2=2)).sum()

    flat = crossed.reshape(len(crossed), -1)
    sums = (flat.T @ flat).reshape(tested, rank, tested, rank)
    of_all_pairs = (sums * sums.transpose(0, 3, 2, 1)).sum() + (sums * sums).sum()
    variance = of_all_pairs - moment(fitted) + moment(squares - fitted)
    df = tested * (tested + 1) / variance - tested + 1
    return float(df) if df > 0 else np.nan
