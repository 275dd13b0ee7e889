"""Despiking a tile of frames x LANES in the cache. Every median is found across series in SIMD:
the running ones by minima and maxima, and those over time by counting, one bit at a time.
"""

import numpy as np

from gpufc.backend.cpu.jit import kernel, unsigned
from gpufc.backend.interface import SIGMA_PER_MEDIAN, SPIKE_KNEE, SPIKE_MADS, SPIKE_REACH

LANES = 64
_WINDOW = 9


@kernel
def _sorted(a: float, b: float, c: float) -> tuple[float, float, float]:
    low, high = (a if a < b else b), (a if a > b else b)
    rest = high if high < c else c
    return (low if low < c else c), (low if low > rest else rest), (high if high > c else c)


@kernel
def _median_of_nine(v: tuple[float, ...]) -> float:
    """Of three sorted rows: the median of the largest least, middle middle and least largest."""
    a, b, c = _sorted(v[0], v[1], v[2]), _sorted(v[3], v[4], v[5]), _sorted(v[6], v[7], v[8])
    low, high = _sorted(a[0], b[0], c[0])[2], _sorted(a[2], b[2], c[2])[0]
    return _sorted(low, _sorted(a[1], b[1], c[1])[1], high)[1]


@kernel
def _three(x: np.ndarray, at: int) -> tuple[float, float, float]:
    return x[unsigned(at)], x[unsigned(at + LANES)], x[unsigned(at + 2 * LANES)]


@kernel
def _window(x: np.ndarray, at: int) -> tuple[float, ...]:
    return _three(x, at) + _three(x, at + 3 * LANES) + _three(x, at + 6 * LANES)


@kernel
def _running(x: np.ndarray, medians: np.ndarray, mads: np.ndarray) -> None:
    """Fill each frame's median and MAD of 9. The tiles are flat, so that one loop does all."""
    edge = _WINDOW // 2 * LANES
    for k in range(len(x) - 2 * edge):
        medians[unsigned(k + edge)] = _median_of_nine(_window(x, k))
    for k in range(len(x) - 2 * edge):
        v, m = _window(x, k), medians[unsigned(k + edge)]
        first = abs(v[0] - m), abs(v[1] - m), abs(v[2] - m), abs(v[3] - m), abs(v[4] - m)
        rest = abs(v[5] - m), abs(v[6] - m), abs(v[7] - m), abs(v[8] - m)
        mads[unsigned(k + edge)] = _median_of_nine(first + rest)
    for values in (medians, mads):
        for k in range(edge):
            values[k] = values[edge + k % LANES]
            values[len(x) - 1 - k] = values[len(x) - 1 - edge - k % LANES]


@kernel
def _count_below(bits: np.ndarray, trial: np.ndarray, counts: np.ndarray) -> None:
    counts[:] = 0
    whole = len(bits) // (8 * LANES) * (8 * LANES)
    for top in range(0, whole, 8 * LANES):
        for j in range(LANES):
            count, limit = counts[j], trial[j]
            for row in range(8):
                count = np.int32(count + np.int32(bits[unsigned(top + row * LANES + j)] < limit))
            counts[j] = count
    for top in range(whole, len(bits), LANES):
        for j in range(LANES):
            counts[j] += np.int32(bits[unsigned(top + j)] < trial[j])


@kernel
def _medians(sizes: np.ndarray) -> np.ndarray:
    """Return each lane's median of a flat tile of floats from 0 up, which sort as their bits do."""
    bits, frames = sizes.view(np.int32), len(sizes) // LANES
    upper = np.zeros(LANES, np.int32)
    trial, counts = upper.copy(), upper.copy()
    for bit in range(30, -1, -1):
        for j in range(LANES):
            trial[j] = upper[j] | (1 << bit)
        _count_below(bits, trial, counts)
        for j in range(LANES):
            upper[j] = trial[j] if counts[j] <= frames // 2 else upper[j]
    lower = upper.copy()
    if frames % 2 == 0:
        _count_below(bits, upper, counts)
        lower[:] = 0
        for top in range(0, len(bits), LANES):
            for j in range(LANES):
                value = bits[unsigned(top + j)]
                lower[j] = max(lower[j], value if value < upper[j] else np.int32(0))
        for j in range(LANES):
            lower[j] = lower[j] if counts[j] == frames // 2 else upper[j]
    return (lower.view(np.float32) + upper.view(np.float32)) * np.float32(0.5)


@kernel
def _squash(x: np.ndarray, residuals: np.ndarray, sigmas: np.ndarray) -> None:
    knees = np.where(sigmas > 0, np.float32(SPIKE_KNEE) * sigmas, np.float32(np.inf))
    found = np.empty(LANES + 1, np.uint8)
    for t in range(len(x)):
        count = 0
        for j in range(LANES):  # with no branch to mispredict
            found[unsigned(count)] = j
            count += abs(residuals[t, j]) > knees[j]
        for j in found[:count]:
            beyond, reach = abs(residuals[t, j]) - knees[j], np.float32(SPIKE_REACH) * sigmas[j]
            decay = np.exp(np.float32(-2) * beyond / reach)  # gives tanh, and sooner
            cut = beyond - reach * (np.float32(1) - decay) / (np.float32(1) + decay)
            x[t, j] -= np.copysign(cut, residuals[t, j])


@kernel
def despike(x: np.ndarray, basis: np.ndarray, out: np.ndarray, start: int, stop: int) -> None:
    frames = len(x)
    tile = np.zeros((frames, LANES), np.float32)
    clipped, work, fit = tile.copy(), tile.copy(), tile.copy()
    for left in range(start, stop, LANES):
        lanes, flaws = min(LANES, stop - left), np.zeros(LANES, np.float32)
        for t in range(frames):
            row = x[t, left : left + lanes]
            for j in range(lanes):
                tile[t, j] = row[j]
                flaws[j] = flaws[j] if abs(row[j]) < np.inf else np.float32(np.nan)
        _running(tile.ravel(), clipped.ravel(), work.ravel())
        limits, origins = np.float32(SPIKE_MADS) * _medians(work.ravel()), clipped[0].copy()
        limits[limits == 0] = np.inf
        for t in range(frames):
            for j in range(LANES):
                value, median = tile[t, j], clipped[t, j]
                clipped[t, j] = (median if abs(value - median) > limits[j] else value) - origins[j]
        np.dot(basis, np.dot(basis.T, clipped), fit)
        for t in range(frames):
            for j in range(LANES):
                clipped[t, j] = tile[t, j] - origins[j]
            for j in range(LANES):
                fit[t, j] = clipped[t, j] - fit[t, j]
                work[t, j] = abs(fit[t, j])
        _squash(tile, fit, np.float32(SIGMA_PER_MEDIAN) * _medians(work.ravel()))
        for t in range(frames):
            row = out[t, left : left + lanes]
            for j in range(lanes):
                row[j] = tile[t, j] + flaws[j]
