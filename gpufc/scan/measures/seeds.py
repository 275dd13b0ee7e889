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
    backend = voxels.backend
    maps = np.empty((seeds.shape[1], len(voxels.elements)), np.float32)
    seeds = zscore(backend, seeds)
    for span, tile in voxels.tiles(copies=3 + 3 * seeds.shape[1] // voxels.frames):
        maps[:, span] = backend.download(fisher_z(backend, seeds, zscore(backend, tile)))
    return maps


def dense_tiles(voxels: Voxels) -> Iterator[tuple[slice, slice, np.ndarray]]:
    """Yield the squares on and above the diagonal, which is 0, with their rows and columns."""
    backend = voxels.backend
    all_columns = np.arange(len(voxels.elements))
    group_size = max(voxels.tile_columns(copies=4) // DENSE_TILE, 1) * DENSE_TILE

    def zscored_tiles(start: int) -> list[tuple[slice, Array]]:
        z = zscore(backend, voxels.columns(all_columns[start : start + group_size]))
        return [
            (slice(start + left, start + left + DENSE_TILE), z[:, left : left + DENSE_TILE])
            for left in range(0, z.shape[1], DENSE_TILE)
        ]

    for top in range(0, len(all_columns), group_size):
        row_tiles = zscored_tiles(top)
        for left in range(top, len(all_columns), group_size):
            column_tiles = zscored_tiles(left)
            for (rows, a), (columns, b) in product(row_tiles, column_tiles):
                if rows.start > columns.start:
                    continue
                z = backend.download(fisher_z(backend, a, b))
                if rows == columns:
                    upper = np.triu(z, 1)
                    z = upper + upper.T + 0 * np.diag(z.diagonal())  # 0 * NaN stays NaN
                yield rows, columns, z
