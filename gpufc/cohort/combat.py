"""ComBat (Johnson et al. 2007; Fortin et al. 2018), in neuroCombat's parametric form.

Each site's shift and scale are shrunk towards those of its other values. All of that follows from
each site's counts, sums and sums of squares, so the values are passed over, and never held.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from gpufc.backend import get_backend
from gpufc.cohort.inference.linear import Design, check_design, fit_columns, independent_columns
from gpufc.cohort.rows import CohortMatrix, RowSource, find_gaps
from gpufc.errors import InputError, join_some

_BLOCK_BYTES = 2**22
_TOLERANCE, _MOST_STEPS = 1e-6, 1000


class _Moments(NamedTuple):
    """Sites x values, of what the covariates leave."""

    n: np.ndarray
    mean: np.ndarray
    squares: np.ndarray  # about that mean


def _moments(
    source: RowSource, site: np.ndarray, covariates: np.ndarray, slopes: np.ndarray
) -> _Moments:
    from gpufc.backend.site_sums import add_rows

    n, origin, sums, squares = np.zeros((4, site.max() + 1, source.shape[1]))
    top = 0
    for block in source.blocks(_BLOCK_BYTES):
        span = slice(top, top := top + len(block))
        add_rows(block, site[span], covariates[span], slopes, n, origin, sums, squares)
    shift = sums / np.maximum(n, 1)
    return _Moments(n, origin + shift, np.maximum(squares - shift * sums, 0))


def _shrunk(n: np.ndarray, shift: np.ndarray, squares: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return one site's shifts and variances, by empirical Bayes. All is standardised."""
    shifts, variances = shift[n > 0], squares[n > 1] / (n[n > 1] - 1)
    own = np.where(n > 1, squares / np.maximum(n - 1, 1), variances.mean())
    if len(variances) < 2 or not (variances.var() > 0 and shifts.var() > 0):  # nothing to borrow
        return shift, own
    mean, spread, typical = shifts.mean(), shifts.var(ddof=1), variances.mean()
    shape = 2 + typical**2 / variances.var(ddof=1)  # of an inverse gamma, by its moments
    pull, fixed, df = spread * n, squares / 2 + typical * (shape - 1), n / 2 + shape - 1
    variance = own
    for _ in range(_MOST_STEPS):
        moved = (shift - mean) * variance / np.maximum(pull + variance, 1e-300)
        before, variance = variance, (fixed + n / 2 * moved * moved) / df
        if (np.abs(variance - before) <= _TOLERANCE * variance).all():
            break
    return shift - moved, variance


@dataclass(frozen=True, eq=False)
class Combat:
    """What is learnt from some people. A value that does not vary within sites is left as it is."""

    slopes: np.ndarray  # covariates x values
    mean: np.ndarray
    sd: np.ndarray  # within sites
    effects: dict[object, tuple[np.ndarray, np.ndarray]]  # each site's mean, and 1 / its scale

    @classmethod
    def fit(cls, source: RowSource, sites: np.ndarray, covariates: np.ndarray) -> Self:
        names, site = np.unique(sites, return_inverse=True)
        if len(names) < 2:
            raise InputError(
                f"Harmonising needs two sites, and all are of '{names[0]}'. Do without."
            )
        _check_sizes(names, site)
        covariates, (_, values) = np.ascontiguousarray(covariates), source.shape
        slopes = np.zeros((covariates.shape[1], values))
        if len(slopes):
            design = Design(1.0 * (site[:, None] == np.arange(len(names))), covariates)
            terms = ["the sites"] * len(names) + ["the covariates"] * len(slopes)
            check_design(np.hstack([design.nuisance, covariates]), terms)
            rows = CohortMatrix(
                get_backend("cpu"), source, np.ones(values, bool), find_gaps(source)
            )
            slopes = np.nan_to_num(fit_columns(rows, design).beta)
        moments = _moments(source, site, covariates, slopes)
        n = np.maximum(moments.n.sum(axis=0), 1)
        mean, sd = (
            (moments.n * moments.mean).sum(axis=0) / n,
            np.sqrt(moments.squares.sum(axis=0) / n),
        )
        sd[sd <= 1e-12 * np.abs(mean)] = 0
        return cls(slopes, mean, sd, {})._with_effects(names, moments)

    def _with_effects(self, names: Iterable[object], moments: _Moments) -> Self:
        effects, varies = dict(self.effects), self.sd > 0
        sd, mean = self.sd[varies], self.mean[varies]
        for name, n, own, squares in zip(names, *(x[:, varies] for x in moments), strict=True):
            centre, scale = self.mean.copy(), np.ones(len(varies))
            if (n > 1).any():
                shift, variance = _shrunk(n, (own - mean) / sd, squares / sd**2)
                centre[varies] += shift * sd
                scale[varies] = np.where(variance > 0, variance, 1) ** -0.5
            effects[name] = centre, scale
        return replace(self, effects=effects)

    def with_new_sites(self, source: RowSource, sites: np.ndarray, covariates: np.ndarray) -> Self:
        """Add the effects of sites that the fit never saw, from their own people."""
        names, site = np.unique(sites, return_inverse=True)
        _check_sizes(names, site)
        moments = _moments(source, site, np.ascontiguousarray(covariates), self.slopes)
        return self._with_effects(names, moments)

    def harmonised(
        self, source: RowSource, sites: np.ndarray, covariates: np.ndarray
    ) -> Iterator[np.ndarray]:
        """Yield the source's blocks without their sites' effects."""
        from gpufc.backend.site_sums import adjust_rows

        numbers = {name: number for number, name in enumerate(self.effects)}
        site, covariates = (
            np.array([numbers[name] for name in sites]),
            np.ascontiguousarray(covariates),
        )
        centres, scales = map(np.array, zip(*self.effects.values(), strict=True))
        top = 0
        for block in source.blocks(_BLOCK_BYTES):
            span, out = slice(top, top := top + len(block)), np.empty_like(block)
            adjust_rows(
                block, site[span], covariates[span], self.slopes, centres, scales, self.mean, out
            )
            yield out


def covariates_beside(sites: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Flag those columns that do not follow from the sites, as an intercept does."""
    dummies = sites[:, None] == np.unique(sites)
    return independent_columns(np.hstack([dummies, columns]))[dummies.shape[1] :]


def _check_sizes(names: np.ndarray, site: np.ndarray) -> None:
    if len(alone := names[np.bincount(site) < 2]):
        raise InputError(
            "ComBat needs two people to learn a site's scale from, and "
            f"{join_some(map(str, alone))} has one. Leave that site out, or join it to another."
        )
