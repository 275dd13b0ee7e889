"""`gpufc lag`: time-delay matrices and lag projections."""

from abc import abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Annotated, Unpack

import numpy as np

from gpufc.backend import Backend
from gpufc.commands.common import map_files
from gpufc.commands.common import options as shared
from gpufc.commands.common.atlas_choice import choose_atlases, is_named
from gpufc.commands.common.connectome_files import parcel_notes, table_writer
from gpufc.commands.common.declaration import ResultArray, command
from gpufc.commands.common.inputs import ScanRequest
from gpufc.commands.common.options import ScanOptions
from gpufc.commands.common.parameters import Option
from gpufc.engine.analysis import (
    Analysis,
    Extract,
    ExtractedTarget,
    Extraction,
    Options,
    ParcelExtract,
    ParcelOptions,
    PlanItem,
    Preparation,
    Variant,
    VoxelAnalysis,
    join_extracts,
)
from gpufc.engine.commits import ResultData
from gpufc.engine.naming import atlas_holders, free_name
from gpufc.engine.resuming import settings_digest
from gpufc.engine.summary import Summary
from gpufc.errors import InputError
from gpufc.io.atlases.seed_files import RegionSpec, parse_region
from gpufc.io.images.masks import read_region
from gpufc.io.opened_scan import Scan
from gpufc.io.runs import Run
from gpufc.io.signatures import content_digest
from gpufc.io.strategy_files import load_strategies
from gpufc.report.conclusions import extremes
from gpufc.report.page import Block
from gpufc.scan.data.voxels import Voxels
from gpufc.scan.denoising.design import need_tr
from gpufc.scan.denoising.voxelwise import denoised, join_dense
from gpufc.scan.measures.delays import LagPlan, check_max_lag, plan_lags, projections, whole
from gpufc.store.atomic import write_bytes
from gpufc.store.derivatives import matrix_bytes, write_sidecar
from gpufc.store.results.entries import EntryKey, Origin, digest, pack_elements
from gpufc.store.results.migration import is_of_lag_regions
from gpufc.store.results.sets import ResultSet
from gpufc.store.scans import own_atlas_name

_MATRICES = {"delay": "delay", "peak": "peakcorrelation"}  # stored arrays, and their stat- in files
_PROJECTIONS = {"lag": "lag", "weighted_lag": "weightedlag"}
_Regions = tuple[RegionSpec | None, ...]  # the one to map and the one it is behind; None is all
_OWN_REGIONS = "own"  # the name of maps between those of the manifest, whose options are ()
_Sides = list[np.ndarray | None]  # the elements of those regions


def _group_results(result_set: ResultSet) -> Iterator[Block]:
    from gpufc.report import map_figures

    if result_set.first.geometry:
        maps = {key: result_set.group_maps(key) for key in _PROJECTIONS}
        for key, stat in _PROJECTIONS.items():
            map_files.write_group_map(result_set, maps[key], label=result_set.atlas, stat=stat)
        drawn = {"Lag": maps["lag"], "Weighted lag": maps["weighted_lag"]}
        caption = f"The mean of {len(result_set.people)} people; positive is later than the rest."
        yield extremes(result_set, "the lag", maps["lag"], "s")
        yield map_figures.brain_maps(result_set, "lag", drawn, "Seconds", caption)
        return
    names = result_set.parcels.names
    path = partial(map_files.group_file, result_set, atlas=result_set.atlas)
    means = {key: result_set.group_mean(key) for key in (*_PROJECTIONS, *_MATRICES)}
    columns = np.transpose([means[key] for key in _PROJECTIONS])
    write_bytes(path("bold.tsv", stat="lag"), matrix_bytes(columns, list(_PROJECTIONS), names))
    for key, stat in _MATRICES.items():
        write_bytes(path("relmat.tsv", stat=stat), matrix_bytes(means[key], names, names))
    yield extremes(result_set, "the lag", means["lag"], "s")
    yield map_figures.delay_matrix(result_set, means["delay"], means["lag"])


@command(
    arrays={
        "delay": ResultArray("pairs", testable=True),
        "peak": ResultArray("pairs"),
        **dict.fromkeys(_PROJECTIONS, ResultArray("map", testable=True)),
        **dict.fromkeys(("centroids_mm", "elements", "mask"), ResultArray()),
    },
    title="Lag",
    settings=("MaxLag",),
    group_results=_group_results,
    methods="Time delays were the parabolically interpolated extrema of the lagged covariance over "
    "unbroken stretches of frames (Mitra et al. 2014; Raut et al. 2019).",
    references={
        "Mitra et al. 2014": "Journal of Neurophysiology 111, 2374-2391",
        "Raut et al. 2019": "NeuroImage 194, 211-227",
    },
)
def lag(
    input: shared.Input,
    out: shared.Out,
    *,
    atlas: shared.Atlas = None,
    atlas_labels: shared.AtlasLabels = None,
    atlas_dataset: shared.AtlasDatasets = None,
    min_coverage: shared.MinCoverage = None,
    voxels: Annotated[
        bool, Option("Map the whole brain, as is done when no atlas is given.")
    ] = False,
    source: Annotated[
        shared.ImageLike | None,
        Option("Map only this region: [NAME=]PATH[:LABELS].", "REGION", flags=("--from",)),
    ] = None,
    target: Annotated[
        shared.ImageLike | None,
        Option("Measure delays behind only this region.", "REGION", flags=("--to",)),
    ] = None,
    max_lag: Annotated[float, Option("The longest delay, in seconds.", "SECONDS")] = 4.0,
    denoise: shared.Denoise = shared.DEFAULT_STRATEGY,
    tables: shared.Tables = True,
    device: shared.Device = shared.DEFAULT_DEVICE,
    **options: Unpack[ScanOptions],
) -> Summary:
    """Compute delays between parcels, and maps of lag projections, as ``gpufc lag`` does.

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
    >>> scans = "demo/sourcedata/simulated/fmriprep"
    >>> atlas = "demo/sourcedata/simulated/atlas-Demo_space-MNI152NLin6Asym_dseg.nii.gz"
    >>> gpufc.lag(scans, "lags", atlas=atlas, participant_label="01").ok
    2
    >>> gpufc.open_results("lags").array("sub-01_ses-1", "delay").shape
    (40, 40)
    """
    check_max_lag(max_lag)
    strategies, request = (
        load_strategies(denoise, min_coverage),
        ScanRequest(input, out, device, **options),
    )
    regions = tuple(parse_region(str(spec)) if spec else None for spec in (source, target))
    with_own = [] if any(regions) else [run for run in request.runs if run.lag_from or run.lag_to]
    mapped, plan = voxels or any(regions), []

    def variants(
        analysis: _Lag, name: str, origin: Origin | None, options: object, *facts: object
    ) -> list[Variant]:
        return [
            Variant(
                analysis,
                EntryKey("lag", name, strategy.name),
                strategy,
                settings_digest(strategy, float(max_lag), *facts),
                options,
                batch=strategy,
                origin=origin,
            )
            for strategy in strategies
        ]

    if atlas or (
        not (mapped or with_own)
        and any(run.means_in or own_atlas_name(run) for run in request.runs)
    ):
        delays = _ParcelDelays(tables, max_lag)
        for choice, runs in choose_atlases(
            atlas, atlas_labels, request.runs, request.store, atlas_dataset
        ):
            parcels = ParcelOptions(choice)
            of_atlas = variants(delays, choice.name, choice.origin, parcels, choice.digest)
            plan.append(PlanItem(of_atlas, runs))
    if with_own:
        own = variants(_LagMap(tables, max_lag), _OWN_REGIONS, None, (), _OWN_REGIONS)
        plan.append(PlanItem(own, map_files.runs_for((), request.runs)))
    if mapped or not plan:
        named = regions if target else regions[:1]
        name = "To".join(region.name if region else "brain" for region in named)
        paths = " ".join(region.spec for region in regions if region)
        samples = [map_files.region_content(region, content_digest) for region in regions]
        origin = Origin(name, paths, digest(samples))
        signatures = [region and region.signature for region in regions]
        if not all(is_named(str(spec)) for spec in (source, target) if spec):
            holders = atlas_holders(
                request.store, origin, partial(is_of_lag_regions, signatures, max_lag)
            )
            name = free_name(origin, holders, "To choose a name, give NAME=PATH.")
        contents = map(map_files.region_content, regions)
        maps = [
            replace(v, former_settings=settings_digest(v.strategy, float(max_lag), *signatures))
            for v in variants(_LagMap(tables, max_lag), name, origin, regions, *contents)
        ]
        plan.append(PlanItem(maps, map_files.runs_for(regions, request.runs)))
    return request.run("lag", plan)


@dataclass(frozen=True)
class _Lag(Analysis[Options, Extract]):
    max_lag: float

    def plan(self, item: ExtractedTarget) -> LagPlan:
        trs = {need_tr(extract.facts.tr, "a delay") for extract in item.extracts}
        if len(trs) > 1:
            raise InputError(
                "Runs with different TRs cannot be joined for delays. Set join_runs = false."
            )
        keeps = [extract.fitted.selection.keep for extract in item.extracts]
        return plan_lags(keeps, trs.pop(), self.max_lag)

    def finish(
        self, backend: Backend, batch: Sequence[ExtractedTarget[Options, Extract]]
    ) -> list[ResultData]:
        results = [self.result(backend, item) for item in batch]
        for data in results:
            data.info = {"MaxLag": self.max_lag, "Units": "s"}
            data.files = data.files if self.tables else {}
        return results

    @abstractmethod
    def result(self, backend: Backend, item: ExtractedTarget[Options, Extract]) -> ResultData: ...


class _ParcelDelays(_Lag[ParcelOptions, ParcelExtract]):
    """The delays between all parcels."""

    def result(
        self, backend: Backend, item: ExtractedTarget[ParcelOptions, ParcelExtract]
    ) -> ResultData:
        regional, plan = item.joined(partial(join_extracts, backend)).regional, self.plan(item)
        series, parcels = regional.series, regional.parcellation.parcels
        matrices = backend.lag_matrices(plan.pack(backend, series), None, plan.search, True)
        lags = backend.download(projections(backend, plan, series.shape[1], whole(series), None))
        arrays = dict(zip(_MATRICES, map(backend.download, matrices), strict=True))
        arrays |= zip(_PROJECTIONS, lags, strict=True)
        arrays["centroids_mm"] = regional.parcellation.centroids_mm
        named, names = partial(item.target.file, atlas=item.target.atlas), parcels.names
        files = {
            named("relmat.tsv", stat=stat): table_writer(arrays[key], names, names)
            for key, stat in _MATRICES.items()
        }
        files[named("relmat.json", stat="delay")] = write_sidecar
        files[named("bold.tsv", stat="lag")] = table_writer(lags.T, list(_PROJECTIONS), names)
        notes = parcel_notes(regional, item.target.atlas)
        return ResultData(arrays, parcels=parcels, files=files, notes=notes)


class _LagMap(_Lag[_Regions, list[Voxels]], VoxelAnalysis[_Regions, _Sides, list[Voxels]]):
    """The mean delay of each voxel of one region behind those of another."""

    demand = "float32"

    def prepare(self, options: _Regions, run: Run, scan: Scan) -> Preparation[_Sides]:
        need_tr(scan.tr, "a delay")
        map_files.map_ending(scan.geometry)
        notes: list[str] = []
        specs = [region.spec if region else None for region in options] or [
            run.lag_from,
            run.lag_to,
        ]
        if not (options or all(specs)):
            raise InputError("The manifest's row has not both lag_from and lag_to. Fill them in.")
        source, target = (
            read_region(spec, scan.geometry, run.space, run.bold, notes) if spec else None
            for spec in specs
        )
        needed = None if source is None or target is None else np.union1d(source, target)
        return Preparation([source, target] if any(specs) else [None], needed, tuple(notes))

    def extract(
        self, voxels: Voxels, batch: Sequence[Extraction[_Regions, _Sides]]
    ) -> list[list[Voxels]]:
        return [[denoised(voxels, item.fitted, side) for side in item.prepared] for item in batch]

    def result(self, backend: Backend, item: ExtractedTarget[_Regions, list[Voxels]]) -> ResultData:
        sides = item.joined(lambda runs: [join_dense(side) for side in zip(*runs, strict=True)])
        if not all(len(side.elements) for side in sides):
            raise InputError(
                "A region has no usable voxel within the run's mask. Check its registration."
            )
        source, geometry = sides[0], sides[0].geometry
        mapped = partial(source.tiles, copies=4)
        behind = partial(sides[1].tiles, copies=4) if len(sides) > 1 else None
        lags = projections(backend, self.plan(item), len(source.elements), mapped, behind)
        arrays = dict(zip(_PROJECTIONS, backend.download(lags), strict=True))
        named = partial(item.target.file, label=item.target.atlas)
        ending = map_files.map_ending(geometry)
        files = {
            named(ending, stat=stat): map_files.map_writer(source, arrays[key], key)
            for key, stat in _PROJECTIONS.items()
        }
        files[named("boldmap.json", stat="lag")] = write_sidecar
        arrays["elements"] = pack_elements(source.elements, geometry.size)
        if (mask := source.mask) is not None:  # to draw the map on
            arrays["mask"] = pack_elements(mask, geometry.size)
        return ResultData(arrays, files=files, geometry=geometry)
