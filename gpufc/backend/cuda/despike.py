"""Despiking: two launches, with the fit of a curve between them."""

import numpy as np

from gpufc.backend import interface
from gpufc.backend.cuda.launcher import Launcher, pieces, threads_for
from gpufc.backend.cuda.transfer import upload
from gpufc.backend.interface import Array


def despike(gpu: Launcher, x: Array, basis: np.ndarray) -> Array:
    cupy, (frames, series) = gpu.cupy, x.shape
    threads, clipped, origins = threads_for(series), cupy.empty_like(x), cupy.empty(series, x.dtype)
    shared = {"grid": pieces(series, threads), "block": threads, "x": x, "origins": origins}
    shared |= {"frames": frames, "series": series}
    outputs = {"work": cupy.empty_like(x), "clipped": clipped}
    gpu.launch("clip_spikes", most_mads=interface.SPIKE_MADS, **outputs, **shared)
    del outputs
    on_device = upload(cupy, basis)
    fit = on_device @ (on_device.T @ clipped)
    gpu.launch(
        "squash_spikes",
        sigma_per_median=interface.SIGMA_PER_MEDIAN,
        knee=interface.SPIKE_KNEE,
        reach=interface.SPIKE_REACH,
        fit=fit,
        **shared,
    )
    return fit
