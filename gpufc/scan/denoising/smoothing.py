"""Gaussian smoothing, as a few sparse passes that apply to frames or fold into parcel weights."""

from collections.abc import Sequence
from functools import lru_cache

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
    geometry = voxels.geometry
    sigma = fwhm_mm / _FWHM_SIGMAS
    columns = np.flatnonzero(usable)
    elements = voxels.elements[columns]
    if isinstance(geometry, Regions):
        raise InputError("Regional series cannot be smoothed. Set fwhm_mm = false in the strategy.")
    if isinstance(geometry, Grid):  # cut off as SciPy and nilearn do
        passes = _separable(geometry, elements, sigma, 4 * sigma / geometry.voxel_mm + 0.5)
    else:
        by_structure = []
        for structure, span in geometry.spans():
            start, stop = np.searchsorted(elements, [span.start, span.stop])
            members = structure.members[elements[start:stop] - span.start]
            if len(members) == 0:
                continue
            if structure.mesh_size is None and (grid := geometry.grid):  # cut off as Workbench does
                reach = np.maximum(3 * sigma / grid.voxel_mm, 1)
                by_structure.append(_separable(grid, members, sigma, reach))
            else:
                kernel = _geodesic(voxels.anatomy.mesh(structure, "Smoothing"), sigma)
                identity = eye_array(len(members))  # a volume takes three passes, and a surface one
                by_structure.append([kernel[members][:, members], identity, identity])
        passes = [
            csr_array(block_diag(blocks, "csr")) for blocks in zip(*by_structure, strict=True)
        ]
    total = np.ones(len(columns))
    for step in passes:
        total = step @ total
    select_usable = eye_array(len(usable), format="csr")[columns]
    passes[0] = passes[0] @ select_usable
    passes[-1] = csr_array(
        select_usable.T @ diags_array(1 / np.where(total > 0, total, 1)) @ passes[-1]
    )
    return passes


def _separable(grid: Grid, voxels: np.ndarray, sigma: float, reach: np.ndarray) -> list[csr_array]:
    """Between passes, values spread beyond the voxels, and so within their bounding box."""
    places = np.array(np.unravel_index(voxels, grid.shape, order="F"))
    places -= places.min(axis=1, keepdims=True)
    box = places.max(axis=1) + 1
    voxels_in_box = np.ravel_multi_index(tuple(places), box)
    strides = (box[1] * box[2], box[2], 1)
    source = voxels_in_box
    passes = []
    for axis, radius in enumerate(reach.astype(int)):
        steps = np.arange(-radius, radius + 1)
        along_axis = (source // strides[axis] % box[axis])[:, None] + steps
        in_box = (along_axis >= 0) & (along_axis < box[axis])
        reached = np.where(in_box, source[:, None] + steps * strides[axis], -1)
        row_of = np.full(box.prod() + 1, -1, np.int32)  # the last stands for beyond the box
        row_of[reached] = 0
        target = voxels_in_box if axis == 2 else np.flatnonzero(row_of[:-1] == 0)
        row_of[:] = -1
        row_of[target] = np.arange(len(target))
        rows = row_of[reached]
        gaussian = np.exp(-0.5 * (steps * grid.voxel_mm[axis] / sigma) ** 2)
        taps = np.broadcast_to(gaussian, rows.shape)
        in_target = rows >= 0
        starts = np.concatenate([[0], in_target.sum(axis=1).cumsum()])
        spread = csr_array((taps[in_target], rows[in_target], starts), (len(source), len(target)))
        passes.append(spread.T.tocsr())
        source = target
    return passes


@lru_cache(4)
def _geodesic(mesh: Mesh, sigma: float) -> csr_array:
    """Workbench's GEO_GAUSS_AREA: each vertex shares out its own area among those around it."""
    vertices = np.arange(len(mesh.points_mm))
    kernel = mesh.within(vertices, 3 * sigma)
    kernel.data = np.exp(-0.5 * (kernel.data / sigma) ** 2)
    narrow = np.diff(kernel.indptr) < 7
    if narrow.any():  # such a kernel takes in all neighbours
        ring = mesh.edges.copy()
        ring.data = np.exp(-0.5 * (ring.data / sigma) ** 2)
        ring += eye_array(len(vertices))
        kernel = diags_array(1.0 * ~narrow) @ kernel + diags_array(1.0 * narrow) @ ring
    kernel = kernel @ diags_array(mesh.areas)
    total = kernel.sum(axis=1)
    return csr_array((diags_array(mesh.areas / np.where(total > 0, total, 1)) @ kernel).T)


def fold(weights: csr_array, passes: Sequence[csr_array]) -> csr_array:
    """Return weights whose sums of a frame are the given ones' sums of the smoothed frame."""
    folded = weights
    for step in reversed(passes):
        folded = folded @ step
    folded.sort_indices()
    return folded


def smoothed(voxels: Voxels, passes: Sequence[csr_array]) -> Voxels:
    """Return the voxels after the passes; columns that are not usable become 0."""
    if not passes:
        return voxels
    backend = voxels.backend
    frames = voxels.workspace.hold(voxels.frames, len(voxels.elements))
    steps = [Sparse.upload(backend, step) for step in passes]
    for _, block in voxels.blocks():
        for step in steps:
            block = backend.weighted_sums(block, step, np.float32 if step is steps[-1] else float)
        frames.append(block)
    return voxels.holding(voxels.elements, frames)
