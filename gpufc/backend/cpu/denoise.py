"""The whole of a `Denoiser`, fused: a tile of series is read once, and cleaned in cache.

A tile is wide, so that memory is read in runs. It is held as narrow panels, so that each stays in
the core's own cache through every step.
"""

import numpy as np

from gpufc.backend.cpu.jit import ordered_kernel
from gpufc.backend.cpu.panels import LANES, add_product, product
from gpufc.backend.cpu.threads import spread
from gpufc.backend.cpu.vectors import as_float64, load, prefetch, store, zeros_like
from gpufc.backend.cpu.zero_phase import PanelFilter, filter_panel, prepare_filter
from gpufc.backend.interface import Denoiser

_TILE = 8 * LANES
_PAGE = 1024  # float32 values
_AHEAD = 12  # rows; a tile's lie too far apart for the processor to foresee them


def denoise(x: np.ndarray, denoiser: Denoiser, threads: int) -> np.ndarray:
    x, out = np.ascontiguousarray(x), np.empty((len(denoiser.kept), x.shape[1]), np.float32)
    # Filtered series have lost their mean and drift, so float32 products keep their digits.
    # The tile is of this type too, and must hold x.
    after = denoiser.after_basis.astype(x.dtype if len(denoiser.filter.sections) else np.float64)
    fill = denoiser.fill
    design = (
        (denoiser.rows, denoiser.kept, denoiser.gaps),
        (fill.indptr.astype(np.int64), fill.indices.astype(np.int64), fill.data),
        (denoiser.before_basis, np.negative(denoiser.before_dual.T, order="C")),
        prepare_filter(denoiser.filter),
        (after, np.negative(after.T, order="C")),
    )
    # A tile spans every page of the result, so the threads would all wait for the same new pages.
    spread(lambda start, stop: out.ravel()[start:stop:_PAGE].fill(0), out.size, 2**23, threads)
    spread(lambda *span: _denoise(x, out, *span, *design), x.shape[1], 16 * _TILE, threads)
    return out


@ordered_kernel
def _denoise(
    x: np.ndarray,
    out: np.ndarray,
    start: int,
    stop: int,
    frames: tuple[np.ndarray, np.ndarray, np.ndarray],
    fill: tuple[np.ndarray, np.ndarray, np.ndarray],
    before: tuple[np.ndarray, np.ndarray],
    zero_phase: PanelFilter,
    after: tuple[np.ndarray, np.ndarray],
) -> None:
    rows, kept, gaps = frames
    w = np.empty((len(kept) + len(gaps), LANES))
    # With a spare row each, the panels' rows do not compete for the same places in the cache.
    pitch = len(kept) + 1
    tile = np.zeros((_TILE // LANES * pitch, LANES), after[0].dtype)
    for left in range(start, stop, _TILE):
        right = min(left + _TILE, stop)
        _read(x, rows, left, right, tile, pitch)
        for panel in range((right - left + LANES - 1) // LANES):
            y = tile[panel * pitch : panel * pitch + len(kept)]
            _fill(w, y, kept, gaps, fill)
            _remove_fit(w, *before)
            if len(zero_phase.sections):
                filter_panel(w, zero_phase)
            for k in range(len(kept)):
                store(y, k, 0, zero_phase.gain * load(w, kept[k], 0, LANES))
            _remove_fit(y, *after)
        _write(out, left, right, tile, pitch)


@ordered_kernel
def _read(
    x: np.ndarray, rows: np.ndarray, left: int, right: int, tile: np.ndarray, pitch: int
) -> None:
    whole, rest = divmod(right - left, LANES)
    for k in range(len(rows)):
        row = rows[k]
        for panel in range(whole):
            prefetch(x, row + _AHEAD, left + (panel + 1) * LANES - 1)
            store(tile, panel * pitch + k, 0, load(x, row, left + panel * LANES, LANES))
        for j in range(rest):
            tile[whole * pitch + k, j] = x[row, right - rest + j]


@ordered_kernel
def _write(out: np.ndarray, left: int, right: int, tile: np.ndarray, pitch: int) -> None:
    whole, rest = divmod(right - left, LANES)
    for k in range(len(out)):
        for panel in range(whole):
            prefetch(out, k + _AHEAD, left + (panel + 1) * LANES - 1)
            store(out, k, left + panel * LANES, load(tile, panel * pitch + k, 0, LANES))
        for j in range(rest):
            out[k, right - rest + j] = tile[whole * pitch + k, j]


@ordered_kernel
def _fill(
    w: np.ndarray, y: np.ndarray, kept: np.ndarray, gaps: np.ndarray, fill: tuple[np.ndarray, ...]
) -> None:
    """Spread the kept frames y over w, less the first of them, and fill the gaps."""
    starts, columns, weights = fill
    origin = as_float64(load(y, 0, 0, LANES))
    for k in range(len(kept)):
        store(w, kept[k], 0, as_float64(load(y, k, 0, LANES)) - origin)
    for g in range(len(gaps)):
        total = zeros_like(origin)
        for k in range(starts[g], starts[g + 1]):
            total = total + weights[k] * load(w, kept[columns[k]], 0, LANES)
        store(w, gaps[g], 0, total)


@ordered_kernel
def _remove_fit(w: np.ndarray, basis: np.ndarray, negative_dual: np.ndarray) -> None:
    if len(negative_dual):
        add_product(w, basis, product(negative_dual, w))
