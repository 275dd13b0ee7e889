"""Gathering a fold's edges and standardising them, in cache. Vectors run along the people."""

import numpy as np

from gpufc.backend.cpu.jit import inlined, ordered_kernel
from gpufc.backend.cpu.vectors import as_float64, line_length, load, store, total, zeros_like
from gpufc.backend.interface import LEAST_EDGE_VARIANCE, LEAST_PERSON_VARIANCE


def with_whole_vectors(x: np.ndarray, *shape: int) -> np.ndarray:
    """Return room for rows of x, with spare columns. BLAS too is a quarter faster on those."""
    return np.empty((*shape, x.shape[1] + -x.shape[1] % line_length(x)), x.dtype)


@inlined
def _gather(x: np.ndarray, edges: np.ndarray, out: np.ndarray) -> None:
    people, n = x.shape[1], line_length(x)
    if people < n:
        out[:] = 0
        out[:, :people] = x[edges]
        return
    for k, edge in enumerate(edges):
        store(out, k, out.shape[1] - n, zeros_like(load(x, edge, 0, n)))
        for p in range(0, people - n, n):
            store(out, k, p, load(x, edge, p, n))
        store(out, k, people - n, load(x, edge, people - n, n))


@inlined
def _z_score_columns(values: np.ndarray) -> None:
    n = line_length(values)
    moments, scaling = np.empty((2, n)), np.empty((2, n), values.dtype)
    for p in range(0, values.shape[1], n):
        first = load(values, 0, p, n)  # taking it off leaves a constant 0; its mean would not
        sums = squares = zeros_like(as_float64(first))
        for k in range(len(values)):
            wide = as_float64(load(values, k, p, n) - first)
            sums, squares = sums + wide, squares + wide * wide
        store(moments, 0, 0, 1 / len(values) * sums)
        store(moments, 1, 0, 1 / len(values) * squares)
        for lane in range(n):
            variance = moments[1, lane] - moments[0, lane] ** 2
            scaling[0, lane] = moments[0, lane]
            scaling[1, lane] = 1 / np.sqrt(variance) if variance > LEAST_PERSON_VARIANCE else 0
        mean, scale = load(scaling, 0, 0, n), load(scaling, 1, 0, n)
        for k in range(len(values)):
            store(values, k, p, (load(values, k, p, n) - first - mean) * scale)


@ordered_kernel
def standardise(
    x: np.ndarray,
    edges: np.ndarray,
    train: np.ndarray,
    out: np.ndarray,
    means: np.ndarray,
    scales: np.ndarray,
) -> None:
    """Fill the results of `Backend.standardised_edges` for one fold.

    `out` is edges x people, from `with_whole_vectors`. Its spare columns get finite values.
    """
    _gather(x, edges, out)
    _z_score_columns(out)
    n, trained, first = line_length(x), train.sum(), train.argmax()
    weights = np.zeros((1, out.shape[1]), x.dtype)
    weights[0, : len(train)] = train
    for k in range(len(edges)):
        origin, sums = out[k, first], zeros_like(load(out, k, 0, n))
        for p in range(0, out.shape[1], n):
            sums = sums + (load(out, k, p, n) - origin) * load(weights, 0, p, n)
        means[k] = origin + total(sums) / trained
    for k in range(len(edges)):
        mean, squares = means[k], zeros_like(load(out, k, 0, n))
        for p in range(0, out.shape[1], n):
            centred = load(out, k, p, n) - mean
            squares = squares + centred * centred * load(weights, 0, p, n)
        scales[k] = total(squares)
    for k in range(len(edges)):
        variance = scales[k] / (trained - 1)
        scales[k] = 1 / np.sqrt(variance) if variance > LEAST_EDGE_VARIANCE else 0
    for k in range(len(edges)):
        mean, scale = means[k], scales[k]
        for p in range(0, out.shape[1], n):
            store(out, k, p, (load(out, k, p, n) - mean) * scale)
