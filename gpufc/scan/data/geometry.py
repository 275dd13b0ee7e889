"""Where a scan's series lie. A geometry numbers its elements from 0 to ``size - 1``."""

import hashlib
from collections.abc import Iterator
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

    @property
    def voxel_mm(self) -> np.ndarray:
        return np.linalg.norm(self.affine[:3, :3], axis=0)

    def places_mm(self, voxels: np.ndarray) -> np.ndarray:
        """Return voxels x 3 coordinates."""
        indices = np.column_stack(np.unravel_index(voxels, self.shape, order="F"))
        return indices @ self.affine[:3, :3].T + self.affine[:3, 3]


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

    def spans(self) -> Iterator[tuple[Structure, slice]]:
        """Yield each structure with its elements."""
        stop = 0
        for structure in self.structures:
            start = stop
            stop = start + len(structure.members)
            yield structure, slice(start, stop)


@dataclass(frozen=True)
class Regions:
    """The columns of a regional series, which have names but no places."""

    names: tuple[str, ...]
    has_header: bool = True  # without one, the names only count the columns, and are no labels

    @classmethod
    def numbered(cls, size: int) -> "Regions":
        return cls(tuple(str(number + 1) for number in range(size)), has_header=False)

    @property
    def size(self) -> int:
        return len(self.names)


Geometry: TypeAlias = Grid | Grayordinates | Regions
CORTEX = {"L": "CORTEX_LEFT", "R": "CORTEX_RIGHT"}


def form_of(geometry: Geometry) -> str:
    return {Grid: "volume", Grayordinates: "surface", Regions: "regions"}[type(geometry)]


def mesh_size_of(geometry: Geometry) -> int | None:
    structures = geometry.structures if isinstance(geometry, Grayordinates) else ()
    return next((structure.mesh_size for structure in structures if structure.mesh_size), None)


def fingerprint(geometry: Geometry | None) -> bytes:
    """Return bytes that are equal for equal geometries."""
    if geometry is None:
        return b""
    if isinstance(geometry, Regions):
        return "\t".join(geometry.names).encode()
    if isinstance(geometry, Grid):
        return np.array([*geometry.shape, *geometry.affine.flat], np.float64).tobytes()
    digest = hashlib.sha256(fingerprint(geometry.grid))
    for structure in geometry.structures:
        digest.update(f"{structure.name} {structure.mesh_size} {len(structure.members)}".encode())
        digest.update(np.ascontiguousarray(structure.members, np.int64).data)
    return digest.digest()
