"""Shuffling what the nuisance regressors leave (Freedman and Lane 1983; Winkler et al. 2014).

To shuffle the residuals and fit the design is to fit the shuffled design to the residuals. So a
batch of permutations is one product, of the residuals with many copies of a small basis.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import special

from gpufc.backend import Backend
from gpufc.backend.interface import Shuffles
from gpufc.cohort.inference.linear import ColumnFits, Design
from gpufc.cohort.permutations import Shuffler, numbered, sign_flips
from gpufc.cohort.rows import CohortMatrix, placed
from gpufc.errors import InputError

FEWEST_FLIPPED_BLOCKS = 10
_CACHED_VALUES = 2**15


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
        """Of independent rows. A test of the mean flips signs; others keep to their site."""
        rows, sums = len(design.tested), design.factors[0].sum(axis=0)
        if not design.has_intercept and np.isclose(sums @ sums, rows, 1e-10):
            return cls._of_mean(design, blocks)
        if not design.has_intercept:
            raise InputError("Permutations need an intercept. Take the 0 or -1 out of the formula.")
        blocks = numbered(np.zeros(rows), *(x for x in (blocks, sites) if x is not None))
        if _is_constant_within(blocks, design.tested).all():
            raise InputError(
                "The tested term is the same throughout each block, so no permutation changes it. "
                "If they are families, give that column as --family instead of --blocks."
            )
        is_fixed = _is_constant_within(blocks, design.nuisance)
        nuisance = design.nuisance[:, np.argsort(~is_fixed, kind="stable")]
        return cls(replace(design, nuisance=nuisance), blocks, False, int(is_fixed.sum()))

    @classmethod
    def _of_mean(cls, design: Design, blocks: np.ndarray | None) -> Self:
        if blocks is not None and (count := len(np.unique(blocks))) < FEWEST_FLIPPED_BLOCKS:
            raise InputError(
                f"This test flips the signs of whole blocks, such as families, and {count} are "
                "too few. Leave out --blocks; sites belong in the formula, or in --harmonise."
            )
        rows = np.arange(len(design.tested))
        return cls.flipping(design, rows if blocks is None else numbered(blocks))

    @classmethod
    def flipping(cls, design: Design, clusters: np.ndarray) -> Self:
        return cls(design, clusters, True, 0)

    @property
    def distinct(self) -> float:
        """How many different tests the shuffles can give, but for those of opposite sign."""
        if self.flips:
            sizes = np.abs(self.design.factors[0][:, self.design.nuisance.shape[1] :]).max(axis=1)
            return 2.0 ** min(len(np.unique(self.blocks[sizes > 1e-9 * sizes.max()])) - 1, 99)
        alike = np.bincount(numbered(self.blocks, *self.design.tested.T))
        orders = special.gammaln(1 + np.bincount(self.blocks)).sum()
        return round(math.exp(min(orders - special.gammaln(1 + alike).sum(), 99)))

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


def unit_residuals(
    rows: CohortMatrix, fits: ColumnFits, of_all: bool = False
) -> Iterator[np.ndarray]:
    """Yield float32 blocks of rows of what the nuisance leaves of the columns that have a test.

    They have 0 in gaps. `of_all` takes the tested regressors off too, and keeps the scale.
    """
    has_test = ~np.isnan(fits.left)
    span = slice(None if of_all else fits.design.nuisance.shape[1])
    basis, scale = fits.design.factors[0][:, span], fits.left[has_test] ** -0.5
    # The origin is the coefficient of one more regressor.
    coefficients = np.vstack([fits.coefficients(span), fits.origin]).compress(has_test, axis=1)
    basis = np.column_stack([basis, np.ones(len(basis))])
    for some, block in placed(rows.on_host(rows.block_bytes_for(basis.shape[1]))):
        block = block if has_test.all() else block.compress(has_test, axis=1)
        out = np.empty(block.shape, np.float32)
        for left in range(0, len(scale), step := _CACHED_VALUES // len(out) + 1):
            part = slice(left, left + step)
            fitted = basis[some] @ coefficients[:, part]
            np.subtract(block[:, part], fitted, out=fitted)
            np.multiply(fitted, scale[part], out=out[:, part], casting="same_kind")
        yield np.where(np.isfinite(out), out, 0) if fits.gaps else out
