"""Seeds as masks, label images and tables of spheres, and their placing on a run."""

import os
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array, vstack

from gpufc.errors import InputError, join_some
from gpufc.io.atlases.atlas_files import load_atlas, split_spec
from gpufc.io.images import open_image, read_values
from gpufc.io.images.masks import read_region
from gpufc.io.names import SERIES_TABLES, hemispheres, safe_label, split_labels, template_of
from gpufc.io.opened_scan import Scan
from gpufc.io.runs import Run
from gpufc.io.signatures import file_signature
from gpufc.io.tables.delimited import read_table
from gpufc.scan.data.coordinates import centroids, places_mm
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
    signature = [*map(file_signature, hemispheres(path)), labels]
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
    spheres: tuple[tuple[float, ...], ...] = ()  # x, y, z and radius, in mm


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
    table = read_table(path, expect=("x", "y", "z"))
    radius_column = table.find("radius_mm", "radius")
    name_column = table.find("name", "label", "seed", "roi")
    radii = table.numbers(radius_column) if radius_column else np.full(len(table), np.nan)
    spheres = np.column_stack(
        [*map(table.numbers, "xyz"), np.where(np.isnan(radii), radius_mm, radii)]
    )
    wrong = ~np.isfinite(spheres).all(axis=1) | (spheres[:, 3] <= 0)
    if wrong.any() or not len(table):
        where = f", line {table.lines[wrong.argmax()]}," if wrong.any() else ""
        raise InputError(
            f"{path}{where} has no whole sphere. Give x, y, z and a radius above 0, in mm."
        )
    cells = table.text(name_column) if name_column else [None] * len(table)
    names = tuple(" ".join((cell or f"seed{n}").split()) for n, cell in enumerate(cells, 1))
    return SeedFile(names, spheres=tuple(map(tuple, spheres.tolist())))


def place_seeds(files: Sequence[SeedFile], run: Run, scan: Scan) -> Parcellation:
    """Return the seeds as parcels, which may overlap."""
    rows = []
    size = scan.geometry.size
    for seed_file in files:
        if seed_file.region and seed_file.labelled:
            atlas = load_atlas(seed_file.region.spec)
            rows.append(atlas.on(scan.geometry, space=run.space, mask=None, scan=run.bold).weights)
            continue
        if seed_file.region:
            members = [read_region(seed_file.region.spec, scan.geometry, run.space, run.bold)]
        else:
            places = places_mm(scan.geometry, np.arange(size), scan.anatomy)
            if np.isnan(places).any():
                raise InputError(
                    "Spheres need coordinates. Give --left-surface and --right-surface, or use "
                    "masks."
                )
            members = [_within(places, sphere) for sphere in seed_file.spheres]
        starts = np.cumsum([0, *map(len, members)])
        rows.append(
            csr_array((np.ones(starts[-1]), np.concatenate(members), starts), (len(members), size))
        )
    weights = vstack(rows, format="csr")
    names = tuple(name for seed_file in files for name in seed_file.names)
    parcels = Parcels(tuple(range(1, len(names) + 1)), names, ("",) * len(names))
    return Parcellation(parcels, weights, weights.sum(axis=1), centroids(weights, scan.geometry))


def _within(places: np.ndarray, sphere: tuple[float, ...]) -> np.ndarray:
    centre = sphere[:3]
    reach_mm = sphere[3] + 1e-6
    near = np.flatnonzero(np.abs(places[:, 0] - centre[0]) <= reach_mm)
    return near[np.linalg.norm(places[near] - centre, axis=1) <= reach_mm]
