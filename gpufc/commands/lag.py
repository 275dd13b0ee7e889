"""`gpufc lag`: time-delay matrices and lag projections."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Unpack

import numpy as np

from gpufc.backend import Backend
from gpufc.commands.common import map_files
from gpufc.commands.common.atlas_choice import choose_atlases, place_atlas
from gpufc.commands.common.connectome_files import table_writer
from gpufc.commands.common.options import OneOrMany, ScanOptions, ScanRequest, StrPath, as_list
from gpufc.engine.analysis import (
    ExtractedTarget,
    OptionalTables,
    Preparation,
    ResultData,
    Variant,
    settings_digest,
)
from gpufc.engine.jobs import run_job
from gpufc.engine.summary import Summary
from gpufc.errors import InputError
from gpufc.io.atlases.seed_files import RegionSpec, parse_region
from gpufc.io.images.masks import read_region
from gpufc.io.opened_scan import Scan
from gpufc.io.runs import Run
from gpufc.io.strategy_files import load_strategies
from gpufc.scan.data.voxels import Voxels
from gpufc.scan.denoising.design import need_tr
from gpufc.scan.denoising.fitting import FittedStrategy
from gpufc.scan.denoising.voxelwise import denoised, join_dense
from gpufc.scan.measures.delays import LagPlan, check_max_lag, plan_lags, projections, whole
from gpufc.scan.measures.joining import join_regional
from gpufc.scan.measures.regions import RegionalRequest, RegionalSeries, regional_series
from gpufc.store.atomic import write_bytes
from gpufc.store.derivatives import matrix_bytes, write_sidecar
from gpufc.store.results.result_store import EntryKey, pack_elements
from gpufc.store.results.sets import ResultSet
from gpufc.store.scans import own_atlas_name

_MATRICES = {"delay": "delay", "peak": "peakcorrelation"}  # stored arrays, and their stat- in files
_PROJECTIONS = {"lag": "lag", "weighted_lag": "weightedlag"}


def lag(
    input: StrPath,
    out: StrPath,
    *,
    atlas: OneOrMany | None = None,
    atlas_labels: OneOrMany | None = None,
    voxels: bool = False,
    source: StrPath | None = None,
    target: StrPath | None = None,
    max_lag: float = 4.0,
    denoise: OneOrMany = "36p",
    tables: bool = True,
    device: str = "auto",
    **options: Unpack[ScanOptions],
) -> Summary:
    """Compute delays between parcels, and maps of lag projections, as ``gpufc lag`` does.

    Each argument is the option of the same name; `source` and `target` are ``--from`` and ``--to``.
    Images with no atlas give the map of the whole brain.
    """
    check_max_lag(max_lag)
    strategies, request = load_strategies(as_list(denoise)), ScanRequest(input, device, **options)
    regions = tuple(parse_region(str(spec)) if spec else None for spec in (source, target))
    mapped, plan = voxels or any(regions), []

    def variants(analysis: Any, name: str, own: Any, *facts: object) -> list[Variant]:
        return [
            Variant(
                analysis,
                EntryKey("lag", name, s.name),
                s,
                settings_digest(s, float(max_lag), *facts),
                own,
                s,
            )
            for s in strategies
        ]

    if atlas or (not mapped and any(map(own_atlas_name, request.runs))):
        for one, runs in choose_atlases(atlas, atlas_labels, request.runs):
            plan.append((variants(_Parcels(tables, max_lag), one.name, one, one.digest), runs))
    if mapped or not plan:
        name = "To".join(r.name if r else "brain" for r in regions[: 1 + bool(target)])
        facts = (region and region.signature for region in regions)
        plan.append(
            (
                variants(_Map(tables, max_lag), name, regions, *facts),
                map_files.runs_for(regions, request.runs),
            )
        )
    return run_job(plan, out, request, partial(map_files.group_section, "lag", "Lag", _group))


@dataclass(frozen=True)
class _Lag(OptionalTables):
    max_lag: float

    def plan(self, one: ExtractedTarget) -> LagPlan:
        trs = {need_tr(part.scan.tr, "a delay") for part in one.parts}
        if len(trs) > 1:
            raise InputError(
                "Runs with different TRs cannot be joined for delays. Set join_runs = false."
            )
        return plan_lags(
            [part.fitted.selection.keep for part in one.parts], trs.pop(), self.max_lag
        )

    def product(
        self, arrays: dict[str, np.ndarray], files: dict[str, Any], **rest: Any
    ) -> ResultData:
        info = {"MaxLag": self.max_lag, "Units": "s"}
        return ResultData(arrays, info, files=files if self.tables else {}, **rest)


class _Parcels(_Lag):
    """Implements `Analysis`: the delays between all parcels."""

    def place(self, variant: Variant, run: Run, scan: Scan) -> Preparation:
        need_tr(scan.tr, "a delay")
        return place_atlas(variant.options, run, scan)

    def extract(
        self, voxels: Voxels, work: Sequence[tuple[Variant, Any, FittedStrategy]]
    ) -> list[RegionalSeries]:
        return regional_series(
            voxels, [RegionalRequest(placed, fitted) for _, placed, fitted in work]
        )

    def finish(self, backend: Backend, gathered: Sequence[ExtractedTarget]) -> list[ResultData]:
        return [self._finish(backend, one) for one in gathered]

    def _finish(self, backend: Backend, one: ExtractedTarget) -> ResultData:
        regional, plan = one.value(partial(join_regional, backend)), self.plan(one)
        x, parcels = regional.series, regional.parcellation.parcels
        matrices = backend.lag_matrices(plan.pack(backend, x), None, plan.search, True)
        both = backend.download(projections(backend, plan, x.shape[1], whole(x), None))
        arrays = dict(
            zip([*_MATRICES, *_PROJECTIONS], [*map(backend.download, matrices), *both], strict=True)
        )
        named, names = partial(one.target.file, atlas=one.target.variant.key.atlas), parcels.names
        files = {
            named("relmat.tsv", stat=stat): table_writer(arrays[key], names, names)
            for key, stat in _MATRICES.items()
        }
        files[named("relmat.json", stat="delay")] = write_sidecar
        files[named("bold.tsv", stat="lag")] = table_writer(both.T, list(_PROJECTIONS), names)
        return self.product(
            arrays | {"centroids_mm": regional.parcellation.centroids_mm}, files, parcels=parcels
        )


class _Map(_Lag):
    """Implements `Analysis`: the mean delay of each voxel of one region behind those of another."""

    def place(self, variant: Variant, run: Run, scan: Scan) -> Preparation:
        need_tr(scan.tr, "a delay")
        map_files.map_ending(scan.geometry)
        regions: tuple[RegionSpec | None, ...] = variant.options
        sides: list[Any] = [
            r and read_region(r.spec, scan.geometry, run.space, run.bold) for r in regions
        ]
        return Preparation(sides, np.union1d(*sides) if all(regions) else None)

    def extract(
        self, voxels: Voxels, work: Sequence[tuple[Variant, Any, FittedStrategy]]
    ) -> list[list[Voxels]]:
        return [
            [denoised(voxels, fitted, side) for side in (sides if any(variant.options) else [None])]
            for variant, sides, fitted in work
        ]

    def finish(self, backend: Backend, gathered: Sequence[ExtractedTarget]) -> list[ResultData]:
        return [self._finish(backend, one) for one in gathered]

    def _finish(self, backend: Backend, one: ExtractedTarget) -> ResultData:
        sides = one.value(lambda runs: [join_dense(side) for side in zip(*runs, strict=True)])
        if not all(len(side.elements) for side in sides):
            raise InputError(
                "A region has no usable voxel within the run's mask. Check its registration."
            )
        (x, *y), plan, voxels = (
            (partial(side.tiles, copies=4) for side in sides),
            self.plan(one),
            sides[0],
        )
        both = backend.download(
            projections(backend, plan, len(voxels.elements), x, y[0] if y else None)
        )
        arrays = dict(zip(_PROJECTIONS, both, strict=True))
        named = partial(one.target.file, label=one.target.variant.key.atlas)
        files: dict[str, Any] = {
            named(map_files.map_ending(voxels.geometry), stat=stat): map_files.map_writer(
                voxels, arrays[key], key
            )
            for key, stat in _PROJECTIONS.items()
        }
        files[named("boldmap.json", stat="lag")] = write_sidecar
        arrays["elements"] = pack_elements(voxels.elements, voxels.geometry.size)
        if (mask := one.parts[0].scan.mask) is not None:  # to draw the map on
            arrays["mask"] = pack_elements(mask, voxels.geometry.size)
        return self.product(arrays, files, geometry=voxels.geometry)


def _group(one: ResultSet) -> Iterator[Any]:
    from gpufc.report import map_figures as figures

    means = {key: one.group_mean(key) for key in _PROJECTIONS}
    if one.first.geometry:
        for key, stat in _PROJECTIONS.items():
            map_files.write_group_map(one, means[key], label=one.atlas, stat=stat)
        caption = f"The mean of {len(one.people)} people; positive is later than the rest."
        yield figures.brain_maps(
            one,
            "lag",
            {"Lag": means["lag"], "Weighted lag": means["weighted_lag"]},
            "Seconds",
            caption,
        )
        return
    names, path = one.parcels.names, partial(map_files.group_file, one, atlas=one.atlas)
    write_bytes(
        path("bold.tsv", stat="lag"),
        matrix_bytes(np.transpose([*means.values()]), list(means), names),
    )
    for key, stat in _MATRICES.items():
        means[key] = one.group_mean(key)
        write_bytes(path("relmat.tsv", stat=stat), matrix_bytes(means[key], names, names))
    yield figures.delay_matrix(one, means["delay"], means["lag"])
