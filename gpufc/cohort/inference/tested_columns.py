"""The columns that have a test, ready for any shuffle on any device."""

from collections.abc import Callable
from typing import NamedTuple, Self

import numpy as np

from gpufc.backend import Array, Backend, get_backend
from gpufc.backend.interface import LEAST_UNEXPLAINED, ResidualTile, Shuffles
from gpufc.cohort.gaps import renumbered
from gpufc.cohort.inference.freedman_lane import Exchange
from gpufc.cohort.inference.linear import ColumnFits
from gpufc.cohort.inference.sandwich import SandwichTile, sandwich_statistics, wald_scales

# Shuffles are in float32. One that changes nothing must still count as being as extreme.
AS_EXTREME = 1 - 1e-4


class TestedTile(NamedTuple):
    """Some columns on the device, with all that any shuffle needs of them."""

    span: slice
    statistics: Callable[[Shuffles], Array]  # gives columns x shuffles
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
    spreads: np.ndarray | None = None  # of each pattern, for the wild bootstrap; see `sandwich`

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

    def tile(self, backend: Backend, span: slice, planes: Array) -> TestedTile:
        """Take planes x rows x columns. Least squares has one plane, of its residuals."""
        extreme = (AS_EXTREME * np.abs(self.statistics[span, None])).astype(np.float32)
        test = self._least_squares if self.spreads is None else self._sandwich
        return TestedTile(
            span,
            test(backend, span, planes),
            backend.upload(extreme),
            self.comparable(backend, span, np.float32),
        )

    def _least_squares(
        self, backend: Backend, span: slice, planes: Array
    ) -> Callable[[Shuffles], Array]:
        used, patterns = renumbered(self.patterns[span])
        absent = np.unpackbits(self.bits[used], axis=1, count=planes.shape[1])
        ratios = (self.df_error[span] / self.df_tested[span]).astype(np.float32)
        arrays = patterns, absent, np.asarray(self.whiteners[used]), ratios
        tile = ResidualTile(planes[0], *map(backend.upload, arrays))
        return lambda shuffles: backend.shuffled_statistics(tile, shuffles)

    def _sandwich(
        self, backend: Backend, span: slice, planes: Array
    ) -> Callable[[Shuffles], Array]:
        assert self.spreads is not None
        has_gaps = self.patterns[span].any()
        patterns = self.patterns[span] if has_gaps else [0]
        tile = SandwichTile(
            planes,
            backend.upload(self.whiteners[patterns]) if has_gaps else None,
            backend.upload(self.spreads[patterns]),
            backend.upload(wald_scales(self.df_tested[span], self.df_error[span]).astype("f4")),
        )
        return lambda each: sandwich_statistics(backend, tile, each.shuffled, each.tested)[0]
