"""ComBat's passes over people x values. Memory limits them, so they stay on the host."""

import numpy as np

from gpufc.backend.cpu.jit import inlined, kernel

_STRIP = 1024  # values whose sums stay in the first-level cache while the people pass


@inlined
def _fitted(covariates: np.ndarray, slopes: np.ndarray, strip: slice, out: np.ndarray) -> None:
    out[:] = 0
    for c in range(len(covariates)):
        weight, slope = covariates[c], slopes[c, strip]
        for j in range(len(slope)):
            out[j] += weight * slope[j]


@kernel
def add_rows(
    block: np.ndarray,
    site: np.ndarray,
    covariates: np.ndarray,
    slopes: np.ndarray,
    n: np.ndarray,
    origin: np.ndarray,
    sums: np.ndarray,
    squares: np.ndarray,
) -> None:
    """Add what the covariates leave to its site's sums, which are about its first such value."""
    fitted = np.empty(_STRIP)
    for left in range(0, block.shape[1], _STRIP):
        strip = slice(left, left + _STRIP)
        for row in range(len(block)):
            _fitted(covariates[row], slopes, strip, fitted)
            values, count, first = block[row, strip], n[site[row], strip], origin[site[row], strip]
            total, square = sums[site[row], strip], squares[site[row], strip]
            for j in range(len(values)):
                value = values[j] - fitted[j]
                is_present = abs(value) < np.inf
                first[j] = value if is_present & (count[j] == 0) else first[j]
                step = value - first[j] if is_present else 0.0
                count[j] += is_present
                total[j] += step
                square[j] += step * step


@kernel
def adjust_rows(
    block: np.ndarray,
    site: np.ndarray,
    covariates: np.ndarray,
    slopes: np.ndarray,
    centres: np.ndarray,
    scales: np.ndarray,
    means: np.ndarray,
    out: np.ndarray,
) -> None:
    """Move what the covariates leave from its site's centre and scale to everyone's."""
    fitted = np.empty(_STRIP)
    for left in range(0, block.shape[1], _STRIP):
        strip = slice(left, left + _STRIP)
        for row in range(len(block)):
            _fitted(covariates[row], slopes, strip, fitted)
            values, target, mean = block[row, strip], out[row, strip], means[strip]
            centre, scale = centres[site[row], strip], scales[site[row], strip]
            for j in range(len(values)):
                target[j] = (values[j] - fitted[j] - centre[j]) * scale[j] + mean[j] + fitted[j]
