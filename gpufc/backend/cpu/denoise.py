"""The whole of a `Denoiser`, fused: a tile of series is read once, and cleaned in cache.

The tile is frames x LANES in float64, so every inner loop runs across series in SIMD. Those loops
index whole arrays with unsigned numbers, since a view or a test for a negative index would cost
as much as their arithmetic.
"""

from typing import Any

import numpy as np

from gpufc.backend.cpu.jit import inlined, kernel, ordered_kernel, prefetch

LANES = 64
_FRAMES = 8
_AHEAD = 12  # rows; a tile's lie too far apart for the processor to foresee them
_unsigned: Any = np.uintp


@ordered_kernel
def _filter_pass(w: np.ndarray, sections: np.ndarray, state: np.ndarray, backward: bool) -> None:
    """A few frames at a time go through each section, whose state stays in registers meanwhile."""
    frames, flat, z = len(w), w.ravel(), state.ravel()
    for done in range(0, frames, _FRAMES):
        for s in range(len(sections)):
            c = sections[s, 0], sections[s, 1], sections[s, 2], sections[s, 4], sections[s, 5]
            is_band_pass = c[1] == 0 and c[2] == -c[0]
            last, place = frames - 1 - done, 2 * s * LANES
            # Only with constant arguments does the compiler see that the frames do not overlap.
            if done + _FRAMES > frames:
                for step in range(frames - done):
                    t = last - step if backward else done + step
                    _through_section(flat, t, 0, 1, z, place, c, False)
            elif backward and is_band_pass:
                _through_section(flat, last, -1, _FRAMES, z, place, c, True)
            elif backward:
                _through_section(flat, last, -1, _FRAMES, z, place, c, False)
            elif is_band_pass:
                _through_section(flat, done, 1, _FRAMES, z, place, c, True)
            else:
                _through_section(flat, done, 1, _FRAMES, z, place, c, False)


@inlined
def _through_section(
    w: np.ndarray,
    first: int,
    step: int,
    frames: int,
    z: np.ndarray,
    place: int,
    c: tuple[float, ...],
    is_band_pass: bool,
) -> None:
    """A transposed direct form II. A band-pass has b = (g, 0, -g), which saves two products."""
    b0, b1, b2, a1, a2 = c
    for j in range(LANES):
        s0, s1 = _unsigned(place + j), _unsigned(place + j + LANES)
        # The first state is held as z0 - a1 y, so that each frame waits for only one product.
        z0, z1, y = z[s0], z[s1], 0.0
        for k in range(frames):
            t = _unsigned((first + k * step) * LANES + j)
            x = w[t]
            scaled = b0 * x
            y = scaled + z0 - a1 * y if k else scaled + z0
            z0 = z1 if is_band_pass else b1 * x + z1
            z1 = (-scaled if is_band_pass else b2 * x) - a2 * y
            w[t] = y
        z[s0], z[s1] = z0 - a1 * y, z1


@ordered_kernel
def _remove_fit(w: np.ndarray, basis: np.ndarray, dual: np.ndarray) -> None:
    """w -= basis @ (dual.T @ w). For a trend's few columns, BLAS would spend more on packing w."""
    betas, last = np.zeros((basis.shape[1], LANES)), len(w) - 1
    for t in range(0, len(w), 4):
        t0, t1 = _unsigned(t), _unsigned(min(t + 1, last))
        t2, t3 = _unsigned(min(t + 2, last)), _unsigned(min(t + 3, last))
        for p in range(_unsigned(len(betas))):
            d0, d1 = dual[t0, p], dual[t1, p] * (t < last)
            d2, d3 = dual[t2, p] * (t + 1 < last), dual[t3, p] * (t + 2 < last)
            for j in range(_unsigned(LANES)):
                betas[p, j] += d0 * w[t0, j] + d1 * w[t1, j] + d2 * w[t2, j] + d3 * w[t3, j]
    for t in range(_unsigned(len(w))):
        for p in range(_unsigned(len(betas))):
            weight = basis[t, p]
            for j in range(_unsigned(LANES)):
                w[t, j] -= weight * betas[p, j]


@kernel
def denoise(
    x: np.ndarray,
    out: np.ndarray,
    start: int,
    stop: int,
    frames: tuple[np.ndarray, np.ndarray, np.ndarray],
    fill: tuple[np.ndarray, np.ndarray, np.ndarray],
    bases: tuple[np.ndarray, np.ndarray, np.ndarray],
    zero_phase: tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray],
) -> None:
    rows, kept, gaps = frames
    fill_starts, fill_columns, fill_values = fill
    before_basis, before_dual, after_basis = bases
    sections, head, carry, tail = zero_phase
    n_kept, n_frames, edge = len(kept), len(kept) + len(gaps), head.shape[1]
    w = np.zeros((n_frames, LANES))
    y = np.zeros((n_kept, LANES), after_basis.dtype)
    fit, after_rows = y.copy(), after_basis.T.copy()
    for first in range(start, stop, LANES):
        left = _unsigned(first)
        lanes = _unsigned(min(LANES, stop - first))
        origin = _unsigned(rows[0])
        for k in range(n_kept):
            row, t = _unsigned(rows[k]), _unsigned(kept[k])
            for j in range(0, LANES + 1, 16):
                prefetch(x, rows[k] + _AHEAD, first + j)
            for j in range(lanes):
                w[t, j] = np.float64(x[row, left + j]) - x[origin, left + j]
        for g in range(len(gaps)):
            gap = _unsigned(gaps[g])
            w[gap] = 0.0
            for k in range(fill_starts[g], fill_starts[g + 1]):
                weight, row = fill_values[k], _unsigned(kept[fill_columns[k]])
                for j in range(_unsigned(LANES)):
                    w[gap, j] += weight * w[row, j]
        if before_basis.shape[1]:
            _remove_fit(w, before_basis, before_dual)
        if len(sections):
            state = np.dot(head, w[:edge])
            from_tail = np.dot(tail, w[n_frames - edge :])
            _filter_pass(w, sections, state, False)
            _filter_pass(w, sections, np.dot(carry, state) + from_tail, True)
        for t in range(_unsigned(n_kept)):
            row = _unsigned(kept[t])
            for j in range(_unsigned(LANES)):
                y[t, j] = w[row, j]
        if after_basis.shape[1]:
            np.dot(after_basis, np.dot(after_rows, y), fit)
        for t in range(_unsigned(n_kept)):
            for j in range(0, LANES + 1, 16):
                prefetch(out, np.intp(t) + _AHEAD, first + j)
            for j in range(lanes):
                out[t, left + j] = y[t, j] - fit[t, j]
