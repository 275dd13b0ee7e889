"""Which pipelines lead a sweep, which of them cannot be told apart, and what each option does."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from gpufc.cohort.rows import CohortMatrix

RESAMPLES = 200
_SAMPLED_EDGES = 2000
_Z = 1.96


def resampling_weights(people: int) -> np.ndarray:
    """Return resamples x people counts, which all pipelines share, so that they are paired."""
    return np.random.default_rng(0).multinomial(people, np.full(people, 1 / people), RESAMPLES)


def resampled_mean(weights: np.ndarray, values: np.ndarray) -> np.ndarray:
    return weights @ values / np.maximum(weights.sum(axis=1), 1)


def resampled_qcfc(
    weights: np.ndarray, rows: CohortMatrix, fd: np.ndarray, covariates: np.ndarray
) -> np.ndarray:
    """Return the median absolute QC-FC in each resample, over a fixed sample of the edges."""
    edges = np.sort(np.random.default_rng(0).permutation(rows.shape[1])[:_SAMPLED_EDGES])
    x = np.vstack([block[:, edges] for block in rows.on_host()])
    x = np.column_stack([fd, x])
    basis = np.linalg.qr(np.column_stack([np.ones(len(fd)), covariates]))[0]
    x = (x - basis @ (basis.T @ x)).astype(np.float32)
    shares = (weights / np.maximum(weights.sum(axis=1, keepdims=True), 1)).astype(np.float32)
    means = shares @ x
    variances = shares @ np.square(x) - np.square(means)
    covariances = shares @ (x * x[:, :1]) - means * means[:, :1]
    sizes = np.abs(covariances) / np.sqrt(np.maximum(variances * variances[:, :1], 1e-30))
    return np.sort(sizes[:, 1:], axis=1)[:, (sizes.shape[1] - 1) // 2]


class Ranking(NamedTuple):
    order: np.ndarray  # of the pipelines, the best first
    is_leader: np.ndarray  # no other is as good on every score, and better on one
    is_like_best: np.ndarray  # the bootstrap does not show it to be worse on any score


def rank(merits: np.ndarray, resampled: np.ndarray) -> Ranking:
    """Rank pipelines x scores, of which higher is better, with their x resamples.

    Each score is scaled from its worst to its best, and a pipeline is ranked by its weakest. So
    none comes first by removing the signal along with the artefact. NaN counts as the worst.
    """
    worst = np.nanmin(merits, axis=0)
    filled = np.where(np.isnan(merits), worst, merits)
    spans = filled.max(axis=0) - worst
    scaled = np.where(spans > 0, (filled - worst) / np.where(spans > 0, spans, 1), 1)
    order = np.lexsort((-scaled.mean(axis=1), -scaled.min(axis=1)))
    beaten = [((filled >= row).all(axis=1) & (filled > row).any(axis=1)).any() for row in filled]
    errors = np.nan_to_num((resampled - resampled[order[0]]).std(axis=2, ddof=1))
    return Ranking(order, ~np.array(beaten), (filled[order[0]] - filled <= _Z * errors).all(axis=1))


class Effect(NamedTuple):
    option: str
    value: str
    against: str
    pairs: int
    changes: np.ndarray  # of each score


def option_effects(options: Sequence[Mapping[str, str]], scores: np.ndarray) -> Iterator[Effect]:
    """Yield the mean change of pipelines x scores when one option alone leaves its first value."""
    for key in options[0] if options else ():
        by_value = defaultdict[str, dict[tuple[str, ...], int]](dict)
        for row, chosen in enumerate(options):
            by_value[chosen[key]][tuple(v for k, v in chosen.items() if k != key)] = row
        (first, before), *others = by_value.items()
        for value, after in others:
            if shared := sorted(before.keys() & after.keys()):
                changes = [scores[after[rest]] - scores[before[rest]] for rest in shared]
                mean = np.ma.masked_invalid(changes).mean(axis=0).filled(np.nan)
                yield Effect(key, value, first, len(shared), mean)
