"""Partial correlations of picked series, each read once from memory."""

import numpy as np

from gpufc.backend.cpu.jit import kernel


@kernel
def partial_correlations(
    series: np.ndarray,
    picks: np.ndarray,
    targets: np.ndarray,
    bases: np.ndarray,
    out: np.ndarray,
    start: int,
    stop: int,
) -> None:
    x = np.empty(series.shape[1])
    for pick in range(start, stop):
        source = series[picks[pick, 0]]
        target = targets[picks[pick, 1]]
        basis = bases[picks[pick, 2]]
        product = squares = explained = 0.0
        for t in range(len(x)):
            x[t] = source[t]
            product += x[t] * target[t]
            squares += x[t] * x[t]
        for q in range(len(basis)):
            row, projection = basis[q], 0.0
            for t in range(len(x)):
                projection += x[t] * row[t]
            explained += projection * projection
        residual = squares - explained
        out[pick] = product / np.sqrt(residual) if residual > 1e-12 * squares else np.nan
