"""Where a scan's series lie. A geometry numbers its elements from 0 to ``size - 1``."""

from dataclasses import dataclass
from typing import TypeAlias

import numpy as np


@dataclass(frozen=True, eq=False)
class Grid:
    """The voxels of a volume, numbered as NIfTI stores them: the first axis runs fastest."""

    shape: tuple[int, int, int]
    affine: np.ndarray  # voxel indices to millimetres

    @property
    def size(self) -> int:
        return self.shape[0] * self.shape[1] * self.shape[2]


@dataclass(frozen=True, eq=False)
class Structure:
    """One brain structure of a CIFTI file: vertices of a mesh, or voxels of a grid."""

    name: str  # as CIFTI spells it, without the prefix: CORTEX_LEFT, THALAMUS_RIGHT
    members: np.ndarray  # int64: vertex numbers, or voxel numbers in `Grayordinates.grid`
    mesh_size: int | None  # the vertices of the whole mesh; None for voxels


@dataclass(frozen=True, eq=False)
class Grayordinates:
    """Vertices and voxels, numbered structure after structure."""

    structures: tuple[Structure, ...]
    grid: Grid | None

    @property
    def size(self) -> int:
        return sum(len(structure.members) for structure in self.structures)


Geometry: TypeAlias = Grid | Grayordinates
