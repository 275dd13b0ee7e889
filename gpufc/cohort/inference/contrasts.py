"""Tests between variants that were measured on the same people, or on the same folds."""

from collections.abc import Hashable, Sequence
from itertools import combinations, product
from typing import Any

import numpy as np
from scipy import special


def repeated_anova(values: np.ndarray, factors: Sequence[str]) -> list[dict[str, Any]]:
    """Return each effect in people x levels x levels ..., assuming sphericity."""
    rows, axes = [], range(1, values.ndim)
    for effect in (c for size in axes for c in combinations(axes, size)):
        part = values.mean(axis=tuple(set(axes) - set(effect)), keepdims=True)
        for axis in effect:
            part = part - part.mean(axis=axis, keepdims=True)
        mean, df = part.mean(axis=0), int(np.prod([values.shape[axis] - 1 for axis in effect]))
        between, error = len(part) * (mean**2).sum(), ((part - mean) ** 2).sum()
        df_error = df * (len(part) - 1)
        f = between / df / (error / df_error) if error > 1e-24 * (values**2).sum() else np.nan
        name = " x ".join(factors[axis - 1] for axis in effect)
        rows.append(
            {
                "effect": name,
                "f": f,
                "df": df,
                "df_error": df_error,
                "p": special.fdtrc(df, df_error, f),
            }
        )
    return rows


def paired_tests(
    values: np.ndarray, names: Sequence[str], test_over_train: float = 0.0
) -> list[dict[str, Any]]:
    """Return a paired t-test for each two columns, with Bonferroni's correction.

    For scores of overlapping folds, the ratio of their sizes widens the variance as in Nadeau and
    Bengio (2003).
    """
    pairs, n, rows = list(combinations(range(len(names)), 2)), len(values), []
    for a, b in pairs:
        change = values[:, a] - values[:, b]
        error = np.sqrt(change.var(ddof=1) * (1 / n + test_over_train))
        t = change.mean() / error if error > 0 else np.nan
        p = 2 * special.stdtr(n - 1, -abs(t))
        rows.append(
            {"a": names[a], "b": names[b], "difference": change.mean(), "t": t, "df": n - 1}
            | {"p": p, "p_bonferroni": np.minimum(p * len(pairs), 1)}
        )
    return rows


def crossed_factors(
    factors: Sequence[str], conditions: Sequence[tuple[Hashable, ...]]
) -> tuple[list[str], np.ndarray]:
    """Return the factors that vary, and the index of the condition in each cell of their table.

    A condition has a level of each factor. Unless they are fully crossed, they count as one.
    """
    levels = [list(dict.fromkeys(values)) for values in zip(*conditions, strict=True)]
    cells = list(product(*levels))
    if len(set(conditions)) != len(conditions) or set(cells) != set(conditions):
        return ["variant"], np.arange(len(conditions))
    sizes = {name: size for name, size in zip(factors, map(len, levels), strict=True) if size > 1}
    return list(sizes), np.reshape([conditions.index(cell) for cell in cells], list(sizes.values()))
