"""Covariances in the tangent space at their geometric mean (Varoquaux et al. 2010), as nilearn's.

Eigenvectors of one matrix at a time are all the work, so it runs on the host's threads.
"""

from collections.abc import Callable, Iterable
from functools import partial

import numpy as np

from gpufc.backend import get_backend
from gpufc.backend.blas import on_threads
from gpufc.errors import InputError
from gpufc.scan.measures.connectomes import ledoit_wolf

# Of the mean logarithm's root mean square. nilearn stops at 1e-7 times the number of parcels.
_TOLERANCE = 1e-6
_MOST_STEPS = 50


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


def _logarithm(whitening: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    values, vectors = np.linalg.eigh(whitening @ covariance @ whitening)
    if not values[0] > 0:
        raise InputError("Someone's covariance is singular, even once shrunk. Use more frames.")
    return (vectors * np.log(values)) @ vectors.T


def geometric_mean(covariances: np.ndarray, start: np.ndarray | None = None) -> np.ndarray:
    """Return the matrix at which the mean logarithm of people x parcels x parcels is 0."""
    mean = covariances.mean(axis=0, dtype=np.float64) if start is None else start
    step, previous = 1.0, None
    with on_threads() as each:
        for _ in range(_MOST_STEPS):
            values, vectors = np.linalg.eigh(mean)
            root, whitening = ((vectors * values**power) @ vectors.T for power in (0.5, -0.5))
            gradient = np.zeros_like(mean)
            for logarithm in each(partial(_logarithm, whitening), covariances):
                gradient += logarithm / len(covariances)
            size = float(np.sqrt(np.square(gradient).mean()))
            if previous is not None:
                # Barzilai and Borwein's step, from how much of the gradient the last one took off.
                taken = 1 - float((gradient * previous).sum() / np.square(previous).sum())
                step = float(np.clip(step / max(taken, 1e-3), 0.1, 1))
            previous = gradient
            mean = root @ _of_eigenvalues(np.exp, step * gradient) @ root
            if size < _TOLERANCE:
                return mean
    raise InputError("The covariances' geometric mean does not converge. Check for flat parcels.")


def tangent_edges(covariances: np.ndarray, mean: np.ndarray) -> np.ndarray:
    """Return people x edges of logm(G^-1/2 C G^-1/2), as float32."""
    whitening, upper = _of_eigenvalues(lambda x: x**-0.5, mean), ~np.tri(len(mean), dtype=bool)
    edges = np.empty((len(covariances), upper.sum()), np.float32)
    with on_threads() as each:
        for row, matrix in zip(
            edges, each(partial(_logarithm, whitening), covariances), strict=True
        ):
            row[:] = matrix[upper]
    return edges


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
