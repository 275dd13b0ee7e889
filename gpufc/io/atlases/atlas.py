"""An atlas, and its placing on a run."""

import threading
from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy.sparse import csc_array, csr_array, eye_array

from gpufc.errors import InputError
from gpufc.io.atlases.label_names import ParcelName, make_parcels
from gpufc.io.atlases.series_columns import match_columns
from gpufc.io.images.masks import FORM_WORDS
from gpufc.io.images.matching import is_oblique, nearest_voxels, same_grayordinates
from gpufc.io.images.named_spaces import check_hinted_space
from gpufc.io.names import is_native, same_template
from gpufc.scan.data.coordinates import centroids
from gpufc.scan.data.geometry import (
    Geometry,
    Grayordinates,
    Grid,
    Regions,
    fingerprint,
    form_of,
    mesh_size_of,
)
from gpufc.scan.data.parcellation import Parcellation, Parcels

# An atlas is refused when both shares are lower. One alone is low for a slab of the brain under
# a whole atlas, and the other for a subcortical atlas on a whole brain.
MIN_SHARE_OF_ATLAS, MIN_SHARE_OF_RUN = 0.5, 0.4
GOOD_SHARE_OF_ATLAS = 0.75
_CACHED_GEOMETRIES = 4  # by each atlas
_REGISTER = (
    "Registration comes first: use the run in the atlas's space (--space; fMRIPrep's "
    "--output-spaces), or move the atlas into the run's with `antsApplyTransforms -n GenericLabel`"
    " (for CIFTI, `wb_command -cifti-resample`) and name it for that space."
)


@dataclass(frozen=True, eq=False)
class Atlas:
    """Named parcels, and where they lie in the atlas's own geometry."""

    name: str
    path: str
    template: str | None  # as the file's name states it
    digest: str  # of the labels, their places and their names
    parcels: Parcels = field(repr=False)
    notes: tuple[str, ...]
    geometry: Geometry = field(repr=False)
    _weights: csc_array = field(repr=False)  # parcels x elements
    _placed: dict[Hashable, Parcellation] = field(default_factory=dict, repr=False)
    _lock: threading.Lock = field(default_factory=threading.Lock, repr=False)

    @property
    def form(self) -> str:
        return form_of(self.geometry)

    @property
    def mesh_size(self) -> int | None:
        return mesh_size_of(self.geometry)

    def on(
        self, geometry: Geometry, *, space: str | None, mask: np.ndarray | None, scan: str
    ) -> Parcellation:
        """Place the parcels on a run, whose path is `scan`. The result is shared: never change it.

        The mask only serves to check the overlap; the weights cover the whole geometry.
        """
        if isinstance(geometry, Regions):
            return self._name_regions(geometry, scan)
        self._check_space(geometry, space, scan)
        notes = check_hinted_space(self.path, self.geometry, scan, geometry, space)
        key = fingerprint(geometry)
        with self._lock:
            placed = self._placed.pop(key, None) or self._place(geometry, scan)
            self._placed[key] = placed
            if len(self._placed) > _CACHED_GEOMETRIES:
                del self._placed[next(iter(self._placed))]
        self._check_overlap(placed, mask, scan)
        return replace(placed, notes=tuple(notes)) if notes else placed

    def notes_on(self, placed: Parcellation, mask: np.ndarray | None) -> tuple[str, ...]:
        """Warn of what `on` accepts, such as an overlap that an unregistered brain can reach."""
        share, _ = _overlap(placed, mask)
        if share >= GOOD_SHARE_OF_ATLAS:
            return placed.notes
        overlap = f"Only {share:.0%} of {self.name} lies within the run. Check the registration."
        return (*placed.notes, overlap)

    def _check_space(self, geometry: Geometry, space: str | None, scan: str) -> None:
        if form_of(geometry) != self.form:
            remedy = "a .dlabel.nii atlas, or the run as a volume"
            if self.form == "surface":
                remedy = "a volume atlas, or the run as CIFTI"
            raise InputError(
                f"The atlas {self.path} is {FORM_WORDS[self.form]}, and {scan} is "
                f"{FORM_WORDS[form_of(geometry)]}. Give {remedy} (--space)."
            )
        if self.template is None:
            return
        if space is not None:
            if same_template(self.template, space):
                return
            where = f"the person's own space, {space}" if is_native(space) else space
        elif (
            is_oblique(geometry) and not is_oblique(self.geometry) and not is_native(self.template)
        ):
            where = "the scanner's space: it names no other, and its grid is oblique"
        else:
            return
        raise InputError(
            f"The atlas {self.path} is in {self.template}, and {scan} is in {where}. {_REGISTER}"
        )

    def _place(self, target: Geometry, scan: str) -> Parcellation:
        source = self.geometry
        used = np.diff(self._weights.indptr) > 0
        labelled = np.flatnonzero(used)
        voxel_volume_ratio = 1.0
        if isinstance(source, Grid) and isinstance(target, Grid):
            source_elements = nearest_voxels(source, target)
            outside_target = labelled[nearest_voxels(target, source, labelled) < 0]
            voxel_volume_ratio = round(
                abs(np.linalg.det(source.affine) / np.linalg.det(target.affine)), 6
            )
        else:
            assert isinstance(source, Grayordinates) and isinstance(target, Grayordinates)
            source_elements = same_grayordinates(source, target, used, (self.path, scan))
            outside_target = np.setdiff1d(labelled, source_elements)
        elements = np.flatnonzero((source_elements >= 0) & used[source_elements])
        picked = self._weights[:, source_elements[elements]].tocsr()
        weights = csr_array(
            (picked.data, elements[picked.indices], picked.indptr), (picked.shape[0], target.size)
        )
        sizes = (
            weights.sum(axis=1) + self._weights[:, outside_target].sum(axis=1) * voxel_volume_ratio
        )
        return Parcellation(self.parcels, weights, sizes, self.centroids_mm)

    def _name_regions(self, regions: Regions, scan: str) -> Parcellation:
        """Give a regional series the names and places of the atlas that it was made with."""
        count = len(self.parcels.labels)
        rows, notes = match_columns(regions, self.parcels, scan, self.path)
        weights = csr_array((np.ones(len(rows)), (rows, range(len(rows)))), (count, len(rows)))
        return Parcellation(self.parcels, weights, np.ones(count), self.centroids_mm, tuple(notes))

    @cached_property
    def centroids_mm(self) -> np.ndarray:
        return centroids(self._weights, self.geometry)

    def _check_overlap(self, placed: Parcellation, mask: np.ndarray | None, scan: str) -> None:
        of_atlas, of_run = _overlap(placed, mask)
        if of_atlas < MIN_SHARE_OF_ATLAS and of_run < MIN_SHARE_OF_RUN:
            raise InputError(
                f"The atlas {self.path} barely overlaps {scan}: {of_atlas:.0%} of it lies within "
                f"the run, of which it covers {of_run:.0%}. {_REGISTER} If the two are aligned, "
                "and the run holds only a part of the brain, crop the atlas to that part."
            )


def own_regions(regions: Regions) -> Parcellation:
    """Return the columns of a regional series as parcels."""
    n = regions.size
    labels = range(1, n + 1)
    parcels = make_parcels(labels, dict(zip(labels, map(ParcelName, regions.names), strict=True)))
    return Parcellation(parcels, eye_array(n, format="csr"), np.ones(n), np.full((n, 3), np.nan))


def _overlap(placed: Parcellation, mask: np.ndarray | None) -> tuple[float, float]:
    """Return the share of the atlas that lies in the run, and of the run that is labelled."""
    weights = placed.weights
    inside, labelled = np.zeros((2, weights.shape[1]), bool)
    inside[slice(None) if mask is None else mask] = True
    within = inside[weights.indices]
    labelled[weights.indices] = True
    of_run = np.count_nonzero(labelled & inside) / np.count_nonzero(inside)
    return weights.data[within].sum() / (placed.sizes.sum() or 1), of_run
