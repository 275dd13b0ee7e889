"""Shuffling what the nuisance regressors leave (Freedman and Lane 1983; Winkler et al. 2014).

To shuffle the residuals and fit the design is to fit the shuffled design to the residuals. So a
batch of permutations is one product, of the residuals with many copies of a small basis.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from gpufc.backend import Array, Backend, get_backend
from gpufc.backend.interface import LEAST_UNEXPLAINED, ResidualTile, Shuffles
from gpufc.cohort.gaps import renumbered
from gpufc.cohort.inference.linear import ColumnFits, Design
from gpufc.cohort.means import within_people
from gpufc.cohort.permutations import Shuffler, numbered, sign_flips
from gpufc.cohort.rows import CohortMatrix
from gpufc.errors import InputError

_FEWEST_FLIPPED_BLOCKS = 10
# Shuffles are in float32. One that changes nothing must still count as being as extreme.
AS_EXTREME = 1 - 1e-4


def _is_constant_within(blocks: np.ndarray, columns: np.ndarray) -> np.ndarray:
    first = np.unique(blocks, return_index=True)[1]
    return np.isclose(columns, columns[first[blocks]], 1e-9, 0).all(axis=0)


@dataclass(frozen=True, eq=False)
class Exchange:
    """How a design's rows are shuffled: within their blocks, or by the sign of each block."""

    design: Design
    blocks: np.ndarray
    flips: bool
    fixed: int  # its first regressors, which no shuffle changes, and so have no part in the product

    @classmethod
    def of(cls, design: Design, blocks: np.ndarray | None, sites: np.ndarray | None) -> Self:
        """A change within people, and a test of the mean, flip signs. Others keep to their site."""
        rows, sums = len(design.tested), design.factors[0].sum(axis=0)
        if design.person is not None:
            return cls._flipping(design, design.person, blocks)
        if not design.has_intercept and np.isclose(sums @ sums, rows, 1e-10):
            return cls._flipping(design, np.arange(rows), blocks)
        if not design.has_intercept:
            raise InputError("Permutations need an intercept. Take the 0 or -1 out of the formula.")
        blocks = numbered(np.zeros(rows), *(x for x in (blocks, sites) if x is not None))
        if _is_constant_within(blocks, design.tested).all():
            raise InputError(
                "The tested term is the same throughout each block, so no permutation changes it. "
                "Leave out --blocks, or test a term that varies within them."
            )
        is_fixed = _is_constant_within(blocks, design.nuisance)
        nuisance = design.nuisance[:, np.argsort(~is_fixed, kind="stable")]
        return cls(replace(design, nuisance=nuisance), blocks, False, int(is_fixed.sum()))

    @classmethod
    def _flipping(cls, design: Design, person: np.ndarray, blocks: np.ndarray | None) -> Self:
        if blocks is not None and (count := len(np.unique(blocks))) < _FEWEST_FLIPPED_BLOCKS:
            raise InputError(
                f"This test flips the signs of whole blocks, such as families, and {count} are "
                "too few. Leave out --blocks; sites belong in the formula, or in --harmonise."
            )
        return cls(design, person if blocks is None else numbered(blocks), True, 0)

    @property
    def rank(self) -> int:
        """How many regressors a shuffle changes."""
        return self.design.factors[0].shape[1] - self.fixed

    def shuffles(self, backend: Backend, seed: int, indices: range) -> Shuffles:
        """Only the order of the rows, or their signs, goes to the device."""
        basis = backend.upload(self.design.factors[0][:, self.fixed :].astype(np.float32))
        rows = np.arange(len(basis), dtype=np.int32)
        if self.flips:
            signs = np.array([sign_flips(self.blocks, seed, index) for index in indices], "f4")
            shuffled = basis[:, :, None] * backend.upload(signs.T)[:, None]
            moves = origins = backend.xp.empty((0, len(indices)), np.int32)
        else:
            shuffler = Shuffler(rows, self.blocks)
            forward = np.array([shuffler(seed, index) for index in indices], np.int32)
            backward = np.empty_like(forward)
            np.put_along_axis(backward, forward, rows[None], axis=1)
            moves, origins = backend.upload(forward.T), backend.upload(backward.T)
            shuffled = basis[moves].transpose(0, 2, 1)
        shuffled = backend.xp.ascontiguousarray(shuffled).reshape(len(basis), -1)
        return Shuffles(basis, self.design.tested.shape[1], shuffled, moves, origins)


def unit_residuals(rows: CohortMatrix, fits: ColumnFits) -> Iterator[np.ndarray]:
    """Yield each row of what the nuisance leaves of the columns that have a test; 0 in gaps."""
    design, has_test = fits.design, ~np.isnan(fits.left)
    span = slice(design.nuisance.shape[1])
    basis, scale = design.factors[0][:, span], fits.left[has_test] ** -0.5
    coefficients, origin = fits.coefficients(span)[:, has_test], fits.origin[has_test]

    def residuals() -> Iterator[np.ndarray]:
        top = 0
        for block in rows.on_host():
            block = block.compress(has_test, axis=1) - origin
            block -= basis[top : (top := top + len(block))] @ coefficients
            block *= scale
            yield from block

    each = residuals() if design.person is None else within_people(residuals(), design.person, True)
    return (np.where(np.isfinite(row), row, 0) if fits.gaps else row for row in each)


class TestedTile(NamedTuple):
    """Some columns on the device, with all that any shuffle needs of them."""

    span: slice
    residuals: ResidualTile
    extreme: Array  # columns x 1: the size from which a statistic counts as that of the data
    comparable: Callable[[Array], Array]  # see `TestedColumns.comparable`


class TestedColumns(NamedTuple):
    """What a shuffle needs of the columns that have a test, but for their residuals."""

    statistics: np.ndarray  # t, or the root of F
    df_tested: np.ndarray
    df_error: np.ndarray
    patterns: np.ndarray
    bits: np.ndarray  # as in `Gaps`
    whiteners: np.ndarray

    @classmethod
    def of(cls, fits: ColumnFits, exchange: Exchange) -> Self:
        has_test, moving = ~np.isnan(fits.left), slice(exchange.fixed, None)
        share, k, df = (x[has_test] for x in (fits.share, fits.df_tested, fits.df_error))
        sign = np.sign(fits.along[-1, has_test]) if fits.design.tested.shape[1] == 1 else 1
        statistics = sign * np.sqrt(share / np.maximum(1 - share, LEAST_UNEXPLAINED) * df / k)
        whiteners = fits.whiteners[:, moving, moving].astype(np.float32)
        return cls(statistics, k, df, fits.gaps.patterns[has_test], fits.gaps.bits, whiteners)

    @property
    def observed(self) -> np.ndarray:
        comparable = self.comparable(get_backend("cpu"), slice(None), np.float64)
        return comparable(self.statistics[:, None])[:, 0]

    def comparable(self, backend: Backend, span: slice, dtype: type) -> Callable[[Array], Array]:
        """Return a function of values x shuffles: what is as rare with the most degrees of freedom.

        Else the heavy tails of a value that few people have would set the null for all. The link is
        Bartlett's chi-square, (df + k / 2 - 1) log(1 + k F / df).
        """
        k, df = self.df_tested[span], self.df_error[span]
        most_k, most_df = self.df_tested.max(), self.df_error.max()
        if (k == most_k).all() and (df == most_df).all():
            return lambda statistics: statistics
        terms = k / df, (df + k / 2 - 1) / (most_df + most_k / 2 - 1)
        xp = backend.xp
        ratios, powers = backend.upload(np.array(terms, dtype)[..., None])

        def linked(statistics: Array) -> Array:
            grown = xp.exp(powers * xp.log(1 + ratios * xp.square(statistics)))
            return xp.copysign(xp.sqrt((grown - 1) * float(most_df / most_k)), statistics)

        return linked

    def tile(self, backend: Backend, span: slice, residuals: Array) -> TestedTile:
        used, patterns = renumbered(self.patterns[span])
        absent = np.unpackbits(self.bits[used], axis=1, count=len(residuals))
        ratios = (self.df_error[span] / self.df_tested[span]).astype(np.float32)
        arrays = patterns, absent, np.asarray(self.whiteners[used]), ratios
        extreme = (AS_EXTREME * np.abs(self.statistics[span, None])).astype(np.float32)
        return TestedTile(
            span,
            ResidualTile(residuals, *map(backend.upload, arrays)),
            backend.upload(extreme),
            self.comparable(backend, span, np.float32),
        )
