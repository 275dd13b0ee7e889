"""Maps of single runs and of the group, for the commands that make them."""

import logging
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from gpufc.errors import InputError
from gpufc.io.atomic import atomic_file
from gpufc.io.find import choose_spaces
from gpufc.io.images import writing
from gpufc.io.result_sets import ResultSet, result_sets
from gpufc.io.result_store import ResultStore
from gpufc.io.run import Run
from gpufc.io.seeds import Region
from gpufc.report.page import Section
from gpufc.scan.geometry import Geometry
from gpufc.scan.voxels import Voxels
from gpufc.workflows.faults import writing_to
from gpufc.workflows.options import Where
from gpufc.workflows.report import add_sections

log = logging.getLogger("gpufc")


def runs_for(regions: Sequence[Region | None], runs: Sequence[Run]) -> list[Run]:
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
    words = [f"{key}-{value}" for key, value in entities.items()]
    return one.store.out / "group" / one.command / "_".join([*words, f"desc-{one.variant}", ending])


def write_group_map(one: ResultSet, values: np.ndarray, **entities: str) -> None:
    geometry = one.store.geometry(one.first)
    with atomic_file(group_file(one, map_ending(geometry), **entities)) as path:
        writing.write_maps(path, geometry, values[None], [" ".join(entities.values())])


def sum_up_group(
    out: Where, command: str, title: str, describe: Callable[[ResultSet], Iterator[Any]]
) -> None:
    """Write a command's group results and its section, from all that OUT holds."""
    store, blocks = ResultStore(out), list[Any]()
    with writing_to(store.out):
        for one in result_sets(store):
            try:
                blocks += describe(one) if one.command == command and one.entries else ()
            except InputError as error:
                log.warning(text := f"{one.label} has no group result: {error}")
                blocks.append(text)
    if blocks:
        add_sections(store, Section(command, title, blocks))
