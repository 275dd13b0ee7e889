"""Atlases of labels, as volumes or CIFTI dlabels, and their placing on a run."""

import hashlib
import os
import threading
from collections.abc import Hashable
from dataclasses import dataclass, field
from functools import lru_cache

import numpy as np
import orjson
from scipy.sparse import csr_array

from gpufc.errors import InputError, some
from gpufc.io import limits
from gpufc.io.images import Image, open_image
from gpufc.io.images.labels import read_labels
from gpufc.io.images.matching import nearest_voxels, same_grayordinates
from gpufc.io.images.stream import file_status
from gpufc.io.label_names import (
    Name,
    find_label_files,
    image_stem,
    make_parcels,
    read_label_names,
    with_numbers,
)
from gpufc.io.names import is_native, safe_label, same_template, template_of
from gpufc.scan.geometry import Geometry, Grayordinates, Grid
from gpufc.scan.parcellation import Parcellation, Parcels

# An atlas is refused when both shares are lower. One alone is low for a slab of the brain under
# a whole atlas, and the other for a subcortical atlas on a whole brain.
MIN_SHARE_OF_ATLAS, MIN_SHARE_OF_RUN = 0.5, 0.4
GOOD_SHARE_OF_ATLAS = 0.75
_PLACINGS = 4  # geometries remembered by each atlas
_REGISTER = (
    "Registration comes first: use the run in the atlas's space (--space; fMRIPrep's "
    "--output-spaces), or move the atlas into the run's with `antsApplyTransforms -n GenericLabel`"
    " (for CIFTI, `wb_command -cifti-resample`) and name it for that space."
)
_loading = threading.Lock()


@dataclass(frozen=True, eq=False)
class Atlas:
    """Named parcels, and where they lie in the atlas's own geometry."""

    name: str
    path: str
    form: str  # "volume" or "surface"
    template: str | None  # as the file's name states it
    digest: str  # of the labels, their places and their names
    parcels: Parcels = field(repr=False)
    notes: tuple[str, ...]
    _geometry: Geometry = field(repr=False)
    _columns: np.ndarray = field(repr=False)  # each element's place in `parcels`, or -1
    _placed: dict[Hashable, Parcellation] = field(default_factory=dict, repr=False)
    _lock: threading.Lock = field(default_factory=threading.Lock, repr=False)

    def on(
        self, geometry: Geometry, *, space: str | None, mask: np.ndarray | None, scan: str
    ) -> Parcellation:
        """Place the parcels on a run, whose path is `scan`. The result is shared: never change it.

        The mask only serves to check the overlap; the weights cover the whole geometry.
        """
        self._check_space(geometry, space, scan)
        key = _fingerprint(geometry)
        with self._lock:
            placed = self._placed.pop(key, None) or self._place(geometry, scan)
            self._placed[key] = placed
            if len(self._placed) > _PLACINGS:
                del self._placed[next(iter(self._placed))]
        self._check_overlap(placed, mask, scan)
        return placed

    def notes_on(self, placed: Parcellation, mask: np.ndarray | None) -> tuple[str, ...]:
        """Warn of an overlap that `on` accepts, but that an unregistered brain can reach too."""
        if (share := _overlap(placed, mask)[0]) >= GOOD_SHARE_OF_ATLAS:
            return ()
        return (f"Only {share:.0%} of {self.name} lies within the run. Check the registration.",)

    def _check_space(self, geometry: Geometry, space: str | None, scan: str) -> None:
        if isinstance(geometry, Grid) != (self.form == "volume"):
            forms, remedy = ("a volume", "CIFTI"), "a .dlabel.nii atlas, or the run as a volume"
            if self.form == "surface":
                forms, remedy = ("CIFTI", "a volume"), "a volume atlas, or the run as CIFTI"
            raise InputError(
                f"The atlas {self.path} is {forms[0]}, and {scan} is {forms[1]}. "
                f"Give {remedy} (--space)."
            )
        if self.template is None:
            return
        if space is not None:
            if same_template(self.template, space):
                return
            where = f"the person's own space, {space}" if is_native(space) else space
        elif _oblique(geometry) and not _oblique(self._geometry) and not is_native(self.template):
            where = "the scanner's space: it names no other, and its grid is oblique"
        else:
            return
        raise InputError(
            f"The atlas {self.path} is in {self.template}, and {scan} is in {where}. {_REGISTER}"
        )

    def _place(self, target: Geometry, scan: str) -> Parcellation:
        source, count = self._geometry, len(self.parcels.labels)
        labelled = np.flatnonzero(self._columns >= 0)
        if isinstance(source, Grid) and isinstance(target, Grid):
            found = nearest_voxels(source, target)
            beyond = labelled[nearest_voxels(target, source, labelled) < 0]
            ratio = abs(np.linalg.det(source.affine) / np.linalg.det(target.affine))
            lacking = np.bincount(self._columns[beyond], minlength=count) * round(ratio, 6)
        else:
            assert isinstance(source, Grayordinates) and isinstance(target, Grayordinates)
            found = same_grayordinates(source, target, self._columns >= 0, (self.path, scan))
            lacking = np.bincount(self._columns[np.setdiff1d(labelled, found)], minlength=count)
        columns = np.where(found >= 0, self._columns[found], -1)
        elements = np.flatnonzero(columns >= 0)
        weights = csr_array(
            (np.ones(len(elements)), (columns[elements], elements)), (count, target.size)
        )
        sizes = np.diff(weights.indptr) + lacking.astype(np.float64)
        return Parcellation(self.parcels, weights, sizes, self._centroids(labelled))

    def _centroids(self, labelled: np.ndarray) -> np.ndarray:
        geometry, count = self._geometry, len(self.parcels.labels)
        grid = geometry if isinstance(geometry, Grid) else geometry.grid
        if grid is None:
            return np.full((count, 3), np.nan)
        voxels = labelled
        if isinstance(geometry, Grayordinates):
            voxels = np.concatenate(
                [np.where(one.mesh_size is None, one.members, -1) for one in geometry.structures]
            )[labelled]
        indices = np.array(np.unravel_index(voxels.clip(0), grid.shape, order="F"), np.float64)
        indices[:, voxels < 0] = np.nan  # vertices have no coordinates without a surface
        columns = self._columns[labelled]
        with np.errstate(invalid="ignore"):
            sums = np.array([np.bincount(columns, axis, count) for axis in indices])
            means = sums / np.bincount(columns, minlength=count)
        return means.T @ grid.affine[:3, :3].T + grid.affine[:3, 3]

    def _check_overlap(self, placed: Parcellation, mask: np.ndarray | None, scan: str) -> None:
        of_atlas, of_run = _overlap(placed, mask)
        if of_atlas < MIN_SHARE_OF_ATLAS and of_run < MIN_SHARE_OF_RUN:
            raise InputError(
                f"The atlas {self.path} barely overlaps {scan}: {of_atlas:.0%} of it lies within "
                f"the run, of which it covers {of_run:.0%}. {_REGISTER} If the two are aligned, "
                "and the run holds only a part of the brain, crop the atlas to that part."
            )


def _overlap(placed: Parcellation, mask: np.ndarray | None) -> tuple[float, float]:
    """Return the share of the atlas that lies in the run, and of the run that is labelled."""
    shared, size = placed.weights.nnz, placed.weights.shape[1]
    if mask is not None:
        inside = np.zeros(size, bool)
        inside[mask] = True
        shared, size = np.count_nonzero(inside[placed.weights.indices]), len(mask)
    return shared / max(placed.sizes.sum(), 1), shared / max(size, 1)


def _oblique(geometry: Geometry) -> bool:
    if not isinstance(geometry, Grid):
        return False
    axes = np.abs(geometry.affine[:3, :3])
    return bool((axes.max(axis=0) < np.cos(np.radians(0.5)) * np.linalg.norm(axes, axis=0)).any())


def _fingerprint(geometry: Geometry | None) -> bytes:
    if geometry is None:
        return b""
    if isinstance(geometry, Grid):
        return np.array([*geometry.shape, *geometry.affine.flat], np.float64).tobytes()
    digest = hashlib.sha256(_fingerprint(geometry.grid))
    for one in geometry.structures:
        digest.update(f"{one.name} {one.mesh_size} {len(one.members)}".encode())
        digest.update(np.ascontiguousarray(one.members, np.int64).data)
    return digest.digest()


def load_atlas(
    spec: str | os.PathLike[str], *, labels: str | os.PathLike[str] | None = None
) -> Atlas:
    """Read the atlas at ``PATH`` or ``NAME=PATH``, or return it as it was read before.

    Parcels are named from `labels`, or else from a file beside the atlas, or the dlabel's table.
    """
    name, path = _split(os.fspath(spec))
    file_status(path)
    files = find_label_files(path) if labels is None else with_numbers(os.path.abspath(labels))
    state = tuple((s.st_size, s.st_mtime_ns) for s in map(file_status, (path, *files)))
    with _loading:
        return _load(name, path, files, state)


def _split(spec: str) -> tuple[str, str]:
    name, equals, path = spec.partition("=")
    if not equals or os.sep in name or os.path.lexists(spec):
        path, stem = spec, image_stem(spec)
        entities = dict(part.partition("-")[::2] for part in stem.split("_"))
        name = entities.get("atlas") or entities.get("seg") or stem
    if not any(letter.isalnum() for letter in name):
        raise InputError(f"The atlas {spec} has no name of letters or digits. Give NAME=PATH.")
    return safe_label(name), os.path.abspath(os.path.expanduser(path))


@lru_cache(64)
def _load(name: str, path: str, files: tuple[str, ...], _state: Hashable) -> Atlas:
    image = open_image(path)
    maps, notes = read_labels(image)
    names = _table_names(image, maps)
    if len(maps) > 1:
        notes.append(
            f"{path} has {len(maps)} maps, and the first is used. "
            "`wb_command -cifti-merge` extracts another."
        )
    values = maps[0]
    present = np.unique(values[values > 0]).tolist()
    if not present:
        raise InputError(
            f"{path} has no labels: all its values are 0. Check the step that made it."
        )
    labels = sorted({*present, *names})
    limits.check_limit(path, len(labels), limits.PARCELS, "labels")
    if files:
        listed = read_label_names(files, labels, path)
        names |= listed
        if image.kind == "volume" and len(listed) > 2 * len(present):
            notes.append(
                f"{files[0]} names {len(listed)} labels, most of which {path} lacks; "
                f"only the {len(present)} that it has are parcels."
            )
        elif image.kind == "volume":
            labels = sorted({*labels, *listed})
    if not names:
        notes.append(
            f"{path} has no label names beside it, so its parcels are named by number. To name "
            f"them, add {image_stem(path)}.tsv with the columns 'index' and 'name'."
        )
    elif unnamed := [label for label in labels if label not in names]:
        notes.append(f"The labels {some(unnamed)} of {path} have no names, and go by number.")
    parcels = make_parcels(labels, names)
    columns = np.where(values > 0, np.searchsorted(labels, values), -1).astype(np.int32)
    content = _fingerprint(image.geometry) + columns.tobytes() + orjson.dumps(parcels)
    return Atlas(
        name=name,
        path=path,
        form="volume" if image.kind == "volume" else "surface",
        template=template_of(os.path.basename(path)),
        digest=hashlib.sha256(content).hexdigest()[:16],
        parcels=parcels,
        notes=(*image.notes, *notes),
        _geometry=image.geometry,
        _columns=columns,
    )


def _table_names(image: Image, maps: np.ndarray) -> dict[int, Name]:
    """Return the names of a dlabel's first map, and set what it leaves unassigned to 0."""
    if not image.label_tables:
        return {}
    table, present = dict(image.label_tables[0]), set(np.unique(maps[0]).tolist())
    # Workbench can give all of a file's maps the union of their tables.
    for other, values in zip(image.label_tables[1:], maps[1:], strict=True):
        for label in set(np.unique(values).tolist()) - present:
            if label in table and table[label] == other.get(label):
                del table[label]
    unassigned = [label for label, text in table.items() if text == "???"]
    maps[0, np.isin(maps[0], unassigned)] = 0
    return {label: Name(text or "") for label, text in table.items() if label > 0 and text != "???"}
