"""The second pass of `glm` where rows belong together: sandwich errors, or a mixed model."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, TypeVar

import numpy as np
from scipy import special

from gpufc.backend import Backend, get_backend
from gpufc.backend.blas import mapping_on
from gpufc.cohort.inference.dependence import Dependence
from gpufc.cohort.inference.linear import ColumnFits, LinearTest, fdr, spread_over
from gpufc.cohort.inference.mixed import MixedModel
from gpufc.cohort.inference.sandwich import Sandwich, count_planes
from gpufc.cohort.inference.tested_columns import TestedColumns
from gpufc.commands.glm.residual_files import ResidualFile
from gpufc.engine.compute.resources import TaskResources
from gpufc.errors import InputError, join_some

Part = TypeVar("Part")
_HOST_VALUES = 2**18  # that a thread takes at once


class Estimates(NamedTuple):
    """Of the columns that have a test, on the scale of their unit residuals."""

    statistics: np.ndarray  # t, or the root of F
    df_error: np.ndarray
    errors: np.ndarray
    effects: np.ndarray  # columns x tested, of the whitened regressors


@dataclass(frozen=True, eq=False)
class ClusteredFit:
    fits: ColumnFits  # by least squares
    dependence: Dependence
    residuals: ResidualFile

    @property
    def _has_test(self) -> np.ndarray:
        return ~np.isnan(self.fits.left)

    @property
    def _tested(self) -> int:
        return self.fits.design.tested.shape[1]

    def _by_tile(
        self, work: Callable[[np.ndarray, np.ndarray], Part], backend: Backend
    ) -> Iterator[list[Part]]:
        """Yield `work` of the residuals and the patterns of each tile's parts."""
        file, patterns = self.residuals, self.fits.gaps.patterns[self._has_test]
        is_host = backend.tile_bytes is None
        size = _HOST_VALUES if is_host else backend.batch_values // count_planes(self._tested)
        step = max(size // max(file.rows, self.fits.whiteners[0].size) // 32 * 32, 32)
        with mapping_on(backend) as each:
            for span, [tile] in zip(file.spans, file.read(file.spans), strict=True):
                cuts, own = range(step, len(span), step), patterns[span.start : span.stop]
                yield list(each(work, np.split(tile, cuts, axis=1), np.split(own, cuts)))

    def sandwich(
        self, with_planes: bool, share: TaskResources
    ) -> tuple[Estimates, tuple[TestedColumns, ResidualFile] | None]:
        """With the estimates comes what their bootstrap needs, if that is asked for."""
        assert self.dependence.clusters is not None
        fits, has_test, found = self.fits, self._has_test, []
        sandwich = Sandwich(fits, self.dependence.clusters)
        if np.isnan(sandwich.correction(0).df_error):
            raise InputError(
                "Robust errors come from the differences between clusters, and these are too few: "
                "one person or family alone decides a part of the tested term. Leave that level "
                "out, or join it to another."
            )
        backend = get_backend("cpu", 1) if share.device == "cpu" else share.backend
        path = self.residuals.path.with_name("planes")
        file = replace(self.residuals, path=path, planes=count_planes(self._tested))
        path.unlink(missing_ok=True)
        patterns, spreads = fits.gaps.patterns[has_test], {}
        work = partial(sandwich.fit, backend, with_planes=with_planes)
        for span, parts in zip(file.spans, self._by_tile(work, backend), strict=True):
            found += [part[:3] for part in parts]
            if with_planes:
                is_defined = np.isfinite(np.concatenate([part.df_error for part in parts]))
                file.append(np.concatenate([part.planes for part in parts], axis=-1) * is_defined)
                for pattern in np.unique(patterns[span.start : span.stop]).tolist():
                    spreads[pattern] = sandwich.correction(pattern).spreads.astype(np.float32)
        statistics, df, errors = map(np.concatenate, zip(*found, strict=True))
        effects = (fits.along[-self._tested :] / np.sqrt(fits.left)).T[has_test]
        estimates = Estimates(statistics, df, errors, effects)
        if not with_planes:
            return estimates, None
        unused = np.zeros_like(spreads[int(patterns[0])])
        columns = TestedColumns(
            np.nan_to_num(statistics),
            fits.df_tested[has_test],
            np.nan_to_num(df, nan=1),
            patterns,
            fits.gaps.bits,
            fits.whiteners.astype(np.float32),
            np.array([spreads.get(pattern, unused) for pattern in range(len(fits.whiteners))]),
        )
        return estimates, (columns, file)

    def mixed(self) -> tuple[Estimates, dict[str, np.ndarray]]:
        """With the estimates comes each level's share of the variance, the outermost first."""
        levels = self.dependence.levels
        model = MixedModel(self.fits, list(levels.values()))
        if not model.tells_variances_apart:
            raise InputError(
                f"The variances of {join_some(levels)} cannot be told from each other or from the "
                "fixed terms. A column can be a random intercept, or else a fixed term or the "
                "sites of --harmonise, but not both."
            )
        parts = (part for tile in self._by_tile(model.fit, get_backend("cpu")) for part in tile)
        *estimates, shares = map(np.concatenate, zip(*parts, strict=True))
        named = zip(["residual", *levels], shares.T, strict=True)
        return Estimates(*estimates), {f"share_{name}": x for name, x in reversed([*named])}

    def _within_people(self, residuals: np.ndarray, patterns: np.ndarray) -> np.ndarray:
        basis, whiteners = self.fits.design.factors[0], self.fits.whiteners[patterns]
        along = whiteners @ (residuals.T @ basis)[..., None]
        fitted = basis @ (along.swapaxes(1, 2) @ whiteners)[:, 0].T
        return self.dependence.within_people(
            residuals - fitted, self.fits.gaps.absent(patterns).T == 0
        )

    def test(self, estimates: Estimates, present: np.ndarray) -> LinearTest:
        """`present` flags the fitted columns among all.

        The size of a change within people is set against the variation within people.
        """
        fits, has_test, k = self.fits, self._has_test, self._tested
        statistics, df, errors, effects = (spread_over(has_test, part.T) for part in estimates)
        unexplained, df_pooled = 1 - fits.share, fits.df_error
        if self.dependence.is_within_people:
            tiles = self._by_tile(self._within_people, get_backend("cpu"))
            parts = np.hstack([part for tile in tiles for part in tile])
            unexplained, df_pooled = spread_over(has_test, parts)
        scale, explained = np.sqrt(fits.left), np.square(effects).sum(axis=0)
        beta = replace(fits, along=np.vstack([fits.along[:-k], effects * scale])).beta
        with np.errstate(divide="ignore", invalid="ignore"):
            r = np.sqrt(explained / (explained + unexplained)) * (
                np.sign(effects[0]) if k == 1 else 1
            )
            sd = scale * np.sqrt(unexplained / np.where(df_pooled > 0, df_pooled, np.nan))
        p = special.fdtrc(fits.df_tested, df, statistics**2)
        errors = errors * scale * fits.beta_per_unit
        columns = statistics if k == 1 else statistics**2, p, fdr(p), r, df, sd, errors
        statistic, p, q, r, df, sd, errors = spread_over(
            present, np.where(np.isnan(p), np.nan, columns)
        )
        n = np.nan_to_num(spread_over(present, self.dependence.people_with(fits.gaps))).astype(int)
        typical = float(np.nanmedian(df)) if np.isfinite(df).any() else np.nan
        beta = spread_over(present, beta)
        return LinearTest(statistic, p, q, r, beta, (k, typical), n, df, sd, errors)
