"""The four kinds of connectome."""

from collections.abc import Sequence

import numpy as np

from gpufc.backend import Array, Backend
from gpufc.errors import InputError

KINDS = ("fisherz", "correlation", "partial", "covariance")


def connectomes(backend: Backend, series: Sequence[Array], kind: str) -> list[Array]:
    """Return a float32 matrix for each frames x series array."""
    if kind == "partial":
        pairs = zip(series, backend.connectomes(series, "correlation"), strict=True)
        matrices = [_partial(backend, x, r) for x, r in pairs]
    else:
        matrices = backend.connectomes(series, kind)
    return [matrix.astype(np.float32) for matrix in matrices]


def _partial(backend: Backend, x: Array, correlation: Array) -> Array:
    """Partial correlation from the precision of Ledoit and Wolf (2004), over defined series."""
    xp = backend.xp
    defined = np.flatnonzero(np.isfinite(backend.download(xp.diagonal(correlation).copy())))
    if len(defined) < 2:
        return correlation
    index = backend.upload(defined)
    frames = len(x)
    n = len(defined)
    z = x[:, index].astype(np.float64)
    z -= z.mean(axis=0)
    z /= xp.sqrt((z * z).mean(axis=0))
    r = correlation[index[:, None], index]
    # On z-scores the target is the identity: shrink by sampling error over distance from it.
    squares = float((r * r).sum())
    error = (float(((z * z).sum(axis=1) ** 2).mean()) - squares) / frames
    shrinkage = min(error / (squares - n), 1.0) if squares > n else 0.0
    try:
        if shrinkage < 1e-12 and frames <= n:
            raise np.linalg.LinAlgError
        precision = backend.invert((1 - shrinkage) * r + shrinkage * xp.eye(n))
    except np.linalg.LinAlgError:
        raise InputError(
            f"Partial correlation is undefined for {n} series of {frames} frames. Use more frames."
        ) from None
    scale = xp.sqrt(xp.diagonal(precision))
    partial = -(precision + precision.T) / (2 * scale[:, None] * scale)
    xp.fill_diagonal(partial, 1.0)
    correlation[index[:, None], index] = partial
    return correlation
