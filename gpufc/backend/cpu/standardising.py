"""Gathering a fold's edges and standardising them, in cache. Inner loops run along the edges."""

import numpy as np

from gpufc.backend.cpu.jit import inlined, kernel
from gpufc.backend.interface import LEAST_EDGE_VARIANCE, LEAST_PERSON_VARIANCE


@inlined
def _gather(x: np.ndarray, edges: np.ndarray, out: np.ndarray) -> None:
    """out = x[edges].T, four edges at a time, so that each store has three beside it."""
    whole = len(edges) // 4 * 4
    for k in range(0, whole, 4):
        e0, e1, e2, e3 = edges[k], edges[k + 1], edges[k + 2], edges[k + 3]
        for p in range(len(out)):
            out[p, k], out[p, k + 1] = x[e0, p], x[e1, p]
            out[p, k + 2], out[p, k + 3] = x[e2, p], x[e3, p]
    for k in range(whole, len(edges)):
        out[:, k] = x[edges[k]]


# As a kernel of its own, this rounds one way when newly compiled and another from the cache.
@inlined
def _z_score(values: np.ndarray) -> None:
    first, total, squares = values[0], values.dtype.type(0), values.dtype.type(0)
    for k in range(len(values)):
        values[k] -= first  # leaves a constant exactly 0, which its mean would not
        total += values[k]
    mean = values.dtype.type(total / len(values))
    for k in range(len(values)):
        values[k] -= mean
        squares += values[k] * values[k]
    variance = squares / len(values)
    scale = values.dtype.type(1 / np.sqrt(variance) if variance > LEAST_PERSON_VARIANCE else 0)
    for k in range(len(values)):
        values[k] *= scale


@kernel
def standardise(
    x: np.ndarray,
    edges: np.ndarray,
    train: np.ndarray,
    out: np.ndarray,
    means: np.ndarray,
    scales: np.ndarray,
) -> None:
    """Fill the results of `Backend.standardised_edges` for one fold."""
    _gather(x, edges, out)
    for p in range(len(out)):
        _z_score(out[p])
    trained, count = np.flatnonzero(train), len(edges)
    origin, sums, squares = out[trained[0]], np.zeros(count), np.zeros(count)
    for person in trained:
        for k in range(count):
            value = np.float64(out[person, k] - origin[k])
            sums[k] += value
            squares[k] += value * value
    for k in range(count):
        means[k] = origin[k] + sums[k] / len(trained)
        variance = (squares[k] - sums[k] * sums[k] / len(trained)) / (len(trained) - 1)
        scales[k] = 1 / np.sqrt(variance) if variance > LEAST_EDGE_VARIANCE else 0
    for p in range(len(out)):
        for k in range(count):
            out[p, k] = (out[p, k] - means[k]) * scales[k]
