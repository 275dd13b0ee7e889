"""Which voxels and vertices touch."""

from itertools import product

import numpy as np
from scipy.sparse import csr_array, eye_array, vstack

from gpufc.scan.data.anatomy import Anatomy
from gpufc.scan.data.geometry import Geometry, Grayordinates, Grid


def _around_voxels(
    grid: Grid, voxels: np.ndarray, columns: np.ndarray, size: int, axes: int
) -> csr_array:
    """Return the voxels about each, of those given, under their columns."""
    places = np.array(np.unravel_index(voxels, grid.shape, order="F")) + 1
    padded = tuple(n + 2 for n in grid.shape)
    at = np.ravel_multi_index(tuple(places), padded, order="F")
    column_of = np.full(np.prod(padded), -1, np.int32)
    column_of[at] = columns
    moves = np.array(list(product((-1, 0, 1), repeat=3)))
    steps = moves[np.abs(moves).sum(axis=1) <= axes] @ [padded[0] * padded[1], padded[0], 1]
    found = column_of[at[:, None] + steps]
    starts = np.r_[0, (found >= 0).sum(axis=1).cumsum()]
    return csr_array((np.ones(starts[-1], bool), found[found >= 0], starts), (len(voxels), size))


def neighbourhoods(
    geometry: Geometry, anatomy: Anatomy, elements: np.ndarray, purpose: str, axes: int
) -> csr_array:
    """Flag, for each of some elements, itself and its neighbours among them.

    A voxel's are a step away on at most this many `axes`: 6 share a face, and 26 at least a corner.
    The subcortex is one volume, as in XCP-D, whatever its structures.
    """
    count = len(elements)
    if isinstance(geometry, Grid):
        return _around_voxels(geometry, elements, np.arange(count), count, axes)
    assert isinstance(geometry, Grayordinates)
    parts, order, deep = [], [], []
    for structure, span in geometry.spans():
        columns = np.arange(*np.searchsorted(elements, [span.start, span.stop]))
        members = structure.members[elements[columns] - span.start]
        if structure.mesh_size is None:
            deep.append((members, columns))
            continue
        edges = anatomy.mesh(structure, purpose).edges[members][:, members]
        edges.data = np.ones(edges.nnz)
        ring = csr_array(edges + eye_array(len(members)))
        flags = np.ones(ring.nnz, bool), columns[ring.indices], ring.indptr
        parts.append(csr_array(flags, (len(members), count)))
        order.append(columns)
    if deep and geometry.grid:
        voxels, columns = map(np.concatenate, zip(*deep, strict=True))
        parts.append(_around_voxels(geometry.grid, voxels, columns, count, axes))
        order.append(columns)
    return csr_array(vstack(parts, format="csr"))[np.argsort(np.concatenate(order))]
