"""Connectome-based predictive modelling (Shen et al. 2017), of many targets at once.

A training fold's sums of products are the whole cohort's, less those of the people who are held
out. So all folds and permutations together take about two products with the edges.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy import special

from gpufc.backend import Array, Backend
from gpufc.backend.interface import Sparse
from gpufc.cohort.permutations import less_covariates
from gpufc.cohort.prediction.folds import covariance_weights
from gpufc.errors import InputError

EDGE_P = 0.01
_MOST_VALUES = 2**23  # of targets x edges at once
# On the squared slope for each SD of strength. Training classes are often wholly apart, and an
# unbounded slope would then differ from fold to fold by chance.
_LOGISTIC_PENALTY = 0.1
_MOST_STEPS = 50


class _Sums(NamedTuple):
    """Of some people's edges, on the device."""

    with_design: Array  # regressors x edges
    squares: Array


class Cpm:
    """Gathers what the folds give. Each array of targets is people x targets.

    The first target is the observed one. Its strengths also predict the `controls`.
    """

    def __init__(
        self,
        targets: np.ndarray,
        controls: np.ndarray,
        covariates: np.ndarray,
        edge_p: float,
        classifies: bool,
    ) -> None:
        self._targets, self._controls, self._covariates = targets, controls, covariates
        self._edge_p, self._classifies = edge_p, classifies
        centred = covariates - covariates.mean(axis=0)
        spreads = np.where(centred.std(axis=0) > 0, centred.std(axis=0), 1)
        self._design = np.column_stack([np.ones(len(targets)), centred / spreads])
        # When each person was held out: what the covariates left of them, and their prediction.
        self.observed, self.predicted = np.full((2, *targets.shape), np.nan)
        self.control_observed, self.control_predicted = np.full((2, *controls.shape), np.nan)
        # Of the observed target: each fold's number of edges; and sums over the folds of each
        # edge's sign, and of its covariance with the prediction.
        self.kept: list[int] = []
        self.signs = self.covariances = np.zeros(())

    def add_folds(self, backend: Backend, x: np.ndarray, tests: Iterable[np.ndarray]) -> None:
        """Take float32 people x edges, which it centres, and flags of each fold's test people."""
        x -= x.mean(axis=0, dtype=np.float64).astype(np.float32)
        edges, tests, weights = backend.upload(x), list(tests), np.zeros(len(x))
        everyone = self._sums(backend, edges, np.ones(len(x), bool))
        step = max(min(_MOST_VALUES, backend.free_bytes() // 32) // x.shape[1], 1)
        for first in range(0, self._targets.shape[1], step):
            span = slice(first, first + step)
            y = less_covariates(self._targets[:, span], self._covariates)
            products = backend.upload(y.T.astype(np.float32)) @ edges
            for test in tests:
                chosen = self._chosen(backend, edges, everyone, y, products, test)
                strengths = backend.download(backend.weighted_sums(edges, chosen, np.float64))
                fitted = self._predict(strengths, span, test)
                if not first:
                    weights += covariance_weights(fitted[:, 0], ~test)
                    self._note_observed(backend, chosen, x.shape[1], strengths[:, :1], test)
        found = backend.download(backend.upload(weights.astype(np.float32)) @ edges)
        self.covariances = self.covariances + found

    def _sums(self, backend: Backend, x: Array, flags: np.ndarray) -> _Sums:
        design, xp = backend.upload(self._design[flags].T), backend.xp
        found = _Sums(xp.zeros((len(design), x.shape[1])), xp.zeros(x.shape[1]))
        for top in range(0, len(x), step := max(backend.batch_values // x.shape[1], 16)):
            block = x[top : top + step].astype(np.float64)
            found.with_design[...] += design[:, top : top + step] @ block
            block *= block
            found.squares[...] += block.sum(axis=0)
        return found

    def _chosen(
        self,
        backend: Backend,
        x: Array,
        everyone: _Sums,
        y: np.ndarray,
        products: Array,
        test: np.ndarray,
    ) -> Sparse:
        """Return targets x edges: the sign of each partial correlation that passes."""
        xp, design = backend.xp, self._design[~test]
        if (df := len(design) - np.linalg.matrix_rank(design) - 1) < 1:
            raise InputError(
                f"A fold leaves {len(design)} people to train on, too few for a correlation. Give "
                "more people, or fewer covariates."
            )
        held = x[backend.upload(np.flatnonzero(test))]
        of_held, inverse = self._sums(backend, held, test), np.linalg.pinv(design)
        crossed = everyone.with_design - of_held.with_design
        explained = (crossed * (backend.upload(inverse @ inverse.T) @ crossed)).sum(axis=0)
        spread = everyone.squares - of_held.squares - explained
        scales = 1 / xp.sqrt(xp.where(spread > 1e-10 * everyone.squares, spread, np.inf))
        slopes = inverse @ y[~test]
        taken = backend.upload(np.vstack([y[test], slopes]).T.astype(np.float32))
        partial = taken @ xp.concatenate([held, crossed.astype(np.float32)])
        xp.subtract(products, partial, out=partial)
        partial *= scales.astype(np.float32)
        t, norms = special.stdtrit(df, 1 - self._edge_p / 2), _norms(y[~test] - design @ slopes)
        least = backend.upload((t / np.sqrt(df + t * t) * norms[:, None]).astype(np.float32))
        places = xp.flatnonzero(abs(partial) > least)
        signs = xp.where(partial.ravel()[places] > 0, 1.0, -1.0)
        target, edge = np.divmod(backend.download(places), x.shape[1])
        starts = np.searchsorted(target, np.arange(y.shape[1] + 1))
        return Sparse(backend.upload(starts), backend.upload(edge.astype(np.int32)), signs)

    def _predict(self, strengths: np.ndarray, span: slice, test: np.ndarray) -> np.ndarray:
        """Note the test people's predictions, and return everyone's."""
        y = self._targets[:, span]
        if self._classifies:
            fitted = _log_odds(_standardised(strengths, ~test), y > 0, ~test)
        else:
            y = self._adjusted(y, test)
            fitted = _line(strengths, y, ~test)
        self.observed[test, span], self.predicted[test, span] = y[test], fitted[test]
        return fitted

    def _adjusted(self, y: np.ndarray, test: np.ndarray) -> np.ndarray:
        return less_covariates(y, self._covariates, ~test) if self._covariates.size else y

    def _note_observed(
        self, backend: Backend, chosen: Sparse, edges: int, strength: np.ndarray, test: np.ndarray
    ) -> None:
        self.kept.append(count := int(chosen.starts[1]))
        places, signs = (backend.download(part[:count]) for part in (chosen.columns, chosen.values))
        self.signs = self.signs + np.bincount(places, signs, edges)
        controls = self._adjusted(self._controls, test)
        self.control_observed[test] = controls[test]
        self.control_predicted[test] = _line(strength, controls, ~test)[test]


def _norms(columns: np.ndarray) -> np.ndarray:
    """A column of zeros correlates with nothing."""
    norms = np.linalg.norm(columns, axis=0)
    return np.where(norms > 1e-12, norms, np.inf)


def _standardised(strengths: np.ndarray, train: np.ndarray) -> np.ndarray:
    centred = strengths - strengths[train].mean(axis=0)
    return centred * (train.sum() ** 0.5 / _norms(centred[train]))


def _line(strengths: np.ndarray, y: np.ndarray, train: np.ndarray) -> np.ndarray:
    z = _standardised(strengths, train)
    return y[train].mean(axis=0) + z * (z[train] * y[train]).mean(axis=0)


def _log_odds(z: np.ndarray, is_case: np.ndarray, train: np.ndarray) -> np.ndarray:
    """Fit logistic curves by Newton's method. Return odds as if both classes were as common."""
    own, cases = z[train], is_case[train]
    if not (cases.any(axis=0) & ~cases.all(axis=0)).all():
        raise InputError(
            "A training fold has only one class. Give more people of the other, or other folds."
        )
    prior = special.logit(cases.mean(axis=0))
    intercept, slope = prior.copy(), np.zeros(len(prior))
    for _ in range(_MOST_STEPS):
        chance = special.expit(intercept + slope * own)
        errors, weights = cases - chance, chance * (1 - chance)
        pull, tilt = errors.sum(axis=0), (errors * own).sum(axis=0) - _LOGISTIC_PENALTY * slope
        a, b, c = (x.sum(axis=0) for x in (weights, weights * own, weights * own * own))
        c += _LOGISTIC_PENALTY
        steps = np.array([c * pull - b * tilt, a * tilt - b * pull]) / (a * c - b * b)
        steps /= np.maximum(np.abs(steps).max(axis=0) / 2, 1)  # a long step can overshoot
        intercept, slope = intercept + steps[0], slope + steps[1]
        if np.abs(steps).max() < 1e-6:
            break
    return intercept - prior + slope * z
