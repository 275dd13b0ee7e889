"""The whole of a `Denoiser`, fused: a tile of series is read once, and cleaned in cache.

The tile is frames x lanes in float64, so every inner loop runs across series in SIMD.
"""

import numpy as np

from gpufc.backend.cpu.jit import kernel

LANES = 64


@kernel
def _filter_pass(w: np.ndarray, sections: np.ndarray, state: np.ndarray, backward: bool) -> None:
    frames, lanes = w.shape
    for step in range(frames):
        frame = w[frames - 1 - step if backward else step]
        for s in range(len(sections)):
            b0, b1, b2 = sections[s, 0], sections[s, 1], sections[s, 2]
            a1, a2 = sections[s, 4], sections[s, 5]
            z0, z1 = state[2 * s], state[2 * s + 1]
            for j in range(lanes):
                value = frame[j]
                y = b0 * value + z0[j]
                z0[j] = b1 * value - a1 * y + z1[j]
                z1[j] = b2 * value - a2 * y
                frame[j] = y


@kernel
def _add_scaled(target: np.ndarray, scale: float, source: np.ndarray) -> None:
    for j in range(len(target)):
        target[j] += scale * source[j]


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
    fit = np.zeros((n_kept, LANES))
    for left in range(start, stop, LANES):
        lanes = min(LANES, stop - left)
        first = x[rows[0], left : left + lanes].astype(np.float64)
        for k in range(n_kept):
            source, target = x[rows[k], left : left + lanes], w[kept[k]]
            for j in range(lanes):
                target[j] = source[j] - first[j]
        for g in range(len(gaps)):
            w[gaps[g]] = 0.0
            for k in range(fill_starts[g], fill_starts[g + 1]):
                _add_scaled(w[gaps[g]], fill_values[k], w[kept[fill_columns[k]]])
        if before_basis.shape[1]:
            betas = np.dot(before_dual.T, w)
            for t in range(n_frames):
                for p in range(len(betas)):
                    _add_scaled(w[t], -before_basis[t, p], betas[p])
        if len(sections):
            state, from_tail = np.dot(head, w[:edge]), np.dot(tail, w[n_frames - edge :])
            _filter_pass(w, sections, state, False)
            _filter_pass(w, sections, np.dot(carry, state) + from_tail, True)
        if len(gaps):
            for k in range(n_kept):
                source64, target = w[kept[k]], w[k]
                for j in range(lanes):
                    target[j] = source64[j]
        if after_basis.shape[1]:
            np.dot(after_basis, np.dot(after_basis.T, w[:n_kept]), fit)
        for k in range(n_kept):
            series, fitted, result = w[k], fit[k], out[k, left : left + lanes]
            for j in range(lanes):
                result[j] = series[j] - fitted[j]
