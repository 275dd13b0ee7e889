"""Triangle meshes, and geodesic distance as Connectome Workbench measures it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array


def _lengths(vectors: np.ndarray) -> np.ndarray:
    x, y, z = vectors.T
    return np.sqrt(x * x + y * y + z * z)


@dataclass(frozen=True, eq=False)
class Mesh:
    """The surface of one hemisphere."""

    source: str  # the file's path, for messages
    points_mm: np.ndarray  # vertices x 3, float64
    triangles: np.ndarray  # triangles x 3, int64

    @cached_property
    def areas(self) -> np.ndarray:
        """A third of the area of each vertex's triangles."""
        a, b, c = self.points_mm[self.triangles.T]
        thirds = np.linalg.norm(np.cross(b - a, c - a), axis=1) / 6
        return np.bincount(self.triangles.ravel(), np.repeat(thirds, 3), len(self.points_mm))

    @cached_property
    def _sides(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each side of each triangle: its ends, and the corner opposite. Twins are adjacent."""
        a, b, opposite = (np.roll(self.triangles, -k, axis=1).ravel() for k in range(3))
        low, high = np.minimum(a, b), np.maximum(a, b)
        order = np.argsort(low * len(self.points_mm) + high)
        return low[order], high[order], opposite[order]

    @cached_property
    def edges(self) -> csr_array:
        low, high, _ = self._sides
        lengths = _lengths(self._at(high) - self._at(low))
        return self._symmetric(low, high, lengths)

    @cached_property
    def _graph(self) -> csr_array:
        """The edges, and the straight lines across each two triangles when they are laid flat."""
        low, high, opposite = self._sides
        repeats = (low[1:] == low[:-1]) & (high[1:] == high[:-1])
        twin, edge = np.flatnonzero(repeats), np.flatnonzero(np.concatenate([[True], ~repeats]))
        origin = self._at(low[twin])
        corners = np.stack([opposite[twin], opposite[twin + 1]])
        side = self._at(high[twin]) - origin
        arms = self._at(corners) - origin
        length = _lengths(side)
        with np.errstate(invalid="ignore", divide="ignore"):  # degenerate triangles give no line
            along = np.einsum("cij,ij->ci", arms, side) / length
            away = np.sqrt(np.maximum(np.einsum("cij,cij->ci", arms, arms) - along**2, 0))
            crossing = along[0] + (along[1] - along[0]) * away[0] / away.sum(axis=0)
        inside = (crossing > 0) & (crossing < length)
        across = np.hypot(along[1] - along[0], away.sum(axis=0))[inside]
        first, second = corners.compress(inside, axis=1)
        low, high = low[edge], high[edge]
        return self._symmetric(
            np.concatenate([low, np.minimum(first, second)]),
            np.concatenate([high, np.maximum(first, second)]),
            np.concatenate([_lengths(self._at(high) - self._at(low)), across]),
        )

    def _at(self, vertices: np.ndarray) -> np.ndarray:
        return self.points_mm.take(vertices, axis=0)  # several times as fast as indexing

    def _symmetric(self, low: np.ndarray, high: np.ndarray, lengths: np.ndarray) -> csr_array:
        """Return the graph with the shortest of the lengths given for each pair."""
        n = len(self.points_mm)
        keys = low.astype(np.int64) * n + high
        order = np.argsort(keys, kind="stable")
        firsts = np.flatnonzero(np.diff(keys[order], prepend=-1))
        shortest = np.minimum.reduceat(lengths[order], firsts)
        low, high = (ends.astype(np.int32)[order[firsts]] for ends in (low, high))
        # The lower triangle goes first, so that each row's columns ascend and need no sorting.
        pairs = np.concatenate([high, low]), np.concatenate([low, high])
        return csr_array((np.tile(shortest, 2), pairs), (n, n))

    def distances(self, sources: np.ndarray, targets: np.ndarray) -> np.ndarray:
        """Return sources x targets distances; inf between parts of a mesh that do not touch."""
        distances_mm = np.full((len(sources), len(targets)), np.inf)
        radius_mm = 16.0
        while radius_mm < 2000:
            unfinished = np.flatnonzero(np.isinf(distances_mm).any(axis=1))
            if len(unfinished) == 0:
                break
            near = self.within(sources[unfinished], radius_mm)
            near.data += 1  # tells a distance of 0 from none
            shifted = near[:, targets].toarray()
            distances_mm[unfinished] = np.where(shifted > 0, shifted - 1, np.inf)
            radius_mm *= 2
        return distances_mm

    def within(self, sources: np.ndarray, radius_mm: float) -> csr_array:
        """Return sources x vertices distances up to a radius, nearest first, with stored zeros."""
        from gpufc.backend.paths import nearby

        return nearby(self._graph, sources, radius_mm)
