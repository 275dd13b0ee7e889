"""The definitions of docs/methods.md in plain float64 SciPy, sharing nothing with gpufc."""

import numpy as np
from scipy import interpolate, signal


def residual(x, design):
    design = design[:, np.abs(design).max(axis=0) > 0]
    design = design / np.linalg.norm(design, axis=0)
    return x - design @ np.linalg.lstsq(design, x, rcond=1e-11)[0]


def fill(kept_values, keep):
    kept = np.flatnonzero(keep)
    spline = interpolate.CubicSpline(kept, kept_values, axis=0)
    return spline(np.clip(np.arange(len(keep)), kept[0], kept[-1]))


def bandpass(x, tr, high_pass, low_pass, filter_order, padding):
    kind = "bandpass" if high_pass and low_pass else "highpass" if high_pass else "lowpass"
    cutoffs = [high_pass, low_pass] if kind == "bandpass" else high_pass or low_pass
    sos = signal.butter(filter_order, cutoffs, kind, output="sos", fs=1 / tr)
    padlen = len(x) - 1 if padding == "constant" else None
    return signal.sosfiltfilt(sos, x, axis=0, padtype=padding, padlen=padlen)


def clean(
    x,
    tr,
    confounds=None,
    keep=None,
    detrend=1,
    high_pass=None,
    low_pass=None,
    filter_order=2,
    padding="constant",
    order="orthogonal",
):
    frames = len(x)
    keep = np.ones(frames, bool) if keep is None else keep
    x = np.asarray(x, np.float64)[keep]
    c = np.empty((len(x), 0)) if confounds is None else np.asarray(confounds, np.float64)[keep]
    c = c[:, np.ptp(c, axis=0) > 0]
    c = (c - c.mean(axis=0)) / c.std(axis=0)
    trends = np.vander(np.linspace(-1, 1, frames), detrend + 1)
    band = (tr, high_pass, low_pass, filter_order, padding)
    if not (high_pass or low_pass):
        return residual(x, np.hstack([trends[keep], c]))
    if order == "joint":
        t, waves = np.arange(frames), []
        for k in range(1, frames // 2 + 1):
            hertz = round(k / (frames * tr), 12)
            if hertz < (high_pass or 0) or hertz > (low_pass or np.inf):
                waves.append(np.cos(2 * np.pi * k * t / frames))
                if 2 * k < frames:
                    waves.append(np.sin(2 * np.pi * k * t / frames))
        return residual(x, np.hstack([trends[keep], c, np.transpose(waves)[keep]]))
    if order == "sequential":
        return bandpass(fill(residual(x, np.hstack([trends[keep], c])), keep), *band)[keep]
    both = bandpass(residual(fill(np.hstack([x, c]), keep), trends), *band)[keep]
    n = x.shape[1]
    return residual(both[:, :n], np.hstack([np.ones((len(x), 1)), both[:, n:]]))


def x4(columns):
    columns = np.asarray(columns, np.float64)
    steps = np.diff(columns, axis=0, prepend=columns[:1])
    return np.hstack([columns, steps, columns**2, steps**2])


def eigenvariate(x):
    u, s, vt = np.linalg.svd(np.asarray(x, np.float64), full_matrices=False)
    return u[:, 0] * s[0] / np.sqrt(x.shape[1]) * np.sign(vt[0].sum())


def fisherz(x):
    r = np.corrcoef(np.asarray(x, np.float64).T)
    np.fill_diagonal(r, 0)
    return np.arctanh(r)


def assert_within_sd(actual, expected, tolerance=1e-4):
    """Every value is within this share of its own series' standard deviation."""
    assert actual.shape == expected.shape
    assert np.max(np.abs(actual - expected) / expected.std(axis=0)) < tolerance


def time_delays(x, y, tr, max_lag=4.0, keep=None):
    """Return the delays, the peak correlations, and r."""
    keep = np.ones(len(x), bool) if keep is None else keep
    x, y, half = x - x[keep].mean(axis=0), y - y[keep].mean(axis=0), int(max_lag / tr + 1.5)
    blocks = np.split(np.flatnonzero(keep), np.flatnonzero(np.diff(np.flatnonzero(keep)) > 1) + 1)
    blocks = [block for block in blocks if len(block) > half]
    c = []
    for k in range(-half, half + 1):
        t = np.array([t for block in blocks for t in block if t + k in block])
        c.append(x[t + k].T @ y[t] / len(t))
    used = np.concatenate(blocks)
    c = np.array(c) / np.sqrt(np.outer((x[used] ** 2).mean(axis=0), (y[used] ** 2).mean(axis=0)))
    delays, peaks = np.full((2, *c.shape[1:]), np.nan)
    for i, j in np.ndindex(delays.shape):
        if 0 < (k := np.argmax(c[:, i, j] * np.sign(c[half, i, j]))) < 2 * half:
            a, b, _ = parabola = np.polyfit([-1, 0, 1], c[k - 1 : k + 2, i, j], 2)
            if abs(seconds := (k - half - b / (2 * a)) * tr) <= max_lag:
                delays[i, j], peaks[i, j] = seconds, np.polyval(parabola, -b / (2 * a))
    return delays, peaks, c[half]


def lag_projections(delays, r):
    weights = np.where(np.isnan(delays) | np.isclose(r, 1), 0, np.tan(np.pi / 2 * r) ** 2)
    return np.nanmean(delays, axis=1), np.nansum(weights * delays, axis=1) / weights.sum(axis=1)
