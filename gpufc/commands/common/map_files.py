"""Maps of single runs and of the group, for the commands that make them."""

from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

from gpufc.engine.commits import FileWriter
from gpufc.io.atlases.seed_files import RegionSpec
from gpufc.io.images import writing
from gpufc.io.layouts import choose_spaces
from gpufc.io.names import image_files, split_labels
from gpufc.io.runs import Run
from gpufc.io.signatures import whole_digest
from gpufc.scan.data.geometry import Geometry
from gpufc.scan.data.voxels import Voxels
from gpufc.store.atomic import atomic_file
from gpufc.store.derivatives import file_name
from gpufc.store.results.sets import ResultSet


def runs_for(regions: Sequence[RegionSpec | None], runs: Sequence[Run]) -> list[Run]:
    """Return the version of each run that fits the regions."""
    given = sorted(filter(None, regions), key=lambda region: region.template is None)
    if not given:
        return choose_spaces(runs, what="the request")
    return choose_spaces(runs, form=given[0].form, template=given[0].template, what=given[0].spec)


def runs_of_atlases(atlases: Sequence[tuple[object, list[Run]]], runs: Sequence[Run]) -> list[Run]:
    """Return the runs that some atlases are read from; or, with none, a version of each."""
    chosen = dict.fromkeys(run for _, fitting in atlases for run in fitting)
    return list(chosen) or choose_spaces(runs, what="the request")


def region_content(
    region: RegionSpec | None, digest: Callable[[str], str] = whole_digest
) -> object:
    """Return what stays the same when a region's file is moved or copied."""
    if region is None:
        return None
    path, labels = split_labels(region.spec)
    return [*map(digest, image_files(path)), labels]


def map_ending(geometry: Geometry) -> str:
    return "boldmap" + writing.extension(geometry)


def map_writer(voxels: Voxels, values: np.ndarray, name: str) -> FileWriter:
    return element_writer(voxels.geometry, voxels.elements, values, name)


def element_writer(
    geometry: Geometry, elements: np.ndarray, values: np.ndarray, name: str
) -> FileWriter:
    def write(_: object, path: Path) -> None:
        whole = np.full((1, geometry.size), np.nan, np.float32)
        whole[0, elements] = values
        writing.write_maps(path, geometry, whole, [name])

    return write


def group_file(result_set: ResultSet, ending: str, **entities: str) -> Path:
    """Return the path of one of a set's group files, and list it as one."""
    name = file_name(entities, result_set.variant, ending)
    result_set.group_files.append(
        path := result_set.store.out / "group" / result_set.command / name
    )
    return path


def write_group_map(result_set: ResultSet, values: np.ndarray, **entities: str) -> None:
    geometry = result_set.store.geometry(result_set.first)
    with atomic_file(group_file(result_set, map_ending(geometry), **entities)) as path:
        writing.write_maps(path, geometry, values[None], [" ".join(entities.values())])
