"""Small support vector regressions, by sequential minimal optimisation on the host.

The choice of each pair, the steps and the stopping rule are those of Fan, Chen and Lin (2005), as
in LIBSVM. So the fits are the same, or within the tolerance where LIBSVM sets samples aside. Here a
sample has one signed weight, not two, and loops go into SIMD. A small fit takes a quarter of the
time, which matters for permutations alone.
"""

from collections.abc import Sequence

import numpy as np

from gpufc.backend.cpu.jit import inlined, ordered_kernel

_TOLERANCE = 1e-3  # LIBSVM's, in the target's unit
_LEAST_CURVATURE = 1e-12


@inlined
def _last_greatest(values: np.ndarray) -> int:
    """Of values of which one is at least 0. Those sort as their bits do, which SIMD can compare."""
    bits, greatest, place = values.view(np.int64), 0, 0
    for k in range(len(bits)):
        greatest = max(greatest, bits[k])
    for k in range(len(bits)):
        place = max(place, k if bits[k] == greatest else 0)
    return place


@inlined
def _margins(weight: float, c: float, epsilon: float) -> tuple[float, float]:
    """Return what to add to a residual for the slope at which its weight can rise, and fall."""
    rise = epsilon if weight < 0 else -epsilon if weight < c else -np.inf
    fall = -epsilon if weight > 0 else epsilon if weight > -c else np.inf
    return rise, fall


def predict(
    kernel: np.ndarray,
    train: np.ndarray,
    test: np.ndarray,
    targets: np.ndarray,
    settings: Sequence[tuple[float, float | None]],
) -> list[np.ndarray]:
    """Fit each target, with its C and epsilon, to the people in `train`; predict `test`."""
    across = kernel[test]
    fits = (fit(kernel, train, y, *own) for y, own in zip(targets, settings, strict=True))
    return [across @ weights + intercept for weights, intercept in fits]


@ordered_kernel
def fit(
    kernel: np.ndarray, train: np.ndarray, y: np.ndarray, c: float, epsilon: float
) -> tuple[np.ndarray, float]:
    """Fit the people numbered in `train`; return everyone's weight, and the intercept."""
    n = len(train)
    rows, diagonal = np.empty((n, n), np.float32), np.empty(n)  # LIBSVM's own precisions
    for i in range(n):
        diagonal[i] = kernel[train[i], train[i]]
        for k in range(n):
            rows[i, k] = kernel[train[i], train[k]]
    weights, residuals, gains = np.zeros(n), y[train], np.empty(n)
    rises, falls = np.full(n, -epsilon), np.full(n, epsilon)
    while True:
        i, highest, lowest = 0, -np.inf, np.inf
        for k in range(n):
            if residuals[k] + rises[k] >= highest:
                i, highest = k, residuals[k] + rises[k]
            lowest = min(lowest, residuals[k] + falls[k])
        if not highest - lowest >= _TOLERANCE:
            break
        for k in range(n):
            gap = max(highest - (residuals[k] + falls[k]), 0.0)
            curvature = max(diagonal[i] + diagonal[k] - 2.0 * rows[i, k], _LEAST_CURVATURE)
            gains[k] = gap * gap / curvature
        j = _last_greatest(gains)
        curvature = max(diagonal[i] + diagonal[j] - 2.0 * rows[i, j], _LEAST_CURVATURE)
        top, bottom = 0.0 if weights[i] < 0 else c, 0.0 if weights[j] > 0 else -c
        room_i, room_j = top - weights[i], weights[j] - bottom
        step = min((highest - (residuals[j] + falls[j])) / curvature, room_i, room_j)
        weights[i] = top if step == room_i else weights[i] + step
        weights[j] = bottom if step == room_j else weights[j] - step
        rises[i], falls[i] = _margins(weights[i], c, epsilon)
        rises[j], falls[j] = _margins(weights[j], c, epsilon)
        for k in range(n):
            residuals[k] -= step * (np.float64(rows[i, k]) - rows[j, k])
    is_free = (weights != 0) & (np.abs(weights) < c)
    intercept = (residuals + rises)[is_free].mean() if is_free.any() else (highest + lowest) / 2
    everyones = np.zeros(len(y))
    everyones[train] = weights
    return everyones, intercept
