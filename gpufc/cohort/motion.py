"""How much of a cohort's connectivity goes with its head motion."""

from dataclasses import dataclass

import numpy as np

from gpufc.cohort.linear import dependent_columns, linear_test
from gpufc.cohort.rows import CohortMatrix
from gpufc.errors import InputError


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
    nuisance = np.column_stack([np.ones(len(fd)), covariates])
    if missing := np.count_nonzero(~np.isfinite(fd)):
        raise InputError(f"{missing} of {len(fd)} people have no mean FD.")
    if len(fd) < (least := nuisance.shape[1] + 2):
        raise InputError(f"QC-FC needs at least {least} people, and has {len(fd)}.")
    if dependent_columns(np.column_stack([nuisance, fd])).any():
        raise InputError("Mean FD or a covariate does not vary, or follows from the others.")
    test = linear_test(rows, nuisance, fd[:, None])
    if not (defined := ~np.isnan(test.r)).any():
        raise InputError("No edge is defined for everyone and varies between them.")
    shares = (float(np.mean(p[defined] < 0.05)) for p in (test.p, test.q))
    median, (share, share_fdr) = float(np.median(np.abs(test.r[defined]))), shares
    dependence = np.nan if distances is None else spearman(test.r, distances)
    return QcFc(test.r, test.p, median, share, share_fdr, dependence)


def spearman(a: np.ndarray, b: np.ndarray) -> float:
    """Return the rank correlation over the pairs that are defined."""
    from scipy.stats import spearmanr

    both = np.isfinite(a) & np.isfinite(b)
    if both.sum() < 3 or not (np.ptp(a[both]) and np.ptp(b[both])):
        return np.nan
    return float(spearmanr(a[both], b[both]).statistic)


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
