"""`gpufc seed`: seed-to-voxel maps, the seed-to-seed matrix, and the dense connectome."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, Unpack

import numpy as np

from gpufc.backend import Backend
from gpufc.commands.common import map_files
from gpufc.commands.common.connectome_files import regional_arrays, table_files
from gpufc.commands.common.options import OneOrMany, ScanOptions, ScanRequest, StrPath, as_list
from gpufc.commands.run.connectivity import DenoisedScan
from gpufc.engine.analysis import (
    ExtractedTarget,
    OptionalTables,
    Preparation,
    ResultData,
    Target,
    Variant,
    settings_digest,
)
from gpufc.engine.jobs import run_job
from gpufc.engine.summary import Summary
from gpufc.errors import InputError
from gpufc.io.atlases.seed_files import parse_seeds, place_seeds
from gpufc.io.names import safe_label
from gpufc.io.opened_scan import Scan
from gpufc.io.runs import Run
from gpufc.io.strategy_files import load_strategies
from gpufc.scan.data.voxels import Voxels
from gpufc.scan.denoising.fitting import FittedStrategy
from gpufc.scan.denoising.voxelwise import denoised, join_dense
from gpufc.scan.measures.joining import join_regional
from gpufc.scan.measures.regions import RegionalRequest, RegionalSeries, regional_series
from gpufc.scan.measures.seeds import DENSE_TILE, dense_tiles, seed_maps
from gpufc.store import dense
from gpufc.store.atomic import write_bytes
from gpufc.store.derivatives import matrix_bytes, write_sidecar
from gpufc.store.results.result_store import EntryKey, pack_elements, unpack_matrix
from gpufc.store.results.sets import ResultSet

_DRAWN = 6


def seed(
    input: StrPath,
    out: StrPath,
    *,
    seed: OneOrMany | None = None,
    radius_mm: float = 6.0,
    name: str = "seeds",
    dense: bool = False,
    denoise: OneOrMany = "36p",
    tables: bool = True,
    device: str = "auto",
    **options: Unpack[ScanOptions],
) -> Summary:
    """Compute Fisher-z maps of seeds, or of every voxel, as ``gpufc seed`` does.

    Each argument is the option of the same name.
    """
    if not (files := tuple(parse_seeds(as_list(seed), radius_mm))) and not dense:
        raise InputError(
            "No seed was given. Name a mask, a label image or a table of spheres with --seed, or "
            "pass --dense."
        )
    strategies, request = load_strategies(as_list(denoise)), ScanRequest(input, device, **options)
    facts = [[one.names, one.spheres, one.region and one.region.signature] for one in files]
    variants = []
    for s in strategies:
        if files:
            key = EntryKey("seed", safe_label(name), s.name)
            variants.append(Variant(_Seeds(tables), key, s, settings_digest(s, facts), files, s))
        if dense:
            analysis = _Dense(Path(out).absolute())
            variants.append(
                Variant(analysis, EntryKey("seed", "", s.name), s, settings_digest(s), batch=s)
            )
    runs = map_files.runs_for([one.region for one in files], request.runs)
    group = partial(map_files.group_section, "seed", "Seeds", _group)
    return run_job([(variants, runs)], out, request, group)


class _Seeds(OptionalTables):
    """Implements `Analysis`."""

    def place(self, variant: Variant, run: Run, scan: Scan) -> Preparation:
        map_files.map_ending(scan.geometry)
        return Preparation(place_seeds(variant.options, run, scan))

    def extract(
        self, voxels: Voxels, work: Sequence[tuple[Variant, Any, FittedStrategy]]
    ) -> list[tuple[RegionalSeries, Voxels]]:
        regionals = regional_series(
            voxels, [RegionalRequest(placed, fitted) for _, placed, fitted in work]
        )
        return [(own, denoised(voxels, one[2])) for own, one in zip(regionals, work, strict=True)]

    def finish(self, backend: Backend, gathered: Sequence[ExtractedTarget]) -> list[ResultData]:
        return [self._finish(backend, one) for one in gathered]

    def _finish(self, backend: Backend, one: ExtractedTarget) -> ResultData:
        regional, voxels = one.value(
            lambda runs: (
                join_regional(backend, [r for r, _ in runs]),
                join_dense([v for _, v in runs]),
            )
        )
        [arrays], parcels = (
            regional_arrays(backend, [regional], ["fisherz"]),
            regional.parcellation.parcels,
        )
        if np.isnan(arrays["series"]).all():
            raise InputError(
                "No seed has half of its voxels within the run's mask. Check that they are in the "
                "run's space."
            )
        files = table_files(one.target, parcels.names, arrays)
        arrays["seed_maps"] = seed_maps(voxels, regional.series)
        arrays["elements"] = pack_elements(voxels.elements, voxels.geometry.size)
        for name, values in zip(parcels.names, arrays["seed_maps"], strict=True):
            named = partial(
                one.target.file, atlas=one.target.variant.key.atlas, label=safe_label(name)
            )
            files[named(map_files.map_ending(voxels.geometry), stat="fisherz")] = (
                map_files.map_writer(voxels, values, name)
            )
        return ResultData(arrays, {}, parcels, files if self.tables else {}, voxels.geometry)


@dataclass(frozen=True)
class _Dense(DenoisedScan):
    out: Path

    def place(self, variant: Variant, run: Run, scan: Scan) -> Preparation:
        dense.check_space(self.out, scan.geometry.size if scan.mask is None else len(scan.mask))
        return Preparation(None)

    def files(self, target: Target, voxels: Voxels) -> dict[str, Any]:
        def write(_: object, path: Path) -> None:
            dense.write_dense(
                path, voxels.geometry, voxels.elements, DENSE_TILE, dense_tiles(voxels)
            )

        named = partial(target.file, stat="fisherz")
        return {named("dense.zarr"): write, named("dense.json"): write_sidecar}


def _group(one: ResultSet) -> Iterator[Any]:
    from gpufc.report import map_figures as figures

    if not one.atlas:
        return
    names, drawn = one.parcels.names, dict[str, np.ndarray]()
    matrix = unpack_matrix(one.group_mean("fisherz"))
    write_bytes(
        map_files.group_file(one, "relmat.tsv", atlas=one.atlas, stat="fisherz"),
        matrix_bytes(matrix, names, names),
    )
    for index, name in enumerate(names):
        [mean] = one.group_mean("seed_maps", slice(index, index + 1))
        map_files.write_group_map(
            one, mean, atlas=one.atlas, label=safe_label(name), stat="fisherz"
        )
        if len(drawn) < _DRAWN and np.isfinite(mean).any():
            drawn[name] = mean
    yield figures.brain_maps(
        one,
        "seed",
        drawn,
        "Fisher z",
        f"The mean of {len(one.people)} people, for {len(drawn)} of {len(names)} seeds.",
    )
