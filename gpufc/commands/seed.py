"""`gpufc seed`: seed-to-voxel maps, the seed-to-seed matrix, and the dense connectome."""

import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Annotated, NamedTuple, TypeAlias, Unpack

import numpy as np

from gpufc.backend import Backend
from gpufc.commands.common import map_files
from gpufc.commands.common import options as shared
from gpufc.commands.common.connectome_files import (
    REGIONAL_ARRAYS,
    parcel_notes,
    regional_arrays,
    table_files,
)
from gpufc.commands.common.declaration import ResultArray, command
from gpufc.commands.common.denoised_scan import DenoisedScan, ScanForm
from gpufc.commands.common.inputs import ScanRequest
from gpufc.commands.common.options import ScanOptions, as_list
from gpufc.commands.common.parameters import Option
from gpufc.engine.analysis import (
    ExtractedTarget,
    Extraction,
    PlanItem,
    Preparation,
    Target,
    Variant,
    VoxelAnalysis,
)
from gpufc.engine.commits import FileWriter, ResultData, Sidecar
from gpufc.engine.naming import atlas_holders, free_name
from gpufc.engine.resuming import settings_digest
from gpufc.engine.summary import Summary
from gpufc.errors import InputError
from gpufc.io.atlases.seed_files import SeedFile, parse_seeds, place_seeds
from gpufc.io.names import safe_label
from gpufc.io.opened_scan import Scan
from gpufc.io.runs import Run
from gpufc.io.signatures import content_digest, whole_digest
from gpufc.io.strategy_files import load_strategies
from gpufc.report.conclusions import extremes
from gpufc.report.page import Block
from gpufc.scan.data.parcellation import Parcellation
from gpufc.scan.data.voxels import Voxels
from gpufc.scan.denoising.voxelwise import denoised, join_dense
from gpufc.scan.measures.joining import join_regional
from gpufc.scan.measures.regions import RegionalRequest, RegionalSeries, regional_series
from gpufc.scan.measures.seeds import DENSE_TILE, dense_tiles, seed_maps
from gpufc.store.atomic import write_bytes
from gpufc.store.dense import check_space, write_dense
from gpufc.store.derivatives import matrix_bytes, write_sidecar
from gpufc.store.results.entries import (
    EntryKey,
    Origin,
    digest,
    pack_elements,
    unpack_matrix,
)
from gpufc.store.results.migration import is_of_seeds
from gpufc.store.results.sets import ResultSet

_MAPS_DRAWN = 6
_Seed: TypeAlias = shared.ImageLike | shared.TableLike
_SeedFiles = tuple[SeedFile, ...]


class _DefaultName(str):
    """Tells the default from the same word when the user gives it."""


_UNASKED = _DefaultName("seeds")


def _group_results(result_set: ResultSet) -> Iterator[Block]:
    from gpufc.report.map_figures import brain_maps

    if not (atlas := result_set.atlas):  # the dense connectome
        return
    names, drawn = result_set.parcels.names, dict[str, np.ndarray]()
    matrix = unpack_matrix(result_set.group_mean("fisherz"))
    path = map_files.group_file(result_set, "relmat.tsv", atlas=atlas, stat="fisherz")
    write_bytes(path, matrix_bytes(matrix, names, names))
    for index, name in enumerate(names):
        [mean] = result_set.group_maps("seed_maps", slice(index, index + 1))
        label = safe_label(name)
        map_files.write_group_map(result_set, mean, atlas=atlas, label=label, stat="fisherz")
        if len(drawn) < _MAPS_DRAWN and np.isfinite(mean).any():
            drawn[name] = mean
    people = len(result_set.people)
    caption = f"The mean of {people} people, for {len(drawn)} of {len(names)} seeds."
    for name in list(drawn)[:1]:
        yield extremes(result_set, f"Fisher z with {name}", drawn[name])
    yield brain_maps(result_set, "seed", drawn, "Fisher z", caption)


@command(
    arrays={
        **REGIONAL_ARRAYS,
        "seed_maps": ResultArray("maps", testable=True),
        "elements": ResultArray(),
    },
    title="Seeds",
    group_results=_group_results,
    methods="Each seed's mean series was correlated with every voxel, and Fisher-transformed.",
    only_when_named=True,  # a few seeds are no atlas, and would narrow a cohort to their people
)
def seed(
    input: shared.Input,
    out: shared.Out,
    *,
    seed: Annotated[
        _Seed | Iterable[_Seed] | Mapping[str, shared.ImageLike] | None,
        Option("A mask, [NAME=]PATH[:LABELS], a label image, or a table of spheres.", "SEEDS"),
    ] = None,
    radius_mm: Annotated[float, Option("The radius of spheres that state none.", "MM")] = 6.0,
    name: Annotated[str, Option("Names this set of seeds.", "NAME")] = _UNASKED,
    dense: Annotated[bool, Option("Write the Fisher z of every two voxels to Zarr.")] = False,
    denoise: shared.Denoise = shared.DEFAULT_STRATEGY,
    min_coverage: shared.MinCoverage = None,
    tables: shared.Tables = True,
    device: shared.Device = shared.DEFAULT_DEVICE,
    **options: Unpack[ScanOptions],
) -> Summary:
    """Compute Fisher-z maps of seeds, or of every voxel, as ``gpufc seed`` does.

    Parameters
    ----------
    %(parameters)s

    Returns
    -------
    Summary
        How many runs finished, were excluded and failed. A bad run raises nothing.

    Examples
    --------
    >>> import gpufc
    >>> import pandas as pd
    >>> scans = "demo/sourcedata/simulated/fmriprep"
    >>> spheres = pd.DataFrame({"name": ["front"], "x": [0], "y": [50], "z": [14]})
    >>> gpufc.seed(scans, "seeds", seed=spheres, radius_mm=15, participant_label="01").ok
    2
    >>> gpufc.open_results("seeds").array("sub-01_ses-1", "seed_maps").shape
    (1, 3094)
    """
    if not (files := tuple(parse_seeds(as_list(seed), radius_mm))) and not dense:
        raise InputError(
            "No seed was given. Name a mask, a label image or a table of spheres with --seed, or "
            "pass --dense."
        )
    strategies, request = (
        load_strategies(denoise, min_coverage),
        ScanRequest(input, out, device, **options),
    )
    former = [[file.names, file.spheres, file.region and file.region.signature] for file in files]
    contents, samples = (
        [[file.names, file.spheres, map_files.region_content(file.region, how)] for file in files]
        for how in (whole_digest, content_digest)
    )
    origin = Origin(
        safe_label(name), " ".join(map(os.path.abspath, as_list(seed))), digest(samples)
    )
    label, variants = origin.natural_name, list[Variant]()
    if files and name is _UNASKED:
        holders = atlas_holders(request.store, origin, partial(is_of_seeds, former))
        label = free_name(origin, holders, "To choose, give --name.")
    for strategy in strategies:
        if files:
            key = EntryKey("seed", label, strategy.name)
            settings, earlier = (settings_digest(strategy, facts) for facts in (contents, former))
            variants.append(
                Variant(
                    _SeedMaps(tables), key, strategy, settings, files, strategy, origin, earlier
                )
            )
        if dense:
            variants.append(_DenseConnectome(True, Path(out).absolute()).variant("seed", strategy))
    runs = map_files.runs_for([file.region for file in files], request.runs)
    return request.run("seed", [PlanItem(variants, runs)])


class _Extract(NamedTuple):
    seeds: RegionalSeries
    voxels: Voxels


class _SeedMaps(VoxelAnalysis[_SeedFiles, Parcellation, _Extract]):
    def prepare(self, options: _SeedFiles, run: Run, scan: Scan) -> Preparation[Parcellation]:
        map_files.map_ending(scan.geometry)
        seeds = place_seeds(options, run, scan)
        return Preparation(seeds, notes=seeds.notes)

    def extract(
        self, voxels: Voxels, batch: Sequence[Extraction[_SeedFiles, Parcellation]]
    ) -> list[_Extract]:
        requests = [RegionalRequest(item.prepared, item.fitted) for item in batch]
        return [
            _Extract(seeds, denoised(voxels, item.fitted))
            for seeds, item in zip(regional_series(voxels, requests), batch, strict=True)
        ]

    def finish(
        self, backend: Backend, batch: Sequence[ExtractedTarget[_SeedFiles, _Extract]]
    ) -> list[ResultData]:
        def join(runs: list[_Extract]) -> _Extract:
            seeds = join_regional(backend, [run.seeds for run in runs])
            return _Extract(seeds, join_dense([run.voxels for run in runs]))

        return [self._result(backend, item.target, *item.joined(join)) for item in batch]

    def _result(
        self, backend: Backend, target: Target, seeds: RegionalSeries, voxels: Voxels
    ) -> ResultData:
        [arrays] = regional_arrays(backend, [seeds], ["fisherz"])
        if np.isnan(arrays["series"]).all():
            raise InputError(
                "No seed has enough of its voxels within the run's mask. Check that they are in "
                "the run's space."
            )
        parcels, ending = seeds.parcellation.parcels, map_files.map_ending(voxels.geometry)
        files = table_files(target, parcels.names, arrays)
        arrays["seed_maps"] = seed_maps(voxels, seeds.series)
        arrays["elements"] = pack_elements(voxels.elements, voxels.geometry.size)
        for name, values in zip(parcels.names, arrays["seed_maps"], strict=True):
            file = target.file(ending, atlas=target.atlas, label=safe_label(name), stat="fisherz")
            files[file] = map_files.map_writer(voxels, values, name)
        files, notes = files if self.tables else {}, parcel_notes(seeds, target.atlas)
        return ResultData(arrays, {}, parcels, files, voxels.geometry, notes)


@dataclass(frozen=True)
class _DenseConnectome(DenoisedScan):
    demand = "float32"
    out: Path

    def prepare(self, options: ScanForm, run: Run, scan: Scan) -> Preparation[None]:
        check_space(self.out, scan.geometry.size if scan.mask is None else len(scan.mask))
        return Preparation(None)

    def files(self, target: Target, voxels: Voxels) -> dict[str, FileWriter]:
        def write(_: Sidecar, path: Path) -> None:
            write_dense(path, voxels.geometry, voxels.elements, DENSE_TILE, dense_tiles(voxels))

        named = partial(target.file, stat="fisherz")
        return {named("dense.zarr"): write, named("dense.json"): write_sidecar}
