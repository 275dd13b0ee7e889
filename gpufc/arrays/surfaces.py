"""PINT on an array."""

import os
from functools import partial
from typing import Any

import numpy as np

from gpufc.arrays.devices import DevicePlacement
from gpufc.errors import InputError
from gpufc.io.atlases.pint_templates import read_template
from gpufc.io.images.gifti import read_mesh
from gpufc.scan.data.anatomy import Anatomy
from gpufc.scan.data.geometry import CORTEX, Grayordinates, Structure
from gpufc.scan.data.voxels import Voxels, usable_columns
from gpufc.scan.measures.personalisation import Personalised, PintSettings, personalise
from gpufc.scan.measures.rois import Cortex
from gpufc.store.scratch import FrameAllocator


def personalise_rois(
    x: Any,
    left_surface: str | os.PathLike[str],
    right_surface: str | os.PathLike[str],
    *,
    template: str | os.PathLike[str] | None = None,
    sampling_mm: float = 6.0,
    search_mm: float = 6.0,
    padding_mm: float = 12.0,
    search_fwhm_mm: float = 0.0,
    correlation: str = "partial",
    device: str | None = None,
) -> Personalised:
    """Move each ROI of a template to where it best fits its network, by PINT.

    Parameters
    ----------
    x : array, frames x vertices
        Denoised series of all vertices of the left mesh, and then of the right. Those that are
        constant or not finite, as in the medial wall, are left out.
    left_surface, right_surface : paths of midthickness .surf.gii files
    template : path, optional
        By default, the 80 published vertices on the fs_LR 32k mesh.

    The other arguments are the options of ``gpufc pint``.
    """
    settings = PintSettings(sampling_mm, search_mm, padding_mm, search_fwhm_mm, correlation)
    paths = dict(zip(CORTEX.values(), map(str, (left_surface, right_surface)), strict=True))
    anatomy = Anatomy(meshes={name: partial(read_mesh, path, name) for name, path in paths.items()})
    sizes = {name: len(read().points_mm) for name, read in anatomy.meshes.items()}
    geometry = Grayordinates(
        tuple(Structure(name, np.arange(n), n) for name, n in sizes.items()), None
    )
    placing = DevicePlacement.of(x, device)
    backend, series = placing.backend, placing.series(x)
    if series.shape[1] != geometry.size:
        raise InputError(
            f"x has {series.shape[1]:,} series, and the two surfaces have {geometry.size:,} "
            "vertices. Give a column for each, with zeros in the medial wall."
        )
    series = (series - series[0]).astype(np.float32, copy=False)
    usable = usable_columns(backend, [(np.arange(len(series)), series)], geometry.size)
    allocate = FrameAllocator(2**62)
    (frames := allocate(len(series), int(usable.sum()))).append(
        backend.download(series).compress(usable, 1)
    )
    voxels = Voxels(backend, geometry, anatomy, np.flatnonzero(usable), frames, allocate, 2**28)
    return personalise(voxels, Cortex(geometry, anatomy), read_template(template), settings)
