"""Connectome-based predictive modelling (Shen et al. 2017), of many targets at once.

A training fold's sums of products are the whole cohort's, less those of the people who are held
out. So all folds and permutations together take about two products with the edges.
"""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import special
from scipy.sparse import csc_array

from gpufc.backend import Array, Backend
from gpufc.backend.blas import mapping_on
from gpufc.cohort.permutations import less_covariates
from gpufc.cohort.prediction.folds import covariance_weights
from gpufc.errors import InputError

EDGE_P = 0.01
_MOST_VALUES = 2**25  # of edges x targets at once
_LEAST_BATCH_VALUES = 2**18
# On the squared slope for each SD of strength. Training classes are often wholly apart, and an
# unbounded slope would then differ from fold to fold by chance.
_LOGISTIC_PENALTY = 0.1
_MOST_STEPS = 50


class _Selection:
    """Chooses edges, and sums them, for some targets in any training fold."""

    def __init__(self, backend: Backend, x: Array, design: np.ndarray, y: np.ndarray) -> None:
        """x is edges x people, on the device. y is people x targets."""
        self._backend, self._x, self._design, self._y = backend, x, design, y
        self._products = x @ backend.upload(y.astype(np.float32))
        self._with_design, self._squares = self._sums(x, design)

    def _spans(self, width: int) -> list[slice]:
        step = max(self._backend.batch_values, _LEAST_BATCH_VALUES) // width + 1
        return [slice(top, top + step) for top in range(0, len(self._x), step)]

    def _sums(self, x: Array, design: np.ndarray) -> tuple[Array, Array]:
        """Return each edge's products with the design, and with itself, in float64."""
        xp, uploaded, crossed, squares = self._backend.xp, self._backend.upload(design), [], []
        for span in self._spans(len(design)):
            block = x[span].astype(np.float64)
            crossed.append(block @ uploaded)
            block *= block
            squares.append(block.sum(axis=1))
        return xp.concatenate(crossed), xp.concatenate(squares)

    def strengths(self, test: np.ndarray, edge_p: float) -> tuple[np.ndarray, np.ndarray]:
        """Return people x targets strengths, and each edge's sign for the first target."""
        backend, xp, design, y = self._backend, self._backend.xp, self._design[~test], self._y
        if (df := len(design) - np.linalg.matrix_rank(design) - 1) < 1:
            raise InputError(
                f"A fold leaves {len(design)} people to train on, too few for a correlation. Give "
                "more people, or fewer covariates."
            )
        held = xp.take(self._x, backend.upload(np.flatnonzero(test)), axis=1)
        crossed, squares = self._sums(held, self._design[test])
        crossed, inverse = self._with_design - crossed, np.linalg.pinv(design)
        explained = (crossed @ backend.upload(inverse @ inverse.T) * crossed).sum(axis=1)
        spread = self._squares - squares - explained
        norms = xp.sqrt(xp.where(spread > 1e-10 * self._squares, spread, np.inf)).astype("f4")
        slopes, t = inverse @ y[~test], special.stdtrit(df, 1 - edge_p / 2)
        least = t / np.sqrt(df + t * t) * _norms(y[~test] - design @ slopes)
        # What the held-out people and the covariates take from the sums of products.
        taken = backend.upload(np.vstack([y[test], slopes]).astype("f4"))
        held, limits = (
            xp.concatenate([held, crossed.astype("f4")], axis=1),
            backend.upload(least.astype("f4")),
        )
        places, signs = [], []
        for span in self._spans(y.shape[1]):
            found = held[span] @ taken
            xp.subtract(self._products[span], found, out=found)
            passing = xp.flatnonzero(abs(found) > norms[span, None] * limits)
            places.append(passing + span.start * y.shape[1])
            signs.append(xp.where(found.ravel()[passing] > 0, 1, -1).astype("f4"))
        return self._summed(xp.concatenate(places), xp.concatenate(signs))

    def _summed(self, places: Array, signs: Array) -> tuple[np.ndarray, np.ndarray]:
        """Take the signs of a matrix of edges x targets, at their ascending places in it."""
        backend, (edges, targets) = self._backend, self._products.shape
        if backend.tile_bytes is None:  # few edges pass, which only the host gains by
            starts = np.searchsorted(places, targets * np.arange(edges + 1))
            chosen = csc_array((signs, places % targets, starts), (targets, edges))
            return (chosen @ self._x).T, chosen[[0]].toarray()[0]
        chosen = backend.xp.zeros(edges * targets, dtype=np.float32)
        chosen[places] = signs
        chosen = chosen.reshape(edges, targets)
        return backend.download(self._x.T @ chosen), backend.download(chosen[:, 0])


class _Fitted(NamedTuple):
    """Of some targets in one fold."""

    strength: np.ndarray  # these three are of the first of them
    signs: np.ndarray
    everyone: np.ndarray  # their predictions
    observed: np.ndarray  # test people x targets
    predicted: np.ndarray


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
        self._design = np.column_stack([np.ones(len(targets)), centred / _norms(centred)])
        # When each person was held out: what the covariates left of them, and their prediction.
        self.observed, self.predicted = np.full((2, *targets.shape), np.nan)
        self.control_observed, self.control_predicted = np.full((2, *controls.shape), np.nan)
        # Of the observed target: each fold's number of edges; and sums over the folds of each
        # edge's sign, and of its covariance with the prediction.
        self.kept: list[int] = []
        self.signs = self.covariances = np.zeros(())

    def add_folds(self, backend: Backend, x: np.ndarray, tests: Sequence[np.ndarray]) -> None:
        """Take float32 people x edges, which it centres, and flags of each fold's test people."""
        x -= x.mean(axis=0, dtype=np.float64).astype(np.float32)
        edges, weights = backend.upload(x.T), np.zeros(len(x))
        step = max(min(_MOST_VALUES, backend.free_bytes() // 32) // len(edges), 1)
        for first in range(0, self._targets.shape[1], step):
            span = slice(first, first + step)
            y = less_covariates(self._targets[:, span], self._covariates)
            selection = _Selection(backend, edges, self._design, y)
            with mapping_on(backend) as each:
                folds = each(partial(self._fitted, selection, span), tests)
                for test, fold in zip(tests, folds, strict=True):
                    self.observed[test, span], self.predicted[test, span] = fold[-2:]
                    if not first:
                        weights += covariance_weights(fold.everyone, ~test)
                        self._note_observed(fold, test)
        found = backend.download(edges @ backend.upload(weights.astype(np.float32)))
        self.covariances = self.covariances + found

    def _fitted(self, selection: _Selection, span: slice, test: np.ndarray) -> _Fitted:
        strengths, signs = selection.strengths(test, self._edge_p)
        z, y = _standardised(strengths.astype(np.float64), ~test), self._targets[:, span]
        if self._classifies:
            fitted = _log_odds(z, y > 0, ~test)
        else:
            fitted = _line(z, y := self._adjusted(y, test), ~test)
        return _Fitted(z[:, :1].copy(), signs, fitted[:, 0].copy(), y[test], fitted[test])

    def _adjusted(self, y: np.ndarray, test: np.ndarray) -> np.ndarray:
        return less_covariates(y, self._covariates, ~test) if self._covariates.size else y

    def _note_observed(self, fold: _Fitted, test: np.ndarray) -> None:
        self.kept.append(int(np.count_nonzero(fold.signs)))
        self.signs = self.signs + fold.signs
        controls = self._adjusted(self._controls, test)
        self.control_observed[test] = controls[test]
        self.control_predicted[test] = _line(fold.strength, controls, ~test)[test]


def _norms(columns: np.ndarray) -> np.ndarray:
    """A column of zeros correlates with nothing."""
    norms = np.linalg.norm(columns, axis=0)
    return np.where(norms > 1e-12, norms, np.inf)


def _standardised(strengths: np.ndarray, train: np.ndarray) -> np.ndarray:
    centred = strengths - strengths[train].mean(axis=0)
    return centred * (train.sum() ** 0.5 / _norms(centred[train]))


def _line(z: np.ndarray, y: np.ndarray, train: np.ndarray) -> np.ndarray:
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
