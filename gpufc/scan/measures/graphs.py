"""Weighted graph measures, as the Brain Connectivity Toolbox has them (Rubinov and Sporns 2010)."""

from collections.abc import Sequence

import numpy as np

from gpufc.errors import InputError, check_choice

MEASURES = ("strength", "betweenness", "clustering", "local_efficiency")
EFFICIENCIES = ("wang", "original")
COSTS = tuple(step / 20 for step in range(1, 11))


def check_costs(costs: Sequence[float], efficiency: str) -> None:
    check_choice("efficiency", efficiency, EFFICIENCIES)
    if not len(costs) or not all(0 < cost <= 1 for cost in costs):
        raise InputError(f"Costs are shares of the edges, above 0 and up to 1; not {list(costs)}.")


def graph_measures(matrix: np.ndarray, costs: Sequence[float], efficiency: str) -> np.ndarray:
    """Return MEASURES x costs x nodes. A node whose edges are all NaN is left out, and is NaN."""
    from gpufc.backend.paths import betweenness, neighbour_paths

    known = np.isfinite(matrix) & ~np.eye(len(matrix), dtype=bool)
    nodes = np.flatnonzero(known.any(axis=1))
    n = len(nodes)
    out = np.full((len(MEASURES), len(costs), len(matrix)), np.nan)
    rows, columns = np.triu_indices(n, 1)
    edges = matrix[nodes[rows], nodes[columns]].astype(np.float64)
    if not np.isfinite(edges).all():
        raise InputError("The matrix lacks single edges. Give each a number, or its node none.")
    if n <= 2:
        return out
    strongest = np.argsort(-edges, kind="stable")[: np.count_nonzero(edges > 0)]
    ranks = np.full((n, n), len(strongest))  # a cost keeps the edges up to some rank
    ends = rows[strongest], columns[strongest]
    ranks[ends] = ranks[ends[::-1]] = np.arange(len(strongest))
    every = np.append(edges[strongest], 0)[ranks]  # the last rank is no edge
    every_root, by_rank = np.cbrt(every), np.argsort(ranks, axis=1)
    for step, cost in enumerate(costs):
        is_kept = ranks < min(int(cost * len(edges) + 0.5), len(strongest))
        weights, cube_roots, degree = every * is_kept, every_root * is_kept, is_kept.sum(axis=1)
        # Wang et al. (2016) take the cube root of each length; the original, of each path.
        with np.errstate(divide="ignore"):
            lengths = 1 / (cube_roots if efficiency == "wang" else weights)
        neighbours = by_rank[np.arange(n) < degree[:, None]]
        links = np.append(0, degree.cumsum()).astype("u8"), neighbours.astype("u8")
        link_lengths = 1 / weights[np.arange(n).repeat(degree), neighbours]
        pairs = np.maximum(degree * (degree - 1), 1)
        out[:, step, nodes] = (
            weights.sum(axis=1),
            betweenness(*links, link_lengths) / ((n - 1) * (n - 2)),
            (cube_roots @ cube_roots * cube_roots).sum(axis=1) / pairs,  # Onnela et al. 2005
            neighbour_paths(cube_roots, lengths, efficiency != "wang") / pairs,
        )
    return out


def symmetric(matrix: np.ndarray) -> np.ndarray:
    """Return a square matrix that is symmetric, or that has one triangle, as symmetric float64."""
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or matrix.dtype.kind not in "fiub":
        raise InputError(
            f"The matrix must be square and of numbers; it is {matrix.dtype} of shape "
            f"{matrix.shape}."
        )
    matrix = matrix.astype(np.float64)
    if not (np.tril(matrix, -1).any() and np.triu(matrix, 1).any()):
        return matrix + matrix.T
    if not np.allclose(matrix, matrix.T, rtol=1e-5, atol=1e-12, equal_nan=True):
        raise InputError("The matrix is not symmetric. Average it with its transpose.")
    return matrix


def normalise_structural(
    counts: np.ndarray, centroids_mm: np.ndarray, volumes: np.ndarray
) -> np.ndarray:
    """Divide streamline counts by the distance between two regions, and by their mean volume."""
    from scipy.spatial.distance import cdist

    divisor = cdist(centroids_mm, centroids_mm) * (volumes[:, None] + volumes) / 2
    normalised = counts / np.where(divisor > 0, divisor, np.nan)
    return np.where(np.eye(len(counts), dtype=bool), 0, normalised)
