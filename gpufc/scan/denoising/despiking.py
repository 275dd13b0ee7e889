"""Despiking, as AFNI's ``3dDespike -NEW`` (Cox 1996)."""

from functools import lru_cache
from weakref import WeakKeyDictionary

import numpy as np

from gpufc.backend import Array, Backend
from gpufc.errors import Excluded, InputError
from gpufc.scan.data.voxels import Voxels
from gpufc.scan.denoising.censoring import FrameSelection
from gpufc.scan.denoising.strategy import Strategy

LEAST_FRAMES = 15
_FRAMES_A_HARMONIC = 30
_despiked: WeakKeyDictionary[Voxels, dict[int, Voxels]] = WeakKeyDictionary()


@lru_cache(8)
def curve_basis(frames: int) -> np.ndarray:
    """Return an orthonormal basis of a quadratic and the slowest sines and cosines."""
    harmonics = np.arange(1, round(frames / _FRAMES_A_HARMONIC) + 1)
    angles = 2 * np.pi * np.arange(frames)[:, None] * harmonics / frames
    columns = np.vander(np.linspace(-1, 1, frames), 3), np.sin(angles), np.cos(angles)
    return np.ascontiguousarray(np.linalg.qr(np.hstack(columns))[0], np.float32)


def despike(backend: Backend, x: Array) -> Array:
    """Despike float32 frames x series."""
    if len(x) < LEAST_FRAMES:
        raise Excluded(f"Despiking needs {LEAST_FRAMES} frames, and there are {len(x)}.")
    return backend.despike(x, curve_basis(len(x)))


def despiked_for(voxels: Voxels, strategy: Strategy, selection: FrameSelection) -> Voxels:
    """Return a scan as a strategy first sees it. It is despiked once, for as long as it is held."""
    if not strategy.despike:
        return voxels
    known, dropped = _despiked.setdefault(voxels, {}), selection.dropped
    if dropped not in known:
        held = voxels.workspace.hold(voxels.frames, len(voxels.elements))
        for span, tile in voxels.tiles(copies=4):
            held.put(0, span.start, tile[:dropped])
            held.put(dropped, span.start, despike(voxels.backend, tile[dropped:]))
        known[dropped] = voxels.holding(voxels.elements, held)
    if not known[dropped].usable(selection.keep).any() and voxels.usable(selection.keep).any():
        raise InputError(
            "Despiking comes before censoring, and every voxel has a value that is not finite in "
            "some censored frame. Set despike = false, or mend those frames."
        )
    return known[dropped]
