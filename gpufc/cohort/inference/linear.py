"""One linear model for every column at once, from a single pass over the people.

Each column is fitted to those who have it. The pass takes a gap for 0, and a small matrix for each
pattern of gaps then makes the design orthonormal over the people who are left.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import special

from gpufc.cohort.gaps import Gaps
from gpufc.cohort.rows import CohortMatrix
from gpufc.errors import InputError, join_some

_CHUNK_VALUES = 2**21


@dataclass(frozen=True, eq=False)
class Design:
    """Regressors that together pass `check_design`."""

    nuisance: np.ndarray
    tested: np.ndarray

    @cached_property
    def factors(self) -> tuple[np.ndarray, np.ndarray]:
        """An orthonormal basis, and the triangle with a positive diagonal that gives the design."""
        basis, triangle = np.linalg.qr(np.hstack([self.nuisance, self.tested]))
        signs = np.where(triangle.diagonal() < 0, -1, 1)
        return basis * signs, triangle * signs[:, None]

    @property
    def has_intercept(self) -> bool:
        """Tell whether the nuisance regressors span a constant."""
        sums = self.factors[0][:, : self.nuisance.shape[1]].sum(axis=0)
        return bool(np.isclose(sums @ sums, len(self.tested), 1e-10))

    def whiteners(self, gaps: Gaps) -> np.ndarray:
        """Return each pattern's whitener. Its row is 0 for a regressor that follows from others."""
        basis = self.factors[0]
        people, rank = basis.shape
        out = np.zeros((len(gaps.bits), rank, rank))
        outer = (basis[:, :, None] * basis[:, None]).reshape(people, -1) if gaps else None
        for top in range(0, len(out), step := _CHUNK_VALUES // (people * rank) + 1):
            present = 1.0 - gaps.absent(span := slice(top, top + step))
            gram = np.eye(rank) if outer is None else present @ outer
            _orthonormalise(gram.reshape(-1, rank, rank), out[span])
        return out


def _orthonormalise(gram: np.ndarray, out: np.ndarray) -> None:
    """Gram and Schmidt's method, on the inner products of many designs at once."""
    for c in range(gram.shape[1]):
        earlier = out[:, :c]
        row = -np.einsum("prc,pr->pc", earlier, np.einsum("prc,pc->pr", earlier, gram[:, c]))
        row[:, c] = 1
        square = np.einsum("pr,pr->p", np.einsum("prc,pc->pr", gram, row), row)
        is_new = square > 1e-10 * np.square(row).sum(axis=1)
        out[:, c] = row / np.sqrt(np.where(is_new, square, np.inf))[:, None]


@dataclass(frozen=True, eq=False)
class ColumnFits:
    """The fit of each of a matrix's columns."""

    design: Design
    gaps: Gaps
    whiteners: np.ndarray  # of each pattern
    origin: np.ndarray  # which was taken from each column first
    along: np.ndarray  # regressors x columns: each column in its own orthonormal basis
    left: np.ndarray  # the sum of squares that the nuisance leaves; NaN if there is no test
    df_tested: np.ndarray
    df_error: np.ndarray

    @cached_property
    def share(self) -> np.ndarray:
        """Of `left`, that the tested regressors explain: partial eta squared."""
        explained = np.square(self.along[self.design.nuisance.shape[1] :]).sum(axis=0)
        return np.minimum(explained / self.left, 1)

    def coefficients(self, span: slice) -> np.ndarray:
        """Return those of some of the basis's columns, given the earlier ones alone."""
        return _times(self.whiteners[:, span, span].transpose(0, 2, 1), self.along[span], self.gaps)

    @cached_property
    def beta(self) -> np.ndarray:
        """Tested regressors x columns; NaN where a column's people cannot tell them all apart."""
        span = slice(self.design.nuisance.shape[1], None)
        beta = np.linalg.inv(self.design.factors[1][span, span]) @ self.coefficients(span)
        return np.where(self.df_tested == len(beta), beta, np.nan)

    @property
    def beta_per_unit(self) -> np.ndarray:
        """Beta for each unit of the last row of `along`; NaN if several regressors are tested."""
        ratios = self.whiteners[self.gaps.patterns, -1, -1] / self.design.factors[1][-1, -1]
        return ratios if self.design.tested.shape[1] == 1 else ratios * np.nan


def _times(matrices: np.ndarray, vectors: np.ndarray, gaps: Gaps) -> np.ndarray:
    """Multiply each column by the matrix of its pattern. That of pattern 0 is the identity."""
    out, lacking = vectors.copy(), np.flatnonzero(gaps.patterns)
    for top in range(0, len(lacking), step := _CHUNK_VALUES // (len(vectors) ** 2 + 1) + 1):
        some = lacking[top : top + step]
        out[:, some] = np.einsum("vrc,cv->rv", matrices[gaps.patterns[some]], vectors[:, some])
    return out


def fit_columns(rows: CohortMatrix, design: Design) -> ColumnFits:
    backend, xp, k = rows.backend, rows.backend.xp, design.tested.shape[1]
    gaps, basis = rows.gaps or Gaps.none(*rows.shape), backend.upload(design.factors[0])
    products, squares = xp.zeros((basis.shape[1], rows.shape[1])), xp.zeros(rows.shape[1])
    origin = None
    for span, block in replace(rows, fill=None).blocks(
        np.float64, rows.block_bytes_for(basis.shape[1])
    ):
        if origin is None:  # with an intercept, this changes no fit and saves digits
            origin = xp.where(xp.isfinite(block[0]), block[0], 0) * design.has_intercept
        block = xp.where(xp.isfinite(block), block - origin, 0) if gaps else block - origin
        products += basis[span].T @ block
        block *= block
        squares += block.sum(axis=0)
    whiteners = design.whiteners(gaps)
    along, squares = _times(whiteners, backend.download(products), gaps), backend.download(squares)
    is_fitted = whiteners.diagonal(axis1=1, axis2=2) > 0
    df_tested = is_fitted[:, -k:].sum(axis=1)[gaps.patterns]
    df_error = gaps.n - is_fitted.sum(axis=1)[gaps.patterns]
    left = squares - np.square(along[:-k]).sum(axis=0)
    left[~(left > 1e-12 * squares) | (df_tested < 1) | (df_error < 1)] = np.nan
    origin = backend.download(origin)
    return ColumnFits(design, gaps, whiteners, origin, along, left, df_tested, df_error)


@dataclass(frozen=True, eq=False)
class LinearTest:
    """A value for each column; NaN for one that too few people have, or that does not vary.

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
        Of a column that everyone has.
    n, df_error : array
        The people who have each column, and its own degrees of freedom.
    residual_sd, standard_error : array
        The second is of beta, where one regressor is tested.
    """

    statistic: np.ndarray
    p: np.ndarray
    q: np.ndarray
    r: np.ndarray
    beta: np.ndarray
    df: tuple[int, float]
    n: np.ndarray
    df_error: np.ndarray
    residual_sd: np.ndarray
    standard_error: np.ndarray


def linear_test(rows: CohortMatrix, design: Design) -> LinearTest:
    """Test some regressors, given others."""
    return as_test(fit_columns(rows, design), rows.columns)


def as_test(fits: ColumnFits, columns: np.ndarray) -> LinearTest:
    design, share, df = fits.design, fits.share, np.maximum(fits.df_error, 0)
    (people, rank), k = design.factors[0].shape, design.tested.shape[1]
    with np.errstate(divide="ignore", invalid="ignore"):
        f, sd = share / (1 - share) * df / fits.df_tested, np.sqrt(fits.left * (1 - share) / df)
    sign, p = np.sign(fits.along[-1]) if k == 1 else 1, special.fdtrc(fits.df_tested, df, f)
    parts = sign * np.sqrt(f) if k == 1 else f, p, fdr(p), sign * np.sqrt(share)
    statistic, p, q, r = spread_over(columns, np.array(parts))
    errors = spread_over(columns, np.array([sd, sd * fits.beta_per_unit]))
    n, df = np.nan_to_num(spread_over(columns, np.array([fits.gaps.n, df]))).astype(int)
    return LinearTest(
        statistic, p, q, r, spread_over(columns, fits.beta), (k, people - rank), n, df, *errors
    )


def spread_over(columns: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Return values in their flagged columns, with NaN in the others."""
    out = np.full((*values.shape[:-1], len(columns)), np.nan)
    out[..., columns] = values
    return out


def fdr(p: np.ndarray) -> np.ndarray:
    """Return Benjamini and Hochberg's adjusted p-values, over those that are defined.

    SciPy has this too, in a module that takes most of a second to import.
    """
    order, q = np.argsort(p)[: np.count_nonzero(~np.isnan(p))], np.full(len(p), np.nan)
    scaled = p[order] * len(order) / np.arange(1, len(order) + 1)
    q[order] = np.minimum.accumulate(scaled[::-1])[::-1]
    return q


def dependent_columns(design: np.ndarray) -> np.ndarray:
    """Flag the columns that take part in some exact linear dependence."""
    norms = np.linalg.norm(design, axis=0)
    triangle = np.linalg.qr(design / np.where(norms > 0, norms, 1), mode="r")
    _, values, vectors = np.linalg.svd(triangle)
    return (np.abs(vectors[np.count_nonzero(values > 1e-9) :]) > 1e-6).any(axis=0)


def independent_columns(design: np.ndarray) -> np.ndarray:
    """Flag the columns that do not follow from those before them."""
    norms = np.linalg.norm(design, axis=0)
    unit, rows = design / np.where(norms > 0, norms, 1), np.zeros((1, len(norms), len(norms)))
    _orthonormalise((unit.T @ unit)[None], rows)
    return rows[0].diagonal() > 0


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
