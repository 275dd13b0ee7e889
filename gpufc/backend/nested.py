"""The covariance V = I + the sum of ratio[l] Z_l Z_l', of rows in nested groups.

Woodbury's identity inverts it a level at a time, in one pass up the tree of groups and one down.
That is little arithmetic for its bytes, so the host does it for every device.

The tree's nodes are the rows, then the groups of each level from the innermost, then one root.
Level l has the nodes from starts[l] to starts[l + 1], and `parents` has all but the root's.
"""

import numpy as np

from gpufc.backend.cpu.jit import inlined, kernel
from gpufc.backend.cpu.vectors import as_float64, load, store, zeros_like

LANES = 8  # values that pass through the tree together
_BATCH = 256  # groups whose products are summed at once, within the cache


@inlined
def _of(array: np.ndarray, node: int) -> np.ndarray:
    return load(array, node, 0, LANES)


@kernel
def solve(
    x: np.ndarray,
    present: np.ndarray,
    ratios: np.ndarray,
    parents: np.ndarray,
    starts: np.ndarray,
    out: np.ndarray,
) -> np.ndarray:
    """Write V^-1 x for float32 rows x values, each with its own rows and its own ratios.

    `present` is like x, `ratios` is levels x values, and the values are a multiple of LANES. Gaps
    get 0. Return the sums of squares of the solution, and of its sums in each level's groups.
    """
    (rows, values), levels = x.shape, len(starts) - 1
    sums, sizes = (
        np.empty((len(parents) + 1 - rows, LANES)),
        np.empty((len(parents) + 1 - rows, LANES)),
    )
    squares = np.empty((levels + 1, values))
    for first in range(0, values, LANES):
        sums[:], sizes[:] = 0, 0
        for row in range(rows):
            has, parent = as_float64(load(present, row, first, LANES)), parents[row] - rows
            store(sums, parent, 0, _of(sums, parent) + has * as_float64(load(x, row, first, LANES)))
            store(sizes, parent, 0, _of(sizes, parent) + has)
        for level in range(levels):
            ratio = load(ratios, level, first, LANES)
            for group in range(starts[level] - rows, starts[level + 1] - rows):
                parent, shrinkage = (
                    parents[group + rows] - rows,
                    1.0 / (1.0 + ratio * _of(sizes, group)),
                )
                own, size = shrinkage * _of(sums, group), shrinkage * _of(sizes, group)
                store(sums, group, 0, own)
                store(sizes, group, 0, size)
                store(sums, parent, 0, _of(sums, parent) + own)
                store(sizes, parent, 0, _of(sizes, parent) + size)
        sums[-1] = 0  # on the way down, a group's sum becomes its intercept plus its ancestors'
        for level in range(levels - 1, -1, -1):
            ratio = load(ratios, level, first, LANES)
            total = zeros_like(ratio)
            for group in range(starts[level] - rows, starts[level + 1] - rows):
                above = _of(sums, parents[group + rows] - rows)
                left = _of(sums, group) - _of(sizes, group) * above
                store(sums, group, 0, above + ratio * left)
                total = total + left * left
            store(squares, level + 1, first, total)
        total = zeros_like(_of(sums, 0))
        for row in range(rows):
            left = as_float64(load(x, row, first, LANES)) - _of(sums, parents[row] - rows)
            left = left * as_float64(load(present, row, first, LANES))
            store(out, row, first, left)
            total = total + left * left
        store(squares, 0, first, total)
    return squares


@kernel
def discounts(
    basis: np.ndarray, has: np.ndarray, ratios: np.ndarray, parents: np.ndarray, starts: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return X'X - X'V^-1 X and log |V| for each row of ratios, of the basis's flagged rows."""
    rows, rank = basis.shape
    groups = len(parents) - rows
    first = np.zeros((groups + 1, rank + 1))  # each group's sums, and then its size
    for row in range(rows):
        if has[row]:
            for column in range(rank):
                first[parents[row] - rows, column] += basis[row, column]
            first[parents[row] - rows, rank] += 1
    found, logarithms = np.zeros((len(ratios), rank, rank)), np.zeros(len(ratios))
    sums, weighted = np.empty_like(first), np.empty((_BATCH, rank + 1))
    for number in range(len(ratios)):
        sums[starts[1] - rows :] = 0
        for level in range(len(starts) - 1):
            ratio, source = ratios[number, level], sums if level else first
            for top in range(starts[level] - rows, starts[level + 1] - rows, _BATCH):
                some = source[top : min(top + _BATCH, starts[level + 1] - rows)]
                for group in range(len(some)):
                    growth, parent = (
                        1 + ratio * some[group, rank],
                        parents[top + group + rows] - rows,
                    )
                    logarithms[number] += np.log(growth)
                    shrinkage = 1 / growth
                    for column in range(rank + 1):
                        shrunk = shrinkage * some[group, column]
                        weighted[group, column] = ratio * shrunk
                        sums[parent, column] += shrunk
                product = weighted[: len(some)].T @ some
                for a in range(rank):
                    for b in range(rank):
                        found[number, a, b] += product[a, b]
    return found, logarithms
