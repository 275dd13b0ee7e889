"""Denoising every voxel, for the methods that need them all."""

from collections.abc import Sequence
from functools import reduce

import numpy as np

from gpufc.errors import InputError
from gpufc.scan.data.geometry import fingerprint
from gpufc.scan.data.voxels import Voxels
from gpufc.scan.denoising.fitting import FittedStrategy
from gpufc.scan.denoising.smoothing import smoothed, smoothing_passes
from gpufc.scan.measures.joining import zscore


def denoised(voxels: Voxels, fitted: FittedStrategy, elements: np.ndarray | None = None) -> Voxels:
    """Return the kept frames of the usable voxels, or of those among some elements."""
    chosen = usable = voxels.usable(fitted.selection.keep)
    if elements is not None:
        chosen = chosen & np.isin(voxels.elements, elements)
    if fwhm_mm := fitted.strategy.fwhm_mm:
        voxels = smoothed(voxels, smoothing_passes(voxels, usable, fwhm_mm))
    backend = voxels.backend
    denoiser = fitted.design.denoiser
    columns = np.flatnonzero(chosen)
    frames = voxels.workspace.hold(len(denoiser.kept), len(columns))
    for span, tile in voxels.tiles(columns, copies=2):
        [clean] = backend.denoise(tile, [denoiser])
        clean *= fitted.scale
        frames.put(0, span.start, clean)
    return voxels.holding(voxels.elements[columns], frames)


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
