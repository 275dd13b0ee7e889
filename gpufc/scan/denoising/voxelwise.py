"""Denoising every voxel, for the methods that need them all."""

from collections.abc import Iterator, Sequence
from functools import reduce

import numpy as np

from gpufc.backend import Array, Backend
from gpufc.errors import InputError
from gpufc.scan.data.geometry import fingerprint
from gpufc.scan.data.voxels import Voxels
from gpufc.scan.denoising.despiking import despiked_for
from gpufc.scan.denoising.fitting import FittedStrategy
from gpufc.scan.denoising.smoothing import smoothed, smoothing_passes
from gpufc.scan.measures.joining import zscore


def with_filled_frames(backend: Backend, raw: Array, clean: Array, fitted: FittedStrategy) -> Array:
    """Return denoised series with their censored frames too, given all frames of the raw ones."""
    design = fitted.design
    if design.keep.all():
        return clean
    kept = raw[backend.upload(design.denoiser.rows)]
    weights = backend.upload((design.gap_weights * fitted.scale).astype(np.float32))
    filled = backend.xp.empty((len(design.keep), clean.shape[1]), np.float32)
    filled[backend.upload(np.flatnonzero(design.keep))] = clean
    in_gaps = weights @ (kept - kept[0]).astype(np.float32)
    filled[backend.upload(np.flatnonzero(~design.keep))] = in_gaps
    return filled


def denoised_tiles(
    voxels: Voxels, fitted: FittedStrategy, elements: np.ndarray | None = None, fill: bool = False
) -> tuple[np.ndarray, Iterator[tuple[slice, Array]]]:
    """Return the usable elements, of all or of some, and their denoised series in tiles.

    These have the kept frames; or, with `fill`, the censored ones too.
    """
    voxels = despiked_for(voxels, fitted.strategy, fitted.selection)
    chosen = usable = voxels.usable(fitted.selection.keep)
    if elements is not None:
        chosen = chosen & np.isin(voxels.elements, elements)
    if fwhm_mm := fitted.strategy.fwhm_mm:
        voxels = smoothed(voxels, smoothing_passes(voxels, usable, fwhm_mm))
    backend, columns = voxels.backend, np.flatnonzero(chosen)

    def tiles() -> Iterator[tuple[slice, Array]]:
        for span, tile in voxels.tiles(columns, copies=5 if fill else 2):
            [clean] = backend.denoise(tile, [fitted.design.denoiser])
            if fitted.scale != 1:
                clean *= fitted.scale
            yield span, with_filled_frames(backend, tile, clean, fitted) if fill else clean

    return voxels.elements[columns], tiles()


def denoised(
    voxels: Voxels, fitted: FittedStrategy, elements: np.ndarray | None = None, fill: bool = False
) -> Voxels:
    """Hold all of `denoised_tiles`."""
    elements, tiles = denoised_tiles(voxels, fitted, elements, fill)
    keep = fitted.design.keep
    held = voxels.workspace.hold(len(keep) if fill else int(keep.sum()), len(elements))
    for span, tile in tiles:
        held.put(0, span.start, tile)
    return voxels.holding(elements, held)


def join_dense(runs: Sequence[Voxels]) -> Voxels:
    """Z-score each run and join them, over the elements that all of them have."""
    first = runs[0]
    if any(fingerprint(run.geometry) != fingerprint(first.geometry) for run in runs):
        raise InputError(
            "Runs on different grids cannot be joined voxel by voxel. Resample them to one grid, "
            "or set join_runs = false."
        )
    elements = reduce(np.intersect1d, [run.elements for run in runs])
    frames = first.workspace.hold(sum(run.frames for run in runs), len(elements))
    first_frame = 0
    for run in runs:
        for span, tile in run.tiles(np.searchsorted(run.elements, elements), copies=3):
            frames.put(first_frame, span.start, zscore(run.backend, tile))
        first_frame += run.frames
    return first.holding(elements, frames)
