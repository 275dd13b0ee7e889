"""ALFF, fALFF and ReHo of a run, as maps and as parcel means, for `local` and `run`."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from gpufc.backend import Backend
from gpufc.cohort.means import defined_mean
from gpufc.commands.common import map_files
from gpufc.commands.common.connectome_files import table_writer
from gpufc.engine.analysis import (
    ExtractedTarget,
    Extraction,
    PlanItem,
    Preparation,
    Target,
    Variant,
    VoxelAnalysis,
)
from gpufc.engine.commits import ResultData
from gpufc.engine.resuming import settings_digest
from gpufc.engine.run_source import place_atlas
from gpufc.errors import InputError
from gpufc.io.opened_scan import Scan
from gpufc.io.runs import Run
from gpufc.scan.data.geometry import Geometry, fingerprint
from gpufc.scan.data.neighbours import neighbourhoods
from gpufc.scan.data.parcellation import Parcellation
from gpufc.scan.data.voxels import Voxels
from gpufc.scan.denoising.design import need_tr
from gpufc.scan.denoising.fitting import FittedStrategy
from gpufc.scan.denoising.smoothing import smoothing_passes
from gpufc.scan.denoising.strategy import Strategy
from gpufc.scan.denoising.voxelwise import denoised, denoised_tiles
from gpufc.scan.measures.amplitudes import USUAL_BAND_HZ, Alff, Spectrum
from gpufc.scan.measures.homogeneity import kendall_w
from gpufc.scan.measures.regions import usable_weights
from gpufc.store.derivatives import write_sidecar
from gpufc.store.results.entries import Entry, EntryKey, pack_elements
from gpufc.store.results.result_store import ResultStore
from gpufc.store.results.stored_means import AtlasChoice

MEASURES = ("alff", "falff", "reho")
SMOOTHED = "Smooth"  # ends the name of a variant whose scan or maps alone are smoothed


class _Options(NamedTuple):
    atlas: AtlasChoice | None = None  # None for the maps themselves
    smoothing_mm: float | None = None


class _Values(NamedTuple):
    by_measure: dict[str, np.ndarray]  # over the parcels, or all of the geometry
    geometry: Geometry
    parcellation: Parcellation | None


def local_plan(
    measures: Sequence[str],
    strategies: Sequence[Strategy],
    atlases: Sequence[tuple[AtlasChoice, list[Run]]],
    runs: Sequence[Run],
    store: ResultStore,
    smoothing_mm: float | None,
    tables: bool,
) -> Iterator[PlanItem]:
    """Plan the maps of some runs, and the parcel means of each atlas's own."""
    names = {strategy.name for strategy in strategies}
    entries = (e for e in store if e.key.command == "local" and e.key.variant in names)
    # A measure that an earlier command asked for is brought up to date, not dropped.
    wanted = {*measures, *(name for entry in entries for name in entry.arrays)}
    analysis = _LocalMeasures(tables, tuple(name for name in MEASURES if name in wanted))

    def variants(options: _Options) -> list[Variant]:
        atlas, made = options.atlas or AtlasChoice(""), []
        for strategy in strategies:
            key = EntryKey(
                "local", atlas.name, strategy.name + SMOOTHED * bool(options.smoothing_mm)
            )
            settings = settings_digest(strategy, atlas.digest, options.smoothing_mm)
            made.append(Variant(analysis, key, strategy, settings, options, strategy, atlas.origin))
        return made

    smoothed = variants(_Options(None, smoothing_mm)) if smoothing_mm else []
    yield PlanItem([*variants(_Options()), *smoothed], runs)
    yield from (PlanItem(variants(_Options(choice)), fitting) for choice, fitting in atlases)


def _band_hz(strategy: Strategy) -> tuple[float | None, float | None]:
    band = strategy.high_pass, strategy.low_pass
    return band if any(band) else USUAL_BAND_HZ


def _measured(voxels: Voxels, fitted: FittedStrategy, name: str) -> tuple[np.ndarray, np.ndarray]:
    """Return the usable elements, and their values of a measure."""
    backend = voxels.backend
    if name == "reho":
        clean = denoised(voxels, replace(fitted, strategy=replace(fitted.strategy, fwhm_mm=None)))
        groups = neighbourhoods(clean.geometry, clean.anatomy, clean.elements, "ReHo", axes=3)
        return clean.elements, kendall_w(backend, clean.columns, groups, clean.tile_columns(3))
    spectrum = Spectrum(fitted.design.keep, need_tr(fitted.tr, "ALFF"), *_band_hz(fitted.strategy))
    measure = Alff(backend, spectrum, fractional := name == "falff")
    elements, tiles = denoised_tiles(
        voxels, fitted.unfiltered() if fractional else fitted, fill=True
    )
    return elements, np.hstack([[], *(backend.download(measure(tile)) for _, tile in tiles)])


@dataclass(frozen=True)
class _LocalMeasures(VoxelAnalysis[_Options, Parcellation | None, _Values]):
    """A batch is one strategy's, so its maps are computed once."""

    measures: tuple[str, ...]

    def missing(self, target: Target, entry: Entry) -> bool:
        return super().missing(target, entry) or not entry.arrays.keys() >= set(self.measures)

    def prepare(self, options: _Options, run: Run, scan: Scan) -> Preparation[Parcellation | None]:
        map_files.map_ending(scan.geometry)
        if "reho" in self.measures:  # which needs the surfaces
            neighbourhoods(scan.geometry, scan.anatomy, np.zeros(1, int), "ReHo", axes=3)
        placed = options.atlas and place_atlas(options.atlas, run, scan)
        return Preparation(placed or None, notes=placed.notes if placed else ())

    def extract(
        self, voxels: Voxels, batch: Sequence[Extraction[_Options, Parcellation | None]]
    ) -> list[_Values]:
        fitted, maps = batch[0].fitted, {}
        for name in self.measures:
            elements, values = _measured(voxels, fitted, name)
            maps[name] = np.full(voxels.geometry.size, np.nan)
            maps[name][elements] = values
        found = []
        for options, placed, _ in batch:
            values_of = maps
            if placed:
                least = fitted.strategy.min_coverage
                values_of = {name: _parcel_means(placed, x, least) for name, x in maps.items()}
            elif width := options.smoothing_mm:
                values_of = {name: _smoothed(voxels, x, width) for name, x in maps.items()}
            found.append(_Values(values_of, voxels.geometry, placed))
        return found

    def finish(
        self, backend: Backend, batch: Sequence[ExtractedTarget[_Options, _Values]]
    ) -> list[ResultData]:
        return [self._result(item.target, item.joined(_mean_of_runs)) for item in batch]

    def _result(self, target: Target[_Options], values: _Values) -> ResultData:
        strategy, (by_measure, geometry, placed) = target.variant.strategy, values
        band = _band_hz(strategy)
        data = ResultData({}, {"Band": band, "SmoothingFWHM": target.variant.options.smoothing_mm})
        if band != (strategy.high_pass, strategy.low_pass) and self.measures != ("reho",):
            data.notes.append(f"The strategy has no band, so ALFF is of {band[0]} to {band[1]} Hz.")
        if placed:
            data.arrays, data.parcels = dict(by_measure), placed.parcels
            for name, means in by_measure.items() if self.tables else ():
                file = target.file("bold.tsv", atlas=target.atlas, stat=name)
                data.files[file] = table_writer(means[None], placed.parcels.names)
            return data
        elements = np.flatnonzero(np.isfinite([*by_measure.values()]).any(axis=0))
        data.arrays = {name: whole[elements] for name, whole in by_measure.items()}
        for name, part in data.arrays.items() if self.tables else ():
            file = target.file(map_files.map_ending(geometry), stat=name)
            data.files[file] = map_files.element_writer(geometry, elements, part, name)
            data.files[target.file("boldmap.json", stat=name)] = write_sidecar
        data.arrays["elements"], data.geometry = pack_elements(elements, geometry.size), geometry
        return data


def _parcel_means(placed: Parcellation, values: np.ndarray, least_coverage: float) -> np.ndarray:
    weights, _ = usable_weights(placed.weights, placed.sizes, np.isfinite(values), least_coverage)
    return np.where(np.diff(weights.indptr) > 0, weights @ np.nan_to_num(values), np.nan)


def _smoothed(voxels: Voxels, values: np.ndarray, fwhm_mm: float) -> np.ndarray:
    part, out = values[voxels.elements], values.copy()
    usable, part = np.isfinite(part), np.nan_to_num(part)
    for step in smoothing_passes(voxels, usable, fwhm_mm):
        part = step @ part
    out[voxels.elements[usable]] = part[usable]
    return out


def _mean_of_runs(runs: list[_Values]) -> _Values:
    """Joined runs have no one spectrum, so their maps are averaged."""
    first = runs[0]
    if any(fingerprint(run.geometry) != fingerprint(first.geometry) for run in runs):
        raise InputError("Runs on different grids cannot be joined. Set join_runs = false.")
    means = {name: defined_mean(run.by_measure[name] for run in runs) for name in first.by_measure}
    return first._replace(by_measure=means)
