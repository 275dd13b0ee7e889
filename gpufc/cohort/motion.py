"""How much of a cohort's connectivity goes with its head motion."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from gpufc.cohort.inference.linear import Design, dependent_columns, fdr, fit_columns, spread_over
from gpufc.cohort.rows import CohortMatrix
from gpufc.errors import InputError

_ALPHA = 0.05


@dataclass(frozen=True, eq=False)
class QcFc:
    """Each edge's correlation with mean FD across people (Power et al. 2015; Ciric et al. 2017).

    Attributes
    ----------
    r, p : array
        For each edge; NaN where someone lacks it.
    median : float
        Of the absolute correlations.
    share, share_fdr : float
        Of the edges with p < 0.05, as it is and after Benjamini and Hochberg's correction.
    distance_dependence : float
        The Spearman correlation of r with the edges' lengths; NaN without those.
    """

    r: np.ndarray
    p: np.ndarray
    median: float
    share: float
    share_fdr: float
    distance_dependence: float


def qcfc(
    rows: CohortMatrix, fd: np.ndarray, covariates: np.ndarray, distances: np.ndarray | None
) -> QcFc:
    r, df, _ = motion_correlations(rows, fd, covariates)
    scores = qcfc_scores(r, df, distances)
    summary = {name: scores[f"qcfc_{name}"] for name in ("median", "share", "share_fdr")}
    return QcFc(r, p_values(r, df), distance_dependence=scores["distance_dependence"], **summary)


def motion_correlations(
    rows: CohortMatrix, fd: np.ndarray, covariates: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return each edge's partial correlation with mean FD, its df, and its number of people."""
    nuisance = np.column_stack([np.ones(len(fd)), covariates])
    if missing := np.count_nonzero(~np.isfinite(fd)):
        raise InputError(f"{missing} of {len(fd)} people have no mean FD.")
    if len(fd) < (least := nuisance.shape[1] + 2):
        raise InputError(f"QC-FC needs at least {least} people, and has {len(fd)}.")
    if dependent_columns(np.column_stack([nuisance, fd])).any():
        raise InputError("Mean FD or a covariate does not vary, or follows from the others.")
    fits = fit_columns(rows, Design(nuisance, fd[:, None]))
    if np.isnan(fits.share).all():
        raise InputError("No edge is defined for most people and varies between them.")
    found = np.sign(fits.along[-1]) * np.sqrt(fits.share), fits.df_error, fits.gaps.n
    return tuple(spread_over(rows.columns, np.array(found)))


def p_values(r: np.ndarray, df: np.ndarray) -> np.ndarray:
    return special.betainc(df / 2, 0.5, 1 - np.square(r))


def _r_at(p: float | np.ndarray, df: int) -> np.ndarray:
    return np.sqrt(special.betainccinv(0.5, df / 2, p))


def qcfc_scores(r: np.ndarray, df: np.ndarray, distances: np.ndarray | None) -> dict[str, float]:
    """Sum up the correlations, with no p-value but those that the scores turn on."""
    defined = ~np.isnan(r)
    sizes, df = np.sort(np.abs(r[defined]))[::-1], df[defined]
    if np.ptp(df):
        p = p_values(r[defined], df)
        significant, count = (int(np.count_nonzero(x < _ALPHA)) for x in (p, fdr(p)))
    else:
        significant = count = int(np.count_nonzero(sizes > _r_at(_ALPHA, df[0])))
        # Benjamini and Hochberg's count is the largest k whose edge has p <= k alpha / edges.
        while count and (passing := _passing(sizes, count, df[0])) < count:
            count = passing
    return {
        "qcfc_median": float(sizes[[(len(sizes) - 1) // 2, len(sizes) // 2]].mean()),
        "qcfc_chance": float(_r_at(0.5, round(df.mean()))),
        "qcfc_share": significant / len(sizes),
        "qcfc_share_fdr": count / len(sizes),
        "distance_dependence": np.nan if distances is None else spearman(r, distances),
    }


def _passing(descending: np.ndarray, count: int, df: int) -> int:
    least = _r_at(_ALPHA * count / len(descending), df)
    return len(descending) - int(np.searchsorted(descending[::-1], least, "right"))


def spearman(a: np.ndarray, b: np.ndarray) -> float:
    """Return the rank correlation over the pairs that are defined."""
    both = np.isfinite(a) & np.isfinite(b)
    if both.sum() < 3 or not (np.ptp(a[both]) and np.ptp(b[both])):
        return np.nan
    return float(np.corrcoef(_ranks(a[both]), _ranks(b[both]))[0, 1])


def _ranks(x: np.ndarray) -> np.ndarray:
    """As SciPy's `rankdata`, whose module takes most of a second to import."""
    order, ranks = np.argsort(x), np.empty(len(x))
    edges = np.flatnonzero(np.r_[True, np.diff(x[order]) != 0, True])
    ranks[order] = np.repeat((edges[:-1] + edges[1:]) / 2, np.diff(edges))
    return ranks


def typicality(rows: CohortMatrix) -> np.ndarray:
    """Return each connectome's Pearson correlation with the group mean (Kopal et al. 2020)."""
    xp = rows.backend.xp
    mean = xp.zeros(rows.shape[1])
    for _, block in rows.blocks(np.float64):
        mean += block.sum(axis=0)
    mean -= mean.mean()
    parts = []
    for _, block in rows.blocks(np.float64):
        block = block - block.mean(axis=1, keepdims=True)
        with np.errstate(invalid="ignore"):
            parts.append(block @ mean / xp.sqrt((block * block).sum(axis=1) * (mean @ mean)))
    return rows.backend.download(xp.concatenate(parts))
