"""Geodesic ROIs on the two hemispheres, whose vertices are numbered left first."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from gpufc.errors import InputError, join_some
from gpufc.scan.data.anatomy import Anatomy
from gpufc.scan.data.geometry import CORTEX, Geometry, Grayordinates
from gpufc.scan.data.parcellation import Parcels


@dataclass(frozen=True)
class PintTemplate:
    """The vertices from which PINT starts."""

    source: str
    names: tuple[str, ...]
    networks: tuple[str, ...]
    hemis: tuple[str, ...]  # "L" or "R"
    vertices: tuple[int, ...]
    mesh_size: int | None = None  # where it is known

    def __post_init__(self) -> None:
        if alone := [name for name, count in Counter(self.networks).items() if count == 1]:
            raise InputError(
                f"In {self.source}, the network(s) {join_some(alone)} have one ROI, and PINT moves each "
                "ROI towards the others of its network. Add an ROI, or remove that network."
            )
        for what, values in (
            ("name", self.names),
            ("vertex", zip(self.hemis, self.vertices, strict=True)),
        ):
            if twice := [value for value, count in Counter(values).items() if count > 1]:
                raise InputError(
                    f"In {self.source}, several ROIs have the {what} {join_some(twice)}. Give each its "
                    "own."
                )

    @property
    def parcels(self) -> Parcels:
        return Parcels(tuple(range(1, len(self.names) + 1)), self.names, self.networks)


class Cortex:
    """A run's two meshes. Each neighbourhood is found once, for all iterations and settings."""

    def __init__(self, geometry: Geometry, anatomy: Anatomy) -> None:
        spans = geometry.spans() if isinstance(geometry, Grayordinates) else ()
        found = {one.name: (one, span) for one, span in spans if one.mesh_size}
        if not found.keys() >= set(CORTEX.values()):
            raise InputError(
                "PINT needs both cortical surfaces. Give a .dtseries.nii or a GIFTI pair."
            )
        sides = [found[name] for name in CORTEX.values()]
        self.meshes = left, right = [anatomy.mesh(structure, "PINT") for structure, _ in sides]
        if left.points_mm[:, 0].mean() >= right.points_mm[:, 0].mean():
            raise InputError(
                f"{left.source} does not lie to the left of {right.source}. The hemispheres are "
                "swapped, or these are not midthickness surfaces."
            )
        self.points_mm, self.offset = (
            np.vstack([left.points_mm, right.points_mm]),
            len(left.points_mm),
        )
        self.elements = np.full(len(self.points_mm), -1)  # of each vertex
        for (structure, span), offset in zip(sides, (0, self.offset), strict=True):
            self.elements[structure.members + offset] = np.arange(span.start, span.stop)
        self._near: dict[int, tuple[np.ndarray, np.ndarray]] = {}
        self._reach_mm = 0.0

    def numbers(self, template: PintTemplate) -> np.ndarray:
        right = np.equal(template.hemis, "R")
        for mesh, own in zip(self.meshes, (~right, right), strict=True):
            size, last = len(mesh.points_mm), np.array(template.vertices)[own].max(initial=0)
            if template.mesh_size not in (None, size) or last >= size:
                raise InputError(
                    f"{template.source} is for a mesh of {template.mesh_size or f'over {last}'} "
                    f"vertices, and {mesh.source} has {size}. Use data on that mesh (fMRIPrep's "
                    "--cifti-output 91k for the built-in template), or give a --template."
                )
        return template.vertices + right * self.offset

    def columns(self, elements: np.ndarray) -> np.ndarray:
        """Return each vertex's place among some ascending elements, or -1."""
        return np.where(
            np.isin(self.elements, elements), np.searchsorted(elements, self.elements), -1
        )

    def _neighbourhoods(self, centres: np.ndarray, radius_mm: float) -> tuple[np.ndarray, ...]:
        """Return an ROI, a vertex and their distance, for at least the pairs within the radius."""
        if radius_mm > self._reach_mm:
            self._near, self._reach_mm = {}, radius_mm
        new = np.array([centre for centre in centres.tolist() if centre not in self._near], int)
        for mesh, offset in zip(self.meshes, (0, self.offset), strict=True):
            if len(own := new[(new >= self.offset) == bool(offset)]):
                found = mesh.within(own - offset, self._reach_mm)
                cuts = found.indptr[1:-1]
                pairs = zip(
                    np.split(found.indices + offset, cuts), np.split(found.data, cuts), strict=True
                )
                self._near.update(zip(own.tolist(), pairs, strict=True))
        vertices, distances = zip(*map(self._near.__getitem__, centres.tolist()), strict=True)
        rois = np.repeat(np.arange(len(centres)), list(map(len, vertices)))
        return rois, np.concatenate(vertices), np.concatenate(distances)

    def exclusive(
        self, centres: np.ndarray, radii_mm: Sequence[float]
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return each ROI and vertex that, at every radius, is near that centre alone."""
        rois, vertices, distances = self._neighbourhoods(centres, max(radii_mm))
        claims = np.bincount(vertices[distances <= max(radii_mm)], minlength=len(self.elements))
        chosen = (distances <= min(radii_mm)) & (claims[vertices] == 1)
        return rois[chosen], vertices[chosen]

    def all_within(self, centres: np.ndarray, others: np.ndarray, radius_mm: float) -> bool:
        rois, vertices, distances = self._neighbourhoods(centres, radius_mm)
        return bool(((vertices == others[rois]) & (distances <= radius_mm)).sum() == len(centres))

    def distances(self, sources: np.ndarray, targets: np.ndarray) -> np.ndarray:
        """Return sources x targets geodesic distances, within one hemisphere."""
        offset = self.offset * (right := int(sources[0] >= self.offset))
        return self.meshes[right].distances(sources - offset, targets - offset)
