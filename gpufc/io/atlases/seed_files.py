"""Seeds as masks, label images and tables of spheres, and their placing on a run."""

import os
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array, vstack

from gpufc.errors import InputError, join_some
from gpufc.io.atlases.atlas_files import load_atlas, split_spec
from gpufc.io.atlases.spheres import Sphere, place_spheres, read_spheres
from gpufc.io.images import open_image, read_values
from gpufc.io.images.masks import read_region
from gpufc.io.names import SERIES_TABLES, image_files, safe_label, split_labels, template_of
from gpufc.io.opened_scan import Scan
from gpufc.io.runs import Run
from gpufc.io.signatures import file_signature
from gpufc.scan.data.coordinates import centroids
from gpufc.scan.data.geometry import form_of
from gpufc.scan.data.parcellation import Parcellation, Parcels


class RegionSpec(NamedTuple):
    """A mask or a set of labels, as [NAME=]PATH[:LABELS] gives it."""

    name: str
    spec: str
    form: str
    template: str | None
    signature: object


def parse_region(spec: str) -> RegionSpec:
    file_spec, labels = split_labels(spec)
    name, path = split_spec(file_spec)
    label_suffix = spec[len(file_spec) :]
    if labels and file_spec.endswith(os.path.basename(path)) and "=" not in file_spec:
        name = safe_label(name + label_suffix.replace(",", "+").replace("-", "to"))
    signature = [*map(file_signature, image_files(path)), labels]
    return RegionSpec(
        name,
        path + label_suffix,
        form_of(open_image(path).geometry),
        template_of(path),
        signature,
    )


class SeedFile(NamedTuple):
    """The seeds of one file."""

    names: tuple[str, ...]
    region: RegionSpec | None = None
    labelled: bool = False  # each label of the region's image is a seed
    spheres: tuple[Sphere, ...] = ()
    notes: tuple[str, ...] = ()


def parse_seeds(specs: Sequence[str], radius_mm: float) -> list[SeedFile]:
    files = []
    for spec in specs:
        is_table = spec.lower().endswith((*SERIES_TABLES, ".xlsx"))
        files.append(_sphere_seeds(spec, radius_mm) if is_table else _image_seeds(spec))
    labels = [safe_label(name).lower() for seed_file in files for name in seed_file.names]
    if repeated := {label for label in labels if labels.count(label) > 1}:
        raise InputError(
            f"Several seeds would be named {join_some(repeated)} in files. "
            "Name each with NAME=PATH."
        )
    return files


def _image_seeds(spec: str) -> SeedFile:
    region = parse_region(spec)
    if not split_labels(region.spec)[1]:
        image = open_image(region.spec)
        values = np.unique(np.nan_to_num(read_values(image)[0]))
        if image.frames > 1 or (np.count_nonzero(values) > 1 and values.max() > 1.5):
            return SeedFile(load_atlas(region.spec).parcels.names, region, labelled=True)
    return SeedFile((region.name,), region)


def _sphere_seeds(path: str, radius_mm: float) -> SeedFile:
    names, spheres, notes = read_spheres(path, radius_mm)
    return SeedFile(names, spheres=spheres, notes=notes)


def place_seeds(files: Sequence[SeedFile], run: Run, scan: Scan) -> Parcellation:
    """Return the seeds as parcels, which may overlap."""
    rows, notes = [], [note for seed_file in files for note in seed_file.notes]
    size = scan.geometry.size
    for seed_file in files:
        if seed_file.region and seed_file.labelled:
            atlas = load_atlas(seed_file.region.spec)
            placed = atlas.on(scan.geometry, space=run.space, mask=None, scan=run.bold)
            rows.append(placed.weights)
            notes += [*atlas.notes, *placed.notes]
            continue
        if seed_file.region:
            spec = seed_file.region.spec
            members = [read_region(spec, scan.geometry, run.space, run.bold, notes)]
        else:
            members, doubts = place_spheres(seed_file.names, seed_file.spheres, run, scan)
            notes += doubts
        starts = np.cumsum([0, *map(len, members)])
        rows.append(
            csr_array((np.ones(starts[-1]), np.concatenate(members), starts), (len(members), size))
        )
    weights = vstack(rows, format="csr")
    if not weights.nnz:
        raise InputError(" ".join([f"No seed holds any part of {run.bold}.", *notes]))
    names = tuple(name for seed_file in files for name in seed_file.names)
    parcels = Parcels(tuple(range(1, len(names) + 1)), names, ("",) * len(names))
    places = centroids(weights, scan.geometry)
    return Parcellation(parcels, weights, weights.sum(axis=1), places, tuple(dict.fromkeys(notes)))
