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

# The grid is even in log(1 + ratio x the groups' mean size). A large design's points cost more.
_FINE_STEP, _COARSE_STEP, _MOST_ROWS_OF_FINE = 0.04, 0.16, 1000
_MOST_ROUNDS, _DAMPED_FROM = 16, 4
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
        rows, rank = self._basis.shape
        self._counts = np.array([level.max() + 1 for level in levels])
        self._largest = np.array([np.bincount(level).max() for level in levels])
        self._starts = rows + np.r_[0, self._counts.cumsum()]
        self._parents = np.empty(self._starts[-1], np.int64)
        nodes = [np.arange(rows), *map(np.add, levels, self._starts), self._starts[-1]]
        for children, parents in pairwise(nodes):
            self._parents[children] = parents
        self._step = _FINE_STEP if rows <= _MOST_ROWS_OF_FINE else _COARSE_STEP
        self._weighting = lru_cache(_KEPT_BYTES // (8 * rank**2 + 1000))(self._new_weighting)

    def _ratios(self, places: np.ndarray) -> np.ndarray:
        return np.expm1(self._step * places) * self._counts / len(self._basis)

    def _places(self, ratios: np.ndarray) -> np.ndarray:
        return np.log1p(ratios / self._counts * len(self._basis)) / self._step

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
        """Take rows x values of `unit_residuals`, and the values' patterns."""
        from gpufc.backend.nested import solve

        x, k, count = np.ascontiguousarray(residuals.T, np.float64), self._tested, len(self._counts)
        present, whiteners = 1 - self._fits.gaps.absent(patterns), self._fits.whiteners[patterns]
        df_tested = np.count_nonzero(whiteners.diagonal(axis1=1, axis2=2)[:, -k:], axis=1)
        effects, covariances = np.empty((len(x), k)), np.empty((len(x), k, k))
        variances, df = np.empty((len(x), count + 1)), np.empty(len(x))
        left, places = np.arange(len(x)), np.zeros((len(x), count), int)
        tree, solved = (self._parents, self._starts), np.empty_like(x)
        for number in range(_MOST_ROUNDS):
            keys = np.column_stack([patterns[left], places]).tolist()
            found = [self._weighting(*key) for key in keys]
            inverse, information, units, parts, df[left] = map(np.array, zip(*found, strict=True))
            ratios, weighted = self._ratios(places), x
            if number:  # the first weights are all equal
                solve(x, present, ratios, *tree, weighted := solved[: len(x)])
            along = inverse @ (weighted @ self._basis)[..., None]
            unexplained = (along.swapaxes(1, 2) @ whiteners[left])[:, 0] @ self._basis.T
            np.subtract(x, unexplained, out=unexplained)
            squares = solve(unexplained, present, ratios, *tree, unexplained)
            variances[left] = own = _variances(information, units, squares, ratios)
            effects[left], covariances[left] = (
                along[:, -k:, 0],
                np.einsum("vl,vlab->vab", own, parts),
            )
            moves = self._places(own[:, 1:] / own[:, :1]) - places
            moves *= 0.5 if number >= _DAMPED_FROM else 1
            goes_on = (np.abs(moves) > 0.75).any(axis=1)
            if not goes_on.any():
                break
            places = np.rint(places + moves).astype(int)
            if not goes_on.all():
                left, places, x, present = (a[goes_on] for a in (left, places, x, present))
        wald = (effects * np.linalg.solve(covariances, effects[..., None])[..., 0]).sum(axis=1)
        statistics = np.sqrt(wald / df_tested) * (np.sign(effects[:, 0]) if k == 1 else 1)
        shares = variances / variances.sum(axis=1, keepdims=True)
        return MixedFit(statistics, df, np.sqrt(covariances[:, -1, -1]), effects, shares)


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
