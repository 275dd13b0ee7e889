"""Gaussian smoothing, as a few sparse passes that apply to frames or fold into parcel weights."""

from collections.abc import Sequence
from functools import lru_cache, reduce

import numpy as np
from scipy.sparse import block_diag, csr_array, diags_array, eye_array

from gpufc.backend import Sparse
from gpufc.errors import InputError
from gpufc.scan.data.geometry import Grid, Regions
from gpufc.scan.data.mesh import Mesh
from gpufc.scan.data.voxels import Voxels

_FWHM_SIGMAS = np.sqrt(8 * np.log(2))


def smoothing_passes(voxels: Voxels, usable: np.ndarray, fwhm_mm: float) -> list[csr_array]:
    """Return the matrices that smooth a frame in turn, within the usable columns."""
    geometry, sigma, columns = voxels.geometry, fwhm_mm / _FWHM_SIGMAS, np.flatnonzero(usable)
    elements = voxels.elements[columns]
    if isinstance(geometry, Regions):
        raise InputError("Regional series cannot be smoothed. Set fwhm_mm = false in the strategy.")
    if isinstance(geometry, Grid):  # cut off as SciPy and nilearn do
        passes = _separable(geometry, elements, sigma, 4 * sigma / geometry.voxel_mm + 0.5)
    else:
        pieces = []
        for structure, span in geometry.spans():
            start, stop = np.searchsorted(elements, [span.start, span.stop])
            if len(members := structure.members[elements[start:stop] - span.start]) == 0:
                continue
            if structure.mesh_size is None and (grid := geometry.grid):  # cut off as Workbench does
                reach = np.maximum(3 * sigma / grid.voxel_mm, 1)
                pieces.append(_separable(grid, members, sigma, reach))
            else:
                kernel = _geodesic(voxels.anatomy.mesh(structure, "Smoothing"), sigma)
                pieces.append([kernel[members][:, members], *[eye_array(len(members))] * 2])
        passes = [csr_array(block_diag(step, "csr")) for step in zip(*pieces, strict=True)]
    total = reduce(lambda x, step: step @ x, passes, np.ones(len(columns)))
    pick = eye_array(len(usable), format="csr")[columns]
    passes[0] = passes[0] @ pick
    passes[-1] = csr_array(pick.T @ diags_array(1 / np.where(total > 0, total, 1)) @ passes[-1])
    return passes


def _separable(grid: Grid, voxels: np.ndarray, sigma: float, reach: np.ndarray) -> list[csr_array]:
    """Between passes, values spread beyond the voxels, and so within their bounding box."""
    places = np.array(np.unravel_index(voxels, grid.shape, order="F"))
    places -= places.min(axis=1, keepdims=True)
    box = places.max(axis=1) + 1
    wanted = source = np.ravel_multi_index(tuple(places), box)
    strides, passes = (box[1] * box[2], box[2], 1), []
    for axis, radius in enumerate(reach.astype(int)):
        steps = np.arange(-radius, radius + 1)
        moved = (source // strides[axis] % box[axis])[:, None] + steps
        reached = np.where(
            (moved >= 0) & (moved < box[axis]), source[:, None] + steps * strides[axis], -1
        )
        number = np.full(box.prod() + 1, -1, np.int32)  # the last stands for beyond the box
        number[reached] = 0
        target = wanted if axis == 2 else np.flatnonzero(number[:-1] == 0)
        number[:], number[target] = -1, np.arange(len(target))
        rows = number[reached]
        taps = np.broadcast_to(
            np.exp(-0.5 * (steps * grid.voxel_mm[axis] / sigma) ** 2), rows.shape
        )
        hit = rows >= 0
        starts = np.concatenate([[0], hit.sum(axis=1).cumsum()])
        passes.append(
            csr_array((taps[hit], rows[hit], starts), (len(source), len(target))).T.tocsr()
        )
        source = target
    return passes


@lru_cache(4)
def _geodesic(mesh: Mesh, sigma: float) -> csr_array:
    """Workbench's GEO_GAUSS_AREA: each vertex shares out its own area among those around it."""
    vertices = np.arange(len(mesh.points_mm))
    kernel = mesh.within(vertices, 3 * sigma)
    kernel.data = np.exp(-0.5 * (kernel.data / sigma) ** 2)
    if (narrow := np.diff(kernel.indptr) < 7).any():  # such a kernel takes in all neighbours
        ring = mesh.edges.copy()
        ring.data = np.exp(-0.5 * (ring.data / sigma) ** 2)
        ring += eye_array(len(vertices))
        kernel = diags_array(1.0 * ~narrow) @ kernel + diags_array(1.0 * narrow) @ ring
    kernel = kernel @ diags_array(mesh.areas)
    total = kernel.sum(axis=1)
    return csr_array((diags_array(mesh.areas / np.where(total > 0, total, 1)) @ kernel).T)


def fold(weights: csr_array, passes: Sequence[csr_array]) -> csr_array:
    """Return weights whose sums of a frame are the given ones' sums of the smoothed frame."""
    folded = reduce(lambda left, step: left @ step, reversed(passes), weights)
    folded.sort_indices()
    return folded


def smoothed(voxels: Voxels, passes: Sequence[csr_array]) -> Voxels:
    """Return the voxels after the passes; columns that are not usable become 0."""
    if not passes:
        return voxels
    backend, frames = voxels.backend, voxels.allocate(voxels.frames, len(voxels.elements))
    steps = [Sparse.upload(backend, step) for step in passes]
    for _, block in voxels.blocks():
        for step in steps:
            block = backend.weighted_sums(block, step, np.float32 if step is steps[-1] else float)
        frames.append(backend.download(block))
    return voxels.holding(voxels.elements, frames)
