"""One linear model for every column at once, from a single pass over the people."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from gpufc.cohort.rows import CohortMatrix
from gpufc.errors import InputError, join_some


@dataclass(frozen=True, eq=False)
class LinearTest:
    """A value for each column; NaN for one that someone lacks, or that does not vary.

    Attributes
    ----------
    statistic : array
        t where one regressor is tested, and else F.
    p, q : array
        Two-sided, and after Benjamini and Hochberg's correction.
    r : array
        The correlation, adjusted for the other regressors; for F, the multiple correlation.
    beta : array, tested regressors x columns
    df : (int, int)
    """

    statistic: np.ndarray
    p: np.ndarray
    q: np.ndarray
    r: np.ndarray
    beta: np.ndarray
    df: tuple[int, int]


def fit_columns(
    rows: CohortMatrix, nuisance: np.ndarray, tested: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the share of each column's remaining variance that `tested` explains, and betas."""
    backend, k, design = rows.backend, tested.shape[1], np.hstack([nuisance, tested])
    basis, triangle = np.linalg.qr(design)
    # With an intercept, taking the first person from all changes no fit and saves digits.
    centred = np.allclose(np.linalg.norm(basis[:, :-k].sum(axis=0)), np.sqrt(len(basis)), 1e-10)
    on_device, origin = backend.upload(basis), None
    products = backend.xp.zeros((design.shape[1], rows.shape[1]))
    squares = backend.xp.zeros(rows.shape[1])
    for span, block in rows.blocks(np.float64):
        origin = block[0] * centred if origin is None else origin
        block = block - origin
        products += on_device[span].T @ block
        block *= block
        squares += block.sum(axis=0)
    products, squares = backend.download(products), backend.download(squares)
    left = squares - (products[:-k] ** 2).sum(axis=0)
    share = np.minimum(
        (products[-k:] ** 2).sum(axis=0) / np.where(left > 1e-12 * squares, left, np.nan), 1
    )
    return share, np.linalg.inv(triangle[-k:, -k:]) @ products[-k:]


def linear_test(rows: CohortMatrix, nuisance: np.ndarray, tested: np.ndarray) -> LinearTest:
    """Test some regressors, given others. Together they must pass `check_design`."""
    share, beta = fit_columns(rows, nuisance, tested)
    k, df = tested.shape[1], len(tested) - tested.shape[1] - nuisance.shape[1]
    with np.errstate(divide="ignore"):
        f = share / (1 - share) * df / k
    sign = np.sign(beta[0]) if k == 1 else 1
    p = special.fdtrc(k, df, f)
    parts = sign * np.sqrt(f) if k == 1 else f, p, fdr(p), sign * np.sqrt(share)
    statistic, p, q, r, *betas = spread_over(rows.columns, np.vstack([*parts, beta]))
    return LinearTest(statistic, p, q, r, np.array(betas), (k, df))


def spread_over(columns: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Return values in their flagged columns, with NaN in the others."""
    out = np.full((*values.shape[:-1], len(columns)), np.nan)
    out[..., columns] = values
    return out


def fdr(p: np.ndarray) -> np.ndarray:
    """Return Benjamini and Hochberg's adjusted p-values, over those that are defined."""
    from scipy.stats import false_discovery_control

    defined = ~np.isnan(p)
    return spread_over(defined, np.atleast_1d(false_discovery_control(p[defined])))


def dependent_columns(design: np.ndarray) -> np.ndarray:
    """Flag the columns that take part in some exact linear dependence."""
    norms = np.linalg.norm(design, axis=0)
    triangle = np.linalg.qr(design / np.where(norms > 0, norms, 1), mode="r")
    _, values, vectors = np.linalg.svd(triangle)
    return (np.abs(vectors[np.count_nonzero(values > 1e-9) :]) > 1e-6).any(axis=0)


def check_design(design: np.ndarray, terms: Sequence[str]) -> None:
    """Refuse a design that cannot be fitted. `terms` names the term of each column."""
    if len(design) <= design.shape[1]:
        raise InputError(
            f"The design has {design.shape[1]} columns and only {len(design)} people. Use fewer "
            "terms; text, or C(), makes a column for each value."
        )
    if (tangled := dependent_columns(design)).any():
        confounded = join_some(dict.fromkeys(np.array(terms)[tangled]), 20)
        raise InputError(
            f"The design is confounded: {confounded} cannot be told apart in these people. Leave "
            "one of those terms out."
        )
