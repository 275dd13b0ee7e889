"""Leading singular vectors by Lanczos iteration on X'X, a parcel at a time, in cache."""

import numpy as np

from gpufc.backend.cpu.jit import kernel

# Products in float32 take half the time. They serve where the vector's error, which is the
# residual over the gap to the next eigenvalue, is this small, with rounding counted as a residual.
_QUICK_ERROR, _ROUNDING = 1e-6, 1e-7


@kernel
def _dot(a: np.ndarray, b: np.ndarray) -> float:
    total = 0.0
    for j in range(len(a)):
        total += np.float64(a[j]) * b[j]
    return total


@kernel
def _gram_product(x: np.ndarray, left: int, v: np.ndarray, w: np.ndarray) -> None:
    """w = X'(X v) in one pass over X: four rows are used twice while they are in cache.

    Sums are in the type of v and w.
    """
    n, last, zero = len(v), len(x) - 1, w.dtype.type(0)
    w[:] = 0.0
    for t in range(0, len(x), 4):
        x0, x1 = x[t, left : left + n], x[min(t + 1, last), left : left + n]
        x2, x3 = x[min(t + 2, last), left : left + n], x[min(t + 3, last), left : left + n]
        u0 = u1 = u2 = u3 = zero
        for j in range(n):
            u0 += x0[j] * v[j]
            u1 += x1[j] * v[j]
            u2 += x2[j] * v[j]
            u3 += x3[j] * v[j]
        u1, u2, u3 = (
            u1 if t < last else zero,
            u2 if t + 1 < last else zero,
            u3 if t + 2 < last else zero,
        )
        for j in range(n):
            w[j] += u0 * x0[j] + u1 * x1[j] + u2 * x2[j] + u3 * x3[j]


@kernel
def _eigenvalues_above(
    shift: float, alpha: np.ndarray, beta: np.ndarray, pivots: np.ndarray
) -> int:
    """Factor shift I - T as L D L', and count the pivots in D that are not positive."""
    count = 0
    for i in range(len(alpha)):
        pivots[i] = shift - alpha[i] - (beta[i - 1] ** 2 / pivots[i - 1] if i else 0.0)
        count += not pivots[i] > 0
    return count


@kernel
def _leading_eigenpair(alpha: np.ndarray, beta: np.ndarray) -> tuple[float, np.ndarray]:
    """The leading eigenpair of a tridiagonal T, by bisection and then inverse iteration."""
    m = len(alpha)
    pivots, vector = np.empty(m), np.ones(m)
    low = alpha.max()
    high = (low + 2 * beta.max()) * 1.01
    while high - low > 1e-14 * high:
        middle = (low + high) / 2
        if not _eigenvalues_above(middle, alpha, beta, pivots):
            high = middle
        else:
            low = middle
    _eigenvalues_above(high * (1 + 1e-13), alpha, beta, pivots)
    for _ in range(3):
        for i in range(1, m):
            vector[i] += beta[i - 1] / pivots[i - 1] * vector[i - 1]
        for i in range(m - 1, -1, -1):
            vector[i] = (vector[i] + (beta[i] * vector[i + 1] if i < m - 1 else 0.0)) / pivots[i]
        vector /= np.sqrt(_dot(vector, vector))
    return high, vector


@kernel
def _lanczos(
    x: np.ndarray, left: int, v: np.ndarray, tolerance: float, steps: int, is_quick: bool
) -> bool:
    """Move v towards the leading right singular vector; return whether it is there."""
    basis, w = np.empty((steps, len(v))), np.empty(len(v))
    alpha, beta, quick = np.empty(steps), np.empty(steps), np.empty(len(v), np.float32)
    basis[0] = v / np.sqrt(_dot(v, v))
    for m in range(steps):
        if is_quick:
            _gram_product(x, left, basis[m].astype(np.float32), quick)
            w[:] = quick
        else:
            _gram_product(x, left, basis[m], w)
        alpha[m] = _dot(basis[m], w)
        if not (alpha[0] > 1e-25 and alpha[m] < 1e35 if is_quick else alpha[0] > 0):
            return False
        for _ in range(2):  # twice is enough to keep the basis orthogonal
            w -= np.dot(np.dot(basis[: m + 1], w), basis[: m + 1])
        beta[m] = np.sqrt(_dot(w, w))
        value, vector = _leading_eigenpair(alpha[: m + 1], beta[: m + 1])
        residual = beta[m] * abs(vector[m])
        converged = is_stalled = residual <= (_ROUNDING if is_quick else tolerance) * value
        if is_quick:
            gap = max(residual, _ROUNDING * value) / _QUICK_ERROR
            converged = (
                gap < value
                and _eigenvalues_above(value - gap, alpha[: m + 1], beta, np.empty(m + 1)) == 1
            )
        if converged or is_stalled or m == steps - 1:
            v[:] = np.dot(vector, basis[: m + 1])
            return converged
        basis[m + 1] = w / beta[m]
    return False


@kernel
def _leading_vector(
    x: np.ndarray, left: int, v: np.ndarray, tolerance: float, steps: int, restarts: int
) -> bool:
    for cycle in range(restarts + 1):  # noqa: SIM110  (Numba has no generators in `any`)
        if _lanczos(x, left, v, tolerance, steps, cycle == 0):
            return True
    return False


@kernel
def eigenvariate(
    x: np.ndarray,
    left: int,
    v: np.ndarray,
    out: np.ndarray,
    tolerance: float,
    steps: int,
    restarts: int,
) -> float:
    """Fill `out` from the columns of x at `left`, starting from v; return the explained share."""
    n = len(v)
    if n == 0 or not _leading_vector(x, left, v, tolerance, steps, restarts):
        out[:] = np.nan
        return np.nan
    scale = (1.0 if v.sum() >= 0 else -1.0) / np.sqrt(n * _dot(v, v))
    total, last = 0.0, len(x) - 1
    for t0 in range(0, len(x), 2):  # two frames at a time keep two streams from memory going
        t1 = min(t0 + 1, last)
        x0, x1 = x[t0, left : left + n], x[t1, left : left + n]
        u0 = u1 = squares0 = squares1 = 0.0
        for j in range(n):
            a, b = np.float64(x0[j]), np.float64(x1[j])
            u0, u1 = u0 + a * v[j], u1 + b * v[j]
            squares0, squares1 = squares0 + a * a, squares1 + b * b
        out[t0], out[t1] = scale * u0, scale * u1
        total += squares0 + (squares1 if t1 > t0 else 0.0)
    return n * _dot(out, out) / total
