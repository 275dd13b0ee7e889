"""Fisher-z maps of seeds, and the dense connectome."""

from collections.abc import Iterator
from itertools import product

import numpy as np

from gpufc.backend import Array, Backend
from gpufc.backend.interface import MAX_R
from gpufc.scan.data.voxels import Voxels
from gpufc.scan.measures.joining import zscore

DENSE_TILE = 2048


def fisher_z(backend: Backend, a: Array, b: Array) -> Array:
    """Return the float32 Fisher z of each z-scored series of a with each of b."""
    r = a.T @ b
    r /= len(a)
    return backend.xp.arctanh(backend.xp.clip(r, -MAX_R, MAX_R))


def seed_maps(voxels: Voxels, seeds: Array) -> np.ndarray:
    """Return seeds x voxels, from one pass over the voxels."""
    backend, maps = voxels.backend, np.empty((seeds.shape[1], len(voxels.elements)), np.float32)
    seeds = zscore(backend, seeds)
    for span, tile in voxels.tiles(copies=3 + 3 * seeds.shape[1] // voxels.frames):
        maps[:, span] = backend.download(fisher_z(backend, seeds, zscore(backend, tile)))
    return maps


def dense_tiles(voxels: Voxels) -> Iterator[tuple[slice, slice, np.ndarray]]:
    """Yield the squares on and above the diagonal, which is 0, with their rows and columns."""
    backend, columns = voxels.backend, np.arange(len(voxels.elements))
    group = max(voxels.tile_columns(copies=4) // DENSE_TILE, 1) * DENSE_TILE

    def squares(start: int) -> list[tuple[slice, Array]]:
        z = zscore(backend, voxels.columns(columns[start : start + group]))
        lefts = range(0, z.shape[1], DENSE_TILE)
        return [(slice(start + k, start + k + DENSE_TILE), z[:, k : k + DENSE_TILE]) for k in lefts]

    for top in range(0, len(columns), group):
        above = squares(top)
        for others in map(squares, range(top, len(columns), group)):
            for (rows, a), (across, b) in product(above, others):
                if rows.start <= across.start:
                    z = backend.download(fisher_z(backend, a, b))
                    if rows == across:
                        z = np.triu(z, 1) + np.triu(z, 1).T + 0 * np.diag(z.diagonal())
                    yield rows, across, z
