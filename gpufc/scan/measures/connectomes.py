"""The kinds of connectome."""

from collections.abc import Sequence

import numpy as np

from gpufc.backend import Array, Backend
from gpufc.errors import InputError

KINDS = ("fisherz", "correlation", "partial", "covariance", "shrunk", "precision")
_SHRUNK_KINDS = {"partial": "correlation", "shrunk": "correlation", "precision": "covariance"}


def connectomes(backend: Backend, series: Sequence[Array], kind: str) -> list[Array]:
    """Return a float32 matrix for each frames x series array."""
    matrices = backend.connectomes(series, _SHRUNK_KINDS.get(kind, kind))
    if kind in _SHRUNK_KINDS:
        pairs = zip(series, matrices, strict=True)
        matrices = [_from_shrunk(backend, x, plain, kind) for x, plain in pairs]
    return [matrix.astype(np.float32) for matrix in matrices]


def ledoit_wolf(backend: Backend, centred: Array, covariance: Array) -> tuple[Array, float]:
    """Shrink a covariance of ddof 0 towards its mean variance (Ledoit and Wolf 2004).

    The shrinkage, which is returned too, is the sampling error over the distance from that target.
    """
    frames, n = centred.shape
    variance = float(backend.xp.diagonal(covariance).mean())
    squares = float((covariance * covariance).sum())
    error = (float(((centred * centred).sum(axis=1) ** 2).mean()) - squares) / frames
    distance = squares - n * variance**2
    shrinkage = min(error / distance, 1.0) if distance > 0 else 0.0
    return (1 - shrinkage) * covariance + shrinkage * variance * backend.xp.eye(n), shrinkage


def _from_shrunk(backend: Backend, x: Array, plain: Array, kind: str) -> Array:
    """Work over the series that are finite and vary. Only "precision" keeps their scale."""
    xp = backend.xp
    defined = np.flatnonzero(backend.download(xp.diagonal(plain).copy()) > 0)
    out, (frames, n) = xp.full(plain.shape, np.nan), (len(x), len(defined))
    if n == 0:
        return out
    index = backend.upload(defined)
    centred, covariance = x[:, index].astype(np.float64), plain[index[:, None], index]
    centred -= centred.mean(axis=0)
    if kind == "precision":
        covariance *= (frames - 1) / frames
    else:
        centred /= xp.sqrt((centred * centred).mean(axis=0))
    matrix, shrinkage = ledoit_wolf(backend, centred, covariance)
    if kind != "shrunk":
        try:
            if shrinkage < 1e-12 and frames <= n:
                raise np.linalg.LinAlgError
            inverse = backend.invert(matrix)
        except np.linalg.LinAlgError:
            what = "Partial correlation" if kind == "partial" else "The precision"
            raise InputError(
                f"{what} is undefined for {n} series of {frames} frames. Use more frames."
            ) from None
        matrix = (inverse + inverse.T) / 2
    if kind == "partial":
        scale = xp.sqrt(xp.diagonal(matrix))
        matrix = -matrix / (scale[:, None] * scale)
        xp.fill_diagonal(matrix, 1.0)
    out[index[:, None], index] = matrix
    return out
