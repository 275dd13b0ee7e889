"""Covariances in the tangent space at their geometric mean (Varoquaux et al. 2010), as nilearn's.

Eigenvectors of one matrix at a time are most of the work, so it runs on the host's threads. They
cost as much as thirty products, so they are kept: for Newton's steps towards the mean, for the last
small step of each logarithm, and as the start for the next training fold's mean.
"""

from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import TypeAlias

import numpy as np

from gpufc.backend import get_backend
from gpufc.backend.blas import on_threads
from gpufc.errors import InputError
from gpufc.scan.measures.connectomes import ledoit_wolf

_Map: TypeAlias = Callable[..., Iterator[np.ndarray]]
# Of the mean logarithm's root mean square. nilearn stops at 1e-7 times the number of parcels.
_LEAST_TOLERANCE, _TOLERANCE_A_PARCEL = 1e-6, 4e-8
_MOST_STEPS = 50
_SAMPLE, _SAMPLE_TOLERANCE = 64, 1e-2  # of the people whose rough mean is the first guess


def shrunk_covariance(runs: Iterable[np.ndarray]) -> np.ndarray:
    """Return the mean Ledoit-Wolf covariance of a person's frames x parcels series."""
    each = []
    for series in runs:
        centred = series - series.mean(axis=0, dtype=np.float64)
        each.append(ledoit_wolf(get_backend("cpu"), centred, centred.T @ centred / len(centred))[0])
    return np.mean(each, axis=0)


def _of_eigenvalues(function: Callable[[np.ndarray], np.ndarray], x: np.ndarray) -> np.ndarray:
    values, vectors = np.linalg.eigh(x)
    return (vectors * function(values)) @ vectors.T


def _size(matrix: np.ndarray) -> float:
    return float(np.sqrt(np.square(matrix).mean()))


class Tangents:
    """Of people x parcels x parcels. It keeps their eigenvectors, as whitened by the last mean."""

    def __init__(self, covariances: np.ndarray) -> None:
        self._covariances, self._mean = covariances, np.empty(0)
        self._vectors = np.empty(covariances.shape, np.float32)
        self._logarithms = np.empty(covariances.shape[:2], np.float32)  # of the eigenvalues

    def edges(self, train: np.ndarray | None = None) -> np.ndarray:
        """Return float32 people x edges of logm(G^-1/2 C G^-1/2). G is the mean of `train`."""
        people, parcels = self._covariances.shape[:2]
        edges, upper = (
            np.empty((people, parcels * (parcels - 1) // 2), np.float32),
            ~np.tri(parcels, dtype=bool),
        )
        with on_threads() as each:
            chosen = np.arange(people) if train is None else np.flatnonzero(train)
            mean = self._geometric_mean(
                each, chosen, max(_TOLERANCE_A_PARCEL * parcels, _LEAST_TOLERANCE)
            )
            change = _of_eigenvalues(lambda x: x**-0.5, mean) @ _of_eigenvalues(np.sqrt, self._mean)
            moved = partial(self._moved, (change - np.eye(parcels)).astype(np.float32))
            for row, matrix in zip(edges, each(moved, range(people)), strict=True):
                row[:] = matrix[upper]
        return edges

    def _geometric_mean(self, each: _Map, people: np.ndarray, tolerance: float) -> np.ndarray:
        """Return where these people's mean logarithm is 0. The eigenvectors are left so near that
        the rest of the way is straight."""
        if not self._mean.size and len(people) > 2 * _SAMPLE:
            sample = Tangents(self._covariances[people[:: len(people) // _SAMPLE]])
            everyone = np.arange(len(sample._covariances))
            self._whiten(each, sample._geometric_mean(each, everyone, _SAMPLE_TOLERANCE))
        elif not self._mean.size:
            self._whiten(each, self._covariances[people].mean(axis=0, dtype=np.float64))

        def mean_of(function: Callable[[int], np.ndarray]) -> np.ndarray:
            return sum(each(function, people), np.zeros(self._mean.shape)) / len(people)

        for _ in range(_MOST_STEPS):
            gradient, root = mean_of(self._logarithm), _of_eigenvalues(np.sqrt, self._mean)
            step, left = _conjugate_gradients(
                lambda x: mean_of(partial(self._curvature, x.astype(np.float32))),
                gradient,
                max(
                    min(_size(gradient), 0.1) * _size(gradient), tolerance / 2
                ),  # as a step leaves anyway
            )
            mean = root @ _of_eigenvalues(np.exp, step) @ root
            if max(left, _size(step) * np.linalg.norm(step, 2)) < tolerance:
                return mean
            self._whiten(each, mean)
        raise InputError(
            "The covariances' geometric mean does not converge. Check for flat parcels."
        )

    def _whiten(self, each: _Map, mean: np.ndarray) -> None:
        whitening, self._mean = _of_eigenvalues(lambda x: x**-0.5, mean), mean

        def decompose(person: int) -> None:
            values, self._vectors[person] = np.linalg.eigh(
                whitening @ self._covariances[person] @ whitening
            )
            if not values[0] > 0:
                raise InputError(
                    "Someone's covariance is singular, even once shrunk. Use more frames."
                )
            self._logarithms[person] = np.log(values)

        list(each(decompose, range(len(self._covariances))))

    def _logarithm(self, person: int) -> np.ndarray:
        vectors = self._vectors[person]
        return (vectors * self._logarithms[person]) @ vectors.T

    def _half_gaps(self, person: int) -> np.ndarray:
        """Return half the difference of each two logarithms, but never 0, for ratios with it."""
        halves = np.subtract.outer(*[self._logarithms[person] / 2] * 2)
        halves[halves == 0] = 1e-10
        return halves

    def _curvature(self, step: np.ndarray, person: int) -> np.ndarray:
        """Return what a small step of the mean takes from a person's logarithm."""
        vectors, halves = self._vectors[person], self._half_gaps(person)
        return vectors @ ((vectors.T @ step @ vectors) * (halves / np.tanh(halves))) @ vectors.T

    def _moved(self, change: np.ndarray, person: int) -> np.ndarray:
        """Return the logarithm of (I + change) X (I + change)', for a small change."""
        vectors, gaps = self._vectors[person], 2 * self._half_gaps(person)
        half = (vectors.T @ change @ vectors) * (gaps / np.expm1(gaps))
        return vectors @ (half + half.T + np.diag(self._logarithms[person])) @ vectors.T


def _conjugate_gradients(
    times: Callable[[np.ndarray], np.ndarray], wanted: np.ndarray, tolerance: float
) -> tuple[np.ndarray, float]:
    """Solve times(x) = wanted. Return x, and the `_size` of what it leaves."""
    x, left, direction = np.zeros_like(wanted), wanted, wanted
    for _ in range(_MOST_STEPS):
        if _size(left) < tolerance:
            break
        image, before = times(direction), np.square(left).sum()
        length = before / (direction * image).sum()
        x, left = x + length * direction, left - length * image
        direction = left + np.square(left).sum() / before * direction
    return x, _size(left)


def complete_covariances(covariances: np.ndarray, has: np.ndarray) -> None:
    """Fill in, in place, the zeros of the parcels that people lack, as the group predicts them.

    The matrices stay positive definite, and the other parcels' edges move little.
    """
    if has.all():
        return
    variances = covariances.diagonal(axis1=1, axis2=2).astype(np.float64)
    counts = has.sum(axis=0)
    typical = covariances.sum(axis=0, dtype=np.float64) / np.sqrt(np.outer(counts, counts))
    for person in np.flatnonzero(~has.all(axis=1)):
        own, lacks = has[person], ~has[person]
        across, matrix = typical[np.ix_(own, lacks)], covariances[person]
        weights = np.linalg.solve(typical[np.ix_(own, own)], across).T
        left = typical[np.ix_(lacks, lacks)] - weights @ across
        size = variances[person, own].mean() / typical.diagonal()[own].mean()  # scanners differ
        matrix[np.ix_(lacks, own)] = predicted = weights @ matrix[np.ix_(own, own)]
        matrix[np.ix_(own, lacks)] = predicted.T
        matrix[np.ix_(lacks, lacks)] = predicted @ weights.T + size * left
