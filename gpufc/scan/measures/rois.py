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
        alone = [name for name, count in Counter(self.networks).items() if count == 1]
        if alone:
            raise InputError(
                f"In {self.source}, the network(s) {join_some(alone)} have one ROI, and PINT moves "
                "each ROI towards the others of its network. Add an ROI, or remove that network."
            )
        for what, values in (
            ("name", self.names),
            ("vertex", zip(self.hemis, self.vertices, strict=True)),
        ):
            repeated = [value for value, count in Counter(values).items() if count > 1]
            if repeated:
                raise InputError(
                    f"In {self.source}, several ROIs have the {what} {join_some(repeated)}. Give "
                    "each its own."
                )

    @property
    def parcels(self) -> Parcels:
        return Parcels(tuple(range(1, len(self.names) + 1)), self.names, self.networks)


class Cortex:
    """A run's two meshes. Each neighbourhood is found once, for all iterations and settings."""

    def __init__(self, geometry: Geometry, anatomy: Anatomy) -> None:
        spans = geometry.spans() if isinstance(geometry, Grayordinates) else ()
        surfaces = {
            structure.name: (structure, span) for structure, span in spans if structure.mesh_size
        }
        if not surfaces.keys() >= set(CORTEX.values()):
            raise InputError(
                "PINT needs both cortical surfaces. Give a .dtseries.nii or a GIFTI pair."
            )
        sides = [surfaces[name] for name in CORTEX.values()]
        self.meshes = [anatomy.mesh(structure, "PINT") for structure, _ in sides]
        left, right = self.meshes
        if left.points_mm[:, 0].mean() >= right.points_mm[:, 0].mean():
            raise InputError(
                f"{left.source} does not lie to the left of {right.source}. The hemispheres are "
                "swapped, or these are not midthickness surfaces."
            )
        self.points_mm = np.vstack([left.points_mm, right.points_mm])
        self.offset = len(left.points_mm)  # the number of the right hemisphere's first vertex
        self.elements = np.full(len(self.points_mm), -1)  # of each vertex
        for (structure, span), offset in zip(sides, (0, self.offset), strict=True):
            self.elements[structure.members + offset] = np.arange(span.start, span.stop)
        self._near: dict[int, tuple[np.ndarray, np.ndarray]] = {}
        self._reach_mm = 0.0

    def numbers(self, template: PintTemplate) -> np.ndarray:
        """Return the template's vertices, numbered across both hemispheres."""
        right = np.equal(template.hemis, "R")
        for mesh, in_hemisphere in zip(self.meshes, (~right, right), strict=True):
            size = len(mesh.points_mm)
            last = np.array(template.vertices)[in_hemisphere].max(initial=0)
            if template.mesh_size not in (None, size) or last >= size:
                raise InputError(
                    f"{template.source} is for a mesh of {template.mesh_size or f'over {last}'} "
                    f"vertices, and {mesh.source} has {size}. Use data on that mesh (fMRIPrep's "
                    "--cifti-output 91k for the built-in template), or give a --template."
                )
        return template.vertices + right * self.offset

    def columns(self, elements: np.ndarray) -> np.ndarray:
        """Return each vertex's place among some ascending elements, or -1."""
        present = np.isin(self.elements, elements)
        return np.where(present, np.searchsorted(elements, self.elements), -1)

    def _neighbourhoods(self, centres: np.ndarray, radius_mm: float) -> tuple[np.ndarray, ...]:
        """Return an ROI, a vertex and their distance, for at least the pairs within the radius."""
        if radius_mm > self._reach_mm:
            self._near = {}
            self._reach_mm = radius_mm
        new = np.array([centre for centre in centres.tolist() if centre not in self._near], int)
        right = new >= self.offset
        hemispheres = zip(self.meshes, (0, self.offset), (new[~right], new[right]), strict=True)
        for mesh, offset, sources in hemispheres:
            if len(sources) == 0:
                continue
            near = mesh.within(sources - offset, self._reach_mm)
            near_vertices = near.indices + offset
            for row, centre in enumerate(sources.tolist()):
                span = slice(near.indptr[row], near.indptr[row + 1])
                self._near[centre] = near_vertices[span], near.data[span]
        neighbourhoods = [self._near[centre] for centre in centres.tolist()]
        vertices, distances = zip(*neighbourhoods, strict=True)
        rois = np.repeat(np.arange(len(centres)), [len(members) for members in vertices])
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
        """Tell whether each of the others lies within the radius of its centre."""
        rois, vertices, distances = self._neighbourhoods(centres, radius_mm)
        return bool(((vertices == others[rois]) & (distances <= radius_mm)).sum() == len(centres))

    def distances(self, sources: np.ndarray, targets: np.ndarray) -> np.ndarray:
        """Return sources x targets geodesic distances, within one hemisphere."""
        left, right = self.meshes
        if sources[0] < self.offset:
            return left.distances(sources, targets)
        return right.distances(sources - self.offset, targets - self.offset)
