"""The covariance V = I + the sum of ratio[l] Z_l Z_l', of rows in nested groups.

Woodbury's identity inverts it a level at a time, in one pass up the tree of groups and one down.
That is irregular work, so the host does it for every device.

The tree's nodes are the rows, then the groups of each level from the innermost, then one root.
Level l has the nodes from starts[l] to starts[l + 1], and `parents` has all but the root's.
"""

import numpy as np

from gpufc.backend.cpu.jit import kernel, unsigned


@kernel
def solve(
    x: np.ndarray,
    present: np.ndarray,
    ratios: np.ndarray,
    parents: np.ndarray,
    starts: np.ndarray,
    out: np.ndarray,
) -> np.ndarray:
    """Write V^-1 x for values x rows, each with its own rows and ratios; 0 in its gaps.

    Return, for each value, the sum of squares of that, and of its sums in each level's groups.
    """
    (values, rows), levels = x.shape, len(starts) - 1
    sums, sizes = np.empty(len(parents) + 1), np.empty(len(parents) + 1)
    squares = np.empty((values, levels + 1))
    for value in range(values):
        own, has, solved = x[value], present[value], out[value]
        sums[rows:], sizes[rows:] = 0, 0
        for row in range(rows):
            sums[unsigned(parents[row])] += has[row] * own[row]
            sizes[unsigned(parents[row])] += has[row]
        for level in range(levels):
            ratio = ratios[value, level]
            for group in range(unsigned(starts[level]), unsigned(starts[level + 1])):
                shrinkage = 1 / (1 + ratio * sizes[group])
                sums[group] *= shrinkage
                sizes[group] *= shrinkage
                sums[unsigned(parents[group])] += sums[group]
                sizes[unsigned(parents[group])] += sizes[group]
        sums[-1] = 0  # on the way down, a group's sum becomes its intercept plus its ancestors'
        for level in range(levels - 1, -1, -1):
            ratio, total = ratios[value, level], 0.0
            for group in range(unsigned(starts[level]), unsigned(starts[level + 1])):
                above = sums[unsigned(parents[group])]
                left = sums[group] - sizes[group] * above
                sums[group] = above + ratio * left
                total += left * left
            squares[value, level + 1] = total
        total = 0.0
        for row in range(rows):
            solved[row] = left = has[row] * (own[row] - sums[unsigned(parents[row])])
            total += left * left
        squares[value, 0] = total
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
    found, logarithms = np.empty((len(ratios), rank, rank)), np.zeros(len(ratios))
    weighted = np.zeros_like(first)
    for number in range(len(ratios)):
        sums = first.copy()
        for level in range(len(starts) - 1):
            ratio = ratios[number, level]
            for group in range(starts[level] - rows, starts[level + 1] - rows):
                growth, parent = 1 + ratio * sums[group, rank], parents[group + rows] - rows
                logarithms[number] += np.log(growth)
                shrinkage = 1 / growth
                for column in range(rank + 1):
                    weighted[group, column] = ratio * shrinkage * sums[group, column]
                    sums[parent, column] += shrinkage * sums[group, column]
        product = weighted.T @ sums
        for a in range(rank):
            for b in range(rank):
                found[number, a, b] = product[a, b]
    return found, logarithms
