"""Time delays: one launch for each strip of rows."""

from typing import Any

import numpy as np

from gpufc.backend.cuda.launcher import Launcher, pieces
from gpufc.backend.cuda.table import LAG_SPANS
from gpufc.backend.cuda.transfer import upload
from gpufc.backend.interface import SAME_SERIES_R, Array, LagSearch

_BLOCK, _TILE = (16, 16), 32  # as in lags.cu
_STRIP = 2048  # rows; its partial sums take 2 kB for each column


def _arguments(gpu: Launcher, x: Array, y: Array | None, search: LagSearch) -> dict[str, Any]:
    other = x if y is None else y
    half = len(search.pairs) - 1
    return {
        "block": _BLOCK,
        "SPAN": next((span for span in LAG_SPANS if span > 2 * half), LAG_SPANS[-1]),
        "x": x,
        "y": other,
        "frames": len(x),
        "nx": x.shape[1],
        "ny": other.shape[1],
        "same": y is None,
        "half": half,
        "tr": search.tr,
        "max_lag": search.max_lag,
        "shares": upload(gpu.cupy, (1 / search.pairs).astype(np.float32)),
    }


def _grid(shared: dict[str, Any], top: int) -> tuple[int, int]:
    return pieces(shared["ny"], _TILE), pieces(min(_STRIP, shared["nx"] - top), _TILE)


def lag_matrices(
    gpu: Launcher, x: Array, y: Array | None, search: LagSearch, peaks: bool
) -> tuple[Array, Array]:
    shared = _arguments(gpu, x, y, search)
    delays = gpu.cupy.empty((shared["nx"], shared["ny"]), np.float32)
    heights = gpu.cupy.empty((shared["nx"] if peaks else 0, shared["ny"]), np.float32)
    for top in range(0, shared["nx"], _STRIP):
        outs = {"delays": delays, "peaks": heights, "with_peaks": peaks}
        gpu.launch("lag_matrices", grid=_grid(shared, top), top=top, **outs, **shared)
    return delays, heights


def lag_sums(gpu: Launcher, x: Array, y: Array | None, search: LagSearch) -> tuple[Array, Array]:
    shared = _arguments(gpu, x, y, search)
    zeros = gpu.cupy.zeros
    of_x, of_y = zeros((4, shared["nx"])), zeros((4, shared["ny"]))
    for top in range(0, shared["nx"], _STRIP):
        across, down = grid = _grid(shared, top)
        rows = zeros((across, 4, down * _TILE), np.float32)
        columns = zeros((down, 4, across * _TILE), np.float32)
        outs = {"same_r": SAME_SERIES_R, "of_rows": rows, "of_columns": columns}
        gpu.launch("lag_sums", grid=grid, top=top, **outs, **shared)
        of_x[:, top : top + _STRIP] = rows.sum(axis=0, dtype=np.float64)[:, : shared["nx"] - top]
        of_y += columns.sum(axis=0, dtype=np.float64)[:, : shared["ny"]]
    return (of_x + of_y, of_x + of_y) if y is None else (of_x, of_y)
