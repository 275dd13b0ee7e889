"""Maps of single runs and of the group, for the commands that make them."""

import logging
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from gpufc.errors import InputError
from gpufc.io.atlases.seed_files import RegionSpec
from gpufc.io.images import writing
from gpufc.io.layouts import choose_spaces
from gpufc.io.runs import Run
from gpufc.report.page import Section
from gpufc.scan.data.geometry import Geometry
from gpufc.scan.data.voxels import Voxels
from gpufc.store.atomic import atomic_file
from gpufc.store.derivatives import file_name
from gpufc.store.results.sets import ResultSet

log = logging.getLogger("gpufc")


def runs_for(regions: Sequence[RegionSpec | None], runs: Sequence[Run]) -> list[Run]:
    """Return the version of each run that fits the regions."""
    given = sorted(filter(None, regions), key=lambda region: region.template is None)
    if not given:
        return choose_spaces(runs, what="the request")
    return choose_spaces(runs, form=given[0].form, template=given[0].template, what=given[0].spec)


def map_ending(geometry: Geometry) -> str:
    return "boldmap" + writing.extension(geometry)


def map_writer(voxels: Voxels, values: np.ndarray, name: str) -> Callable[[Any, Path], None]:
    geometry, elements = voxels.geometry, voxels.elements

    def write(_: object, path: Path) -> None:
        whole = np.full((1, geometry.size), np.nan, np.float32)
        whole[0, elements] = values
        writing.write_maps(path, geometry, whole, [name])

    return write


def group_file(one: ResultSet, ending: str, **entities: str) -> Path:
    return one.store.out / "group" / one.command / file_name(entities, one.variant, ending)


def write_group_map(one: ResultSet, values: np.ndarray, **entities: str) -> None:
    geometry = one.store.geometry(one.first)
    with atomic_file(group_file(one, map_ending(geometry), **entities)) as path:
        writing.write_maps(path, geometry, values[None], [" ".join(entities.values())])


def group_section(
    command: str,
    title: str,
    describe: Callable[[ResultSet], Iterator[Any]],
    sets: Sequence[ResultSet],
) -> Section | None:
    """Describe each of a command's sets. One that is no single cohort says so instead."""
    blocks = list[Any]()
    for one in sets:
        try:
            blocks += describe(one) if one.command == command and one.entries else ()
        except InputError as error:
            log.warning(text := f"{one.label} has no group result: {error}")
            blocks.append(text)
    return Section(command, title, blocks) if blocks else None
