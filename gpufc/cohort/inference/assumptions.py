"""Checking what least squares assumes, on a sample of the values."""

import numpy as np

from gpufc.backend import get_backend
from gpufc.cohort.inference.freedman_lane import unit_residuals
from gpufc.cohort.inference.linear import Design, fit_columns
from gpufc.cohort.rows import ArraySource, CohortMatrix

_SAMPLE = 500
_SKEWED_SHARE = 0.1
# Beyond these, the true variance of a coefficient moves a family-wise error of 5 % severalfold.
_LEAST_RATIO, _MOST_RATIO = 0.8, 1.1


def some_values(rows: CohortMatrix) -> np.ndarray:
    step = rows.shape[1] // _SAMPLE + 1
    return np.vstack([block[:, ::step].copy() for block in rows.on_host()])


def is_skewed(values: np.ndarray) -> bool:
    """Tell whether many columns have a skewness that is over 1, and beyond chance."""
    x = np.ma.masked_invalid(values.astype(np.float64))
    x = x - x.mean(axis=0)
    skewness = (x * x * x).mean(axis=0) / (x * x).mean(axis=0) ** 1.5
    least = np.maximum(1, 3 * np.sqrt(6 / np.maximum(x.count(axis=0), 1)))
    return float(np.ma.filled(np.ma.mean(abs(skewness) > least), 0)) > _SKEWED_SHARE


def misjudged_variance(values: np.ndarray, design: Design) -> float | None:
    """Return the tested coefficient's variance over what least squares takes it for, if that is
    far from 1. Each row's own variance is the mean of its squared residuals over the values."""
    rows = CohortMatrix.with_gaps(get_backend("cpu"), ArraySource(values))
    fits = fit_columns(rows, design)
    is_usable = ~np.isnan(fits.left)
    if not is_usable.any():
        return None
    basis, present = design.factors[0], np.isfinite(values[:, rows.columns][:, is_usable])
    squares = np.vstack([*unit_residuals(rows, fits, of_all=True)], dtype=float) ** 2
    squares *= fits.df_error[is_usable] / np.maximum(squares.sum(axis=0), 1e-300)
    expected = present.sum(axis=1) * (1 - np.square(basis).sum(axis=1))
    own = np.divide(squares.sum(axis=1), expected, np.ones(len(basis)), where=expected > 1e-9)
    tested = basis[:, design.nuisance.shape[1] :]
    lowest, highest = np.linalg.eigvalsh(tested.T * own @ tested)[[0, -1]]
    unevenness = np.square(tested**2 - 1 / len(basis)).sum()
    chance = 3 * np.sqrt(2 * unevenness / is_usable.sum())
    if highest > max(_MOST_RATIO, 1 + chance):
        return float(highest)
    return float(lowest) if lowest < min(_LEAST_RATIO, 1 / (1 + chance)) else None
