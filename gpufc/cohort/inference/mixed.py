"""Linear mixed models with nested random intercepts, for many values at once.

As in FEMA (Parekh et al. 2024), variances come from moments of the residuals, and values with like
variances share the weights of their least squares. The moments are then taken again under those
weights, until the weights stay the same. That is Fisher scoring of REML (Rao and Kleffe 1988), so
the result is lme4's but for the grid on which the weights lie. Degrees of freedom are
Satterthwaite's.
"""

from collections.abc import Sequence
from functools import lru_cache
from itertools import combinations, pairwise
from typing import NamedTuple

import numpy as np

from gpufc.cohort.inference.linear import ColumnFits

_STEP = 0.04  # of the grid, which is even in log(1 + ratio x the groups' mean size)
_MOST_ROUNDS, _DAMPED_FROM = 16, 4
_SETTLED = 0.75  # steps of the grid, from a value's variances to those of its weights
_MOST_RATIO = 1e5
_NUDGE = 1e-3  # of a ratio, for derivatives
_LEAST_INFORMATION = 1e-5  # as a share of the usual; below it are the derivatives' own errors
_KEPT_BYTES = 2**27


class _Weighting(NamedTuple):
    """What follows from the design alone, for one pattern of gaps and one point of the grid.

    Variances are in the order: the residual's, then each level's.
    """

    inverse: np.ndarray  # from the basis's weighted products to the whitened coefficients
    information: np.ndarray  # the expected sums of squares, for each unit of each variance
    units: np.ndarray  # the root of the information that each variance usually has
    parts: np.ndarray  # variances x tested x tested: the coefficients' covariance, for each unit
    df_error: float


class MixedFit(NamedTuple):
    """Of some values, on the scale of their unit residuals."""

    statistics: np.ndarray  # t, or the root of F
    df_error: np.ndarray
    errors: np.ndarray  # of the last whitened regressor's coefficient
    effects: np.ndarray  # values x tested: the whitened regressors' coefficients
    shares: np.ndarray  # values x variances


class MixedModel:
    def __init__(self, fits: ColumnFits, levels: Sequence[np.ndarray]) -> None:
        """`levels` have each row's group, the innermost level first."""
        self._fits, self._tested = fits, fits.design.tested.shape[1]
        self._basis = np.ascontiguousarray(fits.design.factors[0])
        self._basis32, (rows, rank) = self._basis.astype(np.float32), self._basis.shape
        self._counts = np.array([level.max() + 1 for level in levels])
        self._largest = np.array([np.bincount(level).max() for level in levels])
        self._starts = rows + np.r_[0, self._counts.cumsum()]
        self._parents = np.empty(self._starts[-1], np.int64)
        nodes = [np.arange(rows), *map(np.add, levels, self._starts), self._starts[-1]]
        for children, parents in pairwise(nodes):
            self._parents[children] = parents
        self._whole = lru_cache(8)(lambda values: np.ones((rows, values), np.float32))
        self._weighting = lru_cache(_KEPT_BYTES // (8 * rank**2 + 1000))(self._new_weighting)

    def _ratios(self, places: np.ndarray) -> np.ndarray:
        return np.expm1(_STEP * places) * self._counts / len(self._basis)

    def _places(self, ratios: np.ndarray) -> np.ndarray:
        return np.log1p(ratios / self._counts * len(self._basis)) / _STEP

    @property
    def tells_variances_apart(self) -> bool:
        found = self._weighting(0, *[0] * len(self._counts))
        scaled = found.information / np.outer(found.units, found.units)
        return bool(np.linalg.eigvalsh(scaled)[0] > _LEAST_INFORMATION)

    def _new_weighting(self, pattern: int, *places: int) -> _Weighting:
        """The information is minus the curvature of log |V| + log |X'V^-1 X| in the variances."""
        from gpufc.backend.nested import discounts

        ratios, count, k = self._ratios(np.array(places)), len(places), self._tested
        whitener, pairs = self._fits.whiteners[pattern], list(combinations(range(count), 2))
        has = 1 - self._fits.gaps.absent(slice(pattern, pattern + 1))[0]
        sizes = _NUDGE * (ratios + 1 / self._largest)
        nudges = np.diag(sizes)
        nudges = np.array([*nudges, *(nudges[a] + nudges[b] for a, b in pairs)])
        points = np.vstack([ratios, ratios + nudges, ratios - nudges])
        lost, logarithms = discounts(self._basis, has, points, self._parents, self._starts)
        grams = np.eye(len(whitener)) - whitener @ lost @ whitener.T
        heights, inverses = logarithms + np.linalg.slogdet(grams)[1], np.linalg.inv(grams)
        up, down = np.split(heights[1:] - heights[0], 2)
        slopes, bends = (up - down)[:count] / (2 * sizes), -(up + down)
        information = np.empty((count + 1, count + 1))
        among = np.diag(bends[:count])
        for (a, b), bend in zip(pairs, bends[count:], strict=True):
            among[a, b] = among[b, a] = (bend - bends[a] - bends[b]) / 2
        information[1:, 1:] = among = among / np.outer(sizes, sizes)
        # Scaling all variances adds df log(scale), which gives the residual's row.
        df = int(has.sum()) - np.count_nonzero(whitener.diagonal())
        information[0, 1:] = information[1:, 0] = slopes - among @ ratios
        information[0, 0] = df - (slopes + information[0, 1:]) @ ratios
        above, below = (half[:count, -k:, -k:] for half in np.split(inverses[1:], 2))
        of_levels, whole = (above - below) / (2 * sizes[:, None, None]), inverses[0, -k:, -k:]
        parts = np.array([whole - np.tensordot(ratios, of_levels, 1), *of_levels])
        reach = np.cumsum(ratios * len(has) / self._counts) + 1
        units = np.r_[len(has), self._counts] ** 0.5 * np.r_[1, len(has) / self._counts / reach]
        is_fitted = whitener.diagonal()[-k:] > 0
        gradients = parts.diagonal(axis1=1, axis2=2)[:, is_fitted].T
        doubts = (gradients * _solved(information, units, gradients)).sum(axis=1)
        df_error = 1 / np.mean(doubts / whole.diagonal()[is_fitted] ** 2)
        return _Weighting(
            inverses[0] @ whitener, information, units, parts, float(min(df_error, df))
        )

    def fit(self, residuals: np.ndarray, patterns: np.ndarray) -> MixedFit:
        """Take float32 rows x values of `unit_residuals`, and the values' patterns."""
        from gpufc.backend.nested import LANES

        residuals, k, values = np.ascontiguousarray(residuals), self._tested, len(patterns)
        effects, covariances = np.empty((values, k)), np.empty((values, k, k))
        variances, df = np.empty((values, len(self._counts) + 1)), np.empty(values)
        left, places = np.arange(values), np.zeros((values, len(self._counts)), int)
        for number in range(_MOST_ROUNDS):
            some = np.resize(left, -(-len(left) // LANES) * LANES)  # of which a few come twice
            x = residuals if len(left) == len(some) == values else residuals.take(some, axis=1)
            found = self._round(x, patterns[some], places[some])
            effects[some], covariances[some], variances[some], df[some] = found
            moves = self._places(variances[left, 1:] / variances[left, :1]) - places[left]
            moves *= 0.5 if number >= _DAMPED_FROM else 1
            places[left] = np.rint(places[left] + moves)
            if not len(left := left[(np.abs(moves) > _SETTLED).any(axis=1)]):
                break
        df_tested = self._fits.whiteners.diagonal(axis1=1, axis2=2)[patterns, -k:] > 0
        wald = (effects * np.linalg.solve(covariances, effects[..., None])[..., 0]).sum(axis=1)
        sizes = np.sqrt(wald / df_tested.sum(axis=1))
        statistics = sizes * np.sign(effects[:, 0]) if k == 1 else sizes
        shares = variances / variances.sum(axis=1, keepdims=True)
        return MixedFit(statistics, df, np.sqrt(covariances[:, -1, -1]), effects, shares)

    def _round(self, x: np.ndarray, patterns: np.ndarray, places: np.ndarray) -> list[np.ndarray]:
        """Fit each value with the weights of its place on the grid.

        Return the tested effects, their covariance, the variances and the degrees of freedom.
        """
        from gpufc.backend.nested import solve

        found = [self._weighting(*key) for key in np.column_stack([patterns, places]).tolist()]
        inverse, information, units, parts, df = map(np.array, zip(*found, strict=True))
        present = self._whole(len(patterns))
        if patterns.any():
            present = np.subtract(
                1, self._fits.gaps.absent(patterns).T, dtype=np.float32, order="C"
            )
        ratios, weighted = self._ratios(places), x
        covariance = present, ratios.T.copy(), self._parents, self._starts
        if places.any():
            solve(x, *covariance, weighted := np.empty_like(x))
        along = inverse @ (weighted.T @ self._basis32)[..., None]
        coefficients = (along.swapaxes(1, 2) @ self._fits.whiteners[patterns])[:, 0]
        unexplained = self._basis32 @ coefficients.T.astype(np.float32)
        np.subtract(x, unexplained, out=unexplained)
        squares = solve(unexplained, *covariance, unexplained).T
        variances = _variances(information, units, squares, ratios)
        return [
            along[:, -self._tested :, 0],
            np.einsum("vl,vlab->vab", variances, parts),
            variances,
            df,
        ]


def _solved(information: np.ndarray, units: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """Solve for each row of `vectors`. What the rows cannot tell apart is shared out."""
    scaled = information / units[..., None] / units[..., None, :]
    scaled = scaled + _LEAST_INFORMATION * np.eye(units.shape[-1])
    return np.linalg.solve(scaled, (vectors / units)[..., None])[..., 0] / units


def _variances(
    information: np.ndarray, units: np.ndarray, squares: np.ndarray, ratios: np.ndarray
) -> np.ndarray:
    """Match the sums of squares to their expectations. A level that goes below 0 is held at 0."""
    is_free = np.ones(squares.shape, bool)
    found = _solved(information, units, squares)
    while (is_negative := (found[:, 1:] < 0).any(axis=1)).any():
        is_free[is_negative, 1 + (found * units)[is_negative, 1:].argmin(axis=1)] = False
        among = information * is_free[:, None] * is_free[..., None]
        found = _solved(among, units, squares * is_free)
    most = np.minimum(100 * (1 + ratios.sum(axis=1)), _MOST_RATIO)  # so that no round leaps
    found[:, 0] = np.maximum(found[:, 0], found[:, 1:].sum(axis=1) / most + 1e-30)
    return found
