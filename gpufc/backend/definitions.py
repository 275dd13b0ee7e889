"""What each operation of a backend computes, in plain float64 NumPy."""

from itertools import pairwise

import numpy as np

from gpufc.backend import interface
from gpufc.backend.interface import MAX_R, SAME_SERIES_R, Denoiser, LagSearch


def plain_denoise(x: np.ndarray, denoiser: Denoiser) -> np.ndarray:
    """The definition of `Backend.denoise`."""
    from scipy.signal import sosfilt

    w = np.empty((len(denoiser.kept) + len(denoiser.gaps), x.shape[1]))
    w[denoiser.kept] = x[denoiser.rows].astype(np.float64) - x[denoiser.rows[0]]
    w[denoiser.gaps] = denoiser.fill @ w[denoiser.kept]
    w -= denoiser.before_basis @ (denoiser.before_dual.T @ w)
    sections = denoiser.filter.sections
    if len(sections):
        head, carry, tail = denoiser.filter.head, denoiser.filter.carry, denoiser.filter.tail
        edge = head.shape[1]
        shape = (len(sections), 2, x.shape[1])
        forward, state = sosfilt(sections, w, axis=0, zi=(head @ w[:edge]).reshape(shape))
        state = carry @ state.reshape(-1, x.shape[1]) + tail @ w[-edge:]
        w = sosfilt(sections, forward[::-1], axis=0, zi=state.reshape(shape))[0][::-1]
    y = w[denoiser.kept]
    return y - denoiser.after_basis @ (denoiser.after_basis.T @ y)


def plain_eigenvariates(x: np.ndarray, starts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The definition of `Backend.eigenvariates`."""
    series = np.full((len(x), len(starts) - 1), np.nan)
    explained = np.full(len(starts) - 1, np.nan)
    for parcel, (left, right) in enumerate(pairwise(starts)):
        if x[:, left:right].any():
            u, s, vt = np.linalg.svd(x[:, left:right].astype(np.float64), full_matrices=False)
            series[:, parcel] = np.sign(vt[0].sum()) * u[:, 0] * s[0] / np.sqrt(right - left)
            explained[parcel] = s[0] ** 2 / (s**2).sum()
    return series, explained


def plain_connectome(x: np.ndarray, kind: str) -> np.ndarray:
    """The definition of `Backend.connectomes`."""
    defined = np.isfinite(x).all(axis=0)
    if kind != "covariance":
        defined &= (x != x[0]).any(axis=0)
    columns = x[:, defined].astype(np.float64).T
    inner = np.atleast_2d(np.cov(columns) if kind == "covariance" else np.corrcoef(columns))
    if kind == "fisherz":
        inner = np.arctanh(np.clip(inner, -MAX_R, MAX_R))
        np.fill_diagonal(inner, 0)
    matrix = np.full((x.shape[1], x.shape[1]), np.nan)
    matrix[np.ix_(defined, defined)] = inner
    return matrix


def plain_lags(x: np.ndarray, y: np.ndarray, search: LagSearch) -> tuple[np.ndarray, ...]:
    """The definition of `Backend.lag_matrices`, and of `Backend.lag_sums` for x."""
    half = len(search.pairs) - 1
    padded = np.pad(x.astype(np.float64), ((half, half), (0, 0)))
    covariances = np.array(
        [padded[k : k + len(x)].T @ y / search.pairs[abs(k - half)] for k in range(2 * half + 1)]
    )
    top = np.argmax(np.nan_to_num(covariances * np.sign(covariances[half])), axis=0)
    inner = top.clip(1, 2 * half - 1)[None]
    before, middle, after = (np.take_along_axis(covariances, inner + k, 0)[0] for k in (-1, 0, 1))
    shift = (before - after) / (2 * (before - 2 * middle + after))
    delays = (top - half + shift) * search.tr
    peaks = middle + (after - before) * shift / 4
    r = np.abs(covariances[half])
    defined = (top % (2 * half) > 0) & (np.abs(delays) <= search.max_lag)
    weights = np.where(defined & (r < SAME_SERIES_R), np.tan(np.pi / 2 * r) ** 2, 0)
    known = np.where(defined, delays, 0)
    sums = np.sum([known, defined, weights * known, weights], axis=2)
    return np.where(defined, delays, np.nan), np.where(defined, peaks, np.nan), sums


def plain_despike(x: np.ndarray, basis: np.ndarray) -> np.ndarray:
    windows = np.lib.stride_tricks.sliding_window_view(x, 9, axis=0)
    nearest = np.clip(np.arange(len(x)) - 4, 0, len(x) - 9)
    medians = np.median(windows, axis=2)
    typical = np.median(np.median(np.abs(windows - medians[..., None]), axis=2)[nearest], axis=0)
    is_spike = (np.abs(x - medians[nearest]) > interface.SPIKE_MADS * typical) & (typical > 0)
    fit = x[0] + basis @ (basis.T @ (np.where(is_spike, medians[nearest], x) - x[0]))
    sigma = interface.SIGMA_PER_MEDIAN * np.median(np.abs(x - fit), axis=0)
    s = (x - fit) / np.where(sigma > 0, sigma, np.inf)
    knee, reach = interface.SPIKE_KNEE, interface.SPIKE_REACH
    squashed = np.sign(s) * (knee + reach * np.tanh((np.abs(s) - knee) / reach))
    return np.where(np.abs(s) > knee, fit + sigma * squashed, x)


def plain_shuffled(
    y: np.ndarray, lacks: np.ndarray, basis: np.ndarray, tested: int, move: np.ndarray
) -> float:
    """Return the signed root of what the last columns explain, over what all of them leave."""
    places = move[~lacks]
    while lacks[places].any():
        places = np.where(lacks[places], move[places], places)
    beta, [left], *_ = np.linalg.lstsq(basis[places], y[~lacks])
    [before] = np.linalg.lstsq(basis[places, :-tested], y[~lacks])[1]
    return np.sqrt(before / left - 1) * (np.sign(beta[-1]) if tested == 1 else 1)


def plain_ranks(x: np.ndarray) -> np.ndarray:
    """Half of how many values are below each, less half of how many are above it."""
    return np.array([(x < value).sum() - (x > value).sum() for value in x]) / 2
