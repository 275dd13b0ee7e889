"""The whole of a `Denoiser`, fused: a tile of series is read once, and cleaned in cache.

The tile is frames x LANES in float64, so every inner loop runs across series in SIMD. Those loops
index whole arrays with unsigned numbers, since a view or a test for a negative index would cost
as much as their arithmetic.
"""

from typing import Any

import numpy as np

from gpufc.backend.cpu.jit import inlined, kernel, prefetch

LANES = 64
_AHEAD = 12  # rows; a tile's lie too far apart for the processor to foresee them
_unsigned: Any = np.uintp


@kernel
def _filter_pass(w: np.ndarray, sections: np.ndarray, state: np.ndarray, backward: bool) -> None:
    """Four frames at a time go through each section, whose state stays in registers meanwhile."""
    frames, flat, z = len(w), w.ravel(), state.ravel()
    for done in range(0, frames, 4):
        for s in range(len(sections)):
            c = sections[s, 0], sections[s, 1], sections[s, 2], sections[s, 4], sections[s, 5]
            if done + 4 > frames:
                for step in range(done, frames):
                    t = frames - 1 - step if backward else step
                    z0, z1 = state[2 * s], state[2 * s + 1]
                    for j in range(LANES):
                        w[t, j], z0[j], z1[j] = _section(w[t, j], z0[j], z1[j], c)
            elif backward:
                _four_frames(flat, (frames - 1 - done) * LANES, -LANES, z, 2 * s * LANES, c)
            else:
                _four_frames(flat, done * LANES, LANES, z, 2 * s * LANES, c)


@inlined
def _four_frames(
    w: np.ndarray, first: int, step: int, z: np.ndarray, state: int, c: tuple[float, ...]
) -> None:
    """Only with a constant step can the compiler see that the frames do not overlap."""
    for j in range(LANES):
        t0, t1 = _unsigned(first + j), _unsigned(first + j + step)
        t2, t3 = _unsigned(first + j + 2 * step), _unsigned(first + j + 3 * step)
        s0, s1 = _unsigned(state + j), _unsigned(state + j + LANES)
        y0, z0, z1 = _section(w[t0], z[s0], z[s1], c)
        y1, z0, z1 = _section(w[t1], z0, z1, c)
        y2, z0, z1 = _section(w[t2], z0, z1, c)
        y3, z[s0], z[s1] = _section(w[t3], z0, z1, c)
        w[t0], w[t1], w[t2], w[t3] = y0, y1, y2, y3


@kernel
def _section(x: float, z0: float, z1: float, c: tuple[float, ...]) -> tuple[float, float, float]:
    y = c[0] * x + z0
    return y, c[1] * x + z1 - c[3] * y, c[2] * x - c[4] * y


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
    fit = y.copy()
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
            betas = np.dot(before_dual.T, w)
            for t in range(_unsigned(n_frames)):
                for p in range(_unsigned(len(betas))):
                    weight = before_basis[t, p]
                    for j in range(_unsigned(LANES)):
                        w[t, j] -= weight * betas[p, j]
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
            np.dot(after_basis, np.dot(after_basis.T, y), fit)
        for t in range(_unsigned(n_kept)):
            for j in range(0, LANES + 1, 16):
                prefetch(out, np.intp(t) + _AHEAD, first + j)
            for j in range(lanes):
                out[t, left + j] = y[t, j] - fit[t, j]
