"""Telling several parcellations in one file from probability maps in whole numbers."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from gpufc.errors import InputError
from gpufc.io.images.header import Image
from gpufc.scan.data.geometry import Grid

_FEWEST_MAPS = 4  # fewer volumes make no atlas, unless they are plainly graded
_LOWEST_PEAK = 50  # of maps in percent or in bytes


class _Texture(NamedTuple):
    patches: bool  # of one value each, which do not fade towards the edge
    consecutive: bool  # its values leave few numbers out


def check_stack(image: Image, maps: csr_array) -> list[str]:
    """Refuse volumes of labels, and return a note where they may be."""
    if (
        "probseg" in image.path
        or not maps.nnz
        or np.abs(maps.data - maps.data.round()).max() > 1e-3
    ):
        return []
    shape = image.geometry.shape[::-1] if isinstance(image.geometry, Grid) else (-1,)
    volumes = (np.rint(maps[[n]].toarray()).astype(int).reshape(shape) for n in range(image.frames))
    textures = [texture for texture in map(_texture, volumes) if texture]
    if not textures:  # a mask in each volume
        return []
    patches, consecutive = np.mean([(t.patches, t.patches and t.consecutive) for t in textures], 0)
    if patches < 0.5 and maps.data.max() >= _LOWEST_PEAK:
        return []
    # Each parcellation covers the whole brain, while shares of a voxel add up to a constant.
    totals = maps.sum(axis=0)
    totals = totals[totals > 0]
    shares = np.ptp(totals) <= image.frames and totals.min() >= 90
    all_overlap = maps.nnz > 0.9 * image.frames * len(totals)
    if image.frames < _FEWEST_MAPS or (
        not shares and (consecutive >= 0.5 or (patches >= 0.5 and all_overlap))
    ):
        raise InputError(
            f"{image.path} has {image.frames} volumes of labels, and an atlas has one. "
            "Extract it with `fslroi`; or, if they are probabilities, name it *_probseg.nii.gz."
        )
    if shares:
        return []
    return [
        f"{image.path} is taken as {image.frames} probability maps, but its whole numbers may be "
        "volumes of labels. If so, extract one with `fslroi`; if not, name it *_probseg.nii.gz."
    ]


def _texture(volume: np.ndarray) -> _Texture | None:
    """Describe a volume by its neighbouring voxels; None if it has one value besides 0."""
    inside = volume[volume > 0]
    levels = np.flatnonzero(np.bincount(inside))
    if len(levels) < 2:
        return None
    pairs, alike, at_edge = np.zeros((3, levels[-1] + 1))
    for axis in range(volume.ndim):
        along = np.moveaxis(volume, axis, 0)
        for here, there in ((along[1:], along[:-1]), (along[:-1], along[1:])):
            value, neighbour = here[here > 0], there[here > 0]
            pairs += np.bincount(value[neighbour > 0], minlength=len(pairs))
            alike += np.bincount(value[neighbour == value], minlength=len(pairs))
            at_edge += np.bincount(value[neighbour == 0], minlength=len(pairs))
    flat = np.median(alike[levels] / np.maximum(pairs[levels], 1)) >= 0.4
    edge = np.average(levels, weights=at_edge[levels]) if at_edge.any() else inside.mean()
    fades = edge - levels[0] < 0.5 * (inside.mean() - levels[0])
    return _Texture(bool(flat and not fades), bool(2 * len(levels) > np.ptp(levels) + 1))
