"""Regional homogeneity (Zang et al. 2004): Kendall's W of each series with its neighbours."""

from collections.abc import Callable
from itertools import product

import numpy as np
from scipy.sparse import csr_array, eye_array, vstack

from gpufc.backend import Array, Backend, Sparse
from gpufc.scan.data.anatomy import Anatomy
from gpufc.scan.data.geometry import Geometry, Grayordinates, Grid

_STRIP_VALUES = 2**16  # transposed at once, within the cache


def _around_voxels(grid: Grid, voxels: np.ndarray, columns: np.ndarray, size: int) -> csr_array:
    """Return the 27 voxels about each, of those given, under their columns."""
    places = np.array(np.unravel_index(voxels, grid.shape, order="F")) + 1
    padded = tuple(n + 2 for n in grid.shape)
    at = np.ravel_multi_index(tuple(places), padded, order="F")
    column_of = np.full(np.prod(padded), -1, np.int32)
    column_of[at] = columns
    steps = np.array(list(product((-1, 0, 1), repeat=3))) @ [padded[0] * padded[1], padded[0], 1]
    found = column_of[at[:, None] + steps]
    starts = np.r_[0, (found >= 0).sum(axis=1).cumsum()]
    return csr_array((np.ones(starts[-1], bool), found[found >= 0], starts), (len(voxels), size))


def neighbourhoods(geometry: Geometry, anatomy: Anatomy, elements: np.ndarray) -> csr_array:
    """Flag, for each of some elements, itself and its neighbours among them.

    The subcortex is one volume, as in XCP-D, whatever its structures.
    """
    count = len(elements)
    if isinstance(geometry, Grid):
        return _around_voxels(geometry, elements, np.arange(count), count)
    assert isinstance(geometry, Grayordinates)
    parts, order, deep = [], [], []
    for structure, span in geometry.spans():
        columns = np.arange(*np.searchsorted(elements, [span.start, span.stop]))
        members = structure.members[elements[columns] - span.start]
        if structure.mesh_size is None:
            deep.append((members, columns))
            continue
        edges = anatomy.mesh(structure, "ReHo").edges[members][:, members]
        edges.data = np.ones(edges.nnz)
        ring = csr_array(edges + eye_array(len(members)))
        flags = np.ones(ring.nnz, bool), columns[ring.indices], ring.indptr
        parts.append(csr_array(flags, (len(members), count)))
        order.append(columns)
    if deep and geometry.grid:
        voxels, columns = map(np.concatenate, zip(*deep, strict=True))
        parts.append(_around_voxels(geometry.grid, voxels, columns, count))
        order.append(columns)
    return csr_array(vstack(parts, format="csr"))[np.argsort(np.concatenate(order))]


def _by_series(backend: Backend, x: Array) -> Array:
    out = backend.xp.empty(x.shape[::-1], np.float32)
    step = max(backend.batch_values, _STRIP_VALUES) // len(x) + 1
    for left in range(0, len(out), step):
        out[left : left + step] = x[:, left : left + step].T
    return out


def kendall_w(
    backend: Backend, columns: Callable[[np.ndarray], Array], groups: csr_array, tile_columns: int
) -> np.ndarray:
    """Return each group's W. `columns` gives finite float32 series, `tile_columns` at most."""
    found, spans = np.empty(groups.shape[0]), [(0, groups.shape[0])]
    while spans:
        start, stop = spans.pop()
        tile = groups[start:stop]
        is_needed = np.zeros(groups.shape[1], bool)
        is_needed[tile.indices] = True
        if is_needed.sum() > tile_columns and stop - start > 1:
            spans += (start, (start + stop) // 2), ((start + stop) // 2, stop)
            continue
        ranks = backend.ranks(_by_series(backend, columns(np.flatnonzero(is_needed))))
        members = (is_needed.cumsum() - 1)[tile.indices].astype(np.int32)
        on_device = Sparse(
            backend.upload(tile.indptr.astype(np.int64)), backend.upload(members), None
        )
        squares, frames = backend.squared_rank_sums(ranks, on_device), ranks.shape[1]
        sizes = np.diff(tile.indptr).astype(np.float64)
        found[start:stop] = 12 * backend.download(squares) / (sizes**2 * (frames**3 - frames))
    return found
