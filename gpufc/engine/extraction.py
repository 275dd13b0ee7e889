"""Taking one run through every variant that is wanted of it."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from contextlib import AbstractContextManager
from functools import partial

import numpy as np

from gpufc.backend import Backend
from gpufc.engine.analysis import (
    Extraction,
    ParcelExtract,
    ParcelOptions,
    ScanExtract,
    Variant,
    VoxelAnalysis,
)
from gpufc.engine.faults import recording_outcome
from gpufc.engine.run_source import MeansAndVoxels, ScanNeeded, steps_key
from gpufc.errors import InputError
from gpufc.grouping import grouped
from gpufc.scan.data.means import Means
from gpufc.scan.data.workspace import Workspace
from gpufc.scan.denoising.fitting import FittedStrategy
from gpufc.scan.denoising.strategy import Strategy, needs_voxels
from gpufc.scan.measures.regions import (
    RegionalRequest,
    RegionalSeries,
    regional_from_means,
    regional_series,
)
from gpufc.store.results.entries import ScanOutcome

_BEYOND_MEANS = (
    " OUT has the run's means, but a new atlas, despiking, smoothing, eigenvariates, maps and "
    "saved images need the scan itself."
)


def _needs_voxels(variant: Variant, source: MeansAndVoxels) -> bool:
    """Tell whether a variant needs a scan to be held. Voxel steps do, for their first means."""
    if not isinstance(variant.options, ParcelOptions) or variant.options.aggregate != "mean":
        return True
    if not needs_voxels(variant.strategy):
        return False
    stored = source.stored(variant.options.atlas)
    return not (stored and any(key.startswith(steps_key(variant.strategy)) for key in stored.means))


def _needs_reading(variant: Variant, source: MeansAndVoxels) -> bool:
    return _needs_voxels(variant, source) or not source.stored(variant.options.atlas)


def will_read(source: MeansAndVoxels, variants: Sequence[Variant]) -> bool:
    """Tell whether some variants would read a run's scan. `source` must have no resources."""
    if any(_needs_reading(variant, source) for variant in variants):
        return True
    for variant in variants:
        try:
            selection = source.fitter(variant.strategy).fit().selection
            source.parcel_means(variant.options.atlas, variant.strategy, selection)
        except ScanNeeded:
            return True
        except InputError:
            continue  # it is excluded, or fails
    return False


class VariantExtractor:
    """A variant that meets an error drops out alone."""

    def __init__(self, source: MeansAndVoxels, variants: Sequence[Variant]) -> None:
        self.source, run = source, source.run
        self.records = {variant: ScanOutcome(run.name, dict(run.entities)) for variant in variants}
        self.extracts: dict[Variant, ScanExtract] = {}
        self._prepared: dict[Variant, object] = {}
        self._fits: dict[Strategy, FittedStrategy] = {}

    def _alive(self, variants: Iterable[Variant] | None = None) -> list[Variant]:
        among = self.records if variants is None else variants
        return [variant for variant in among if self.records[variant].status == "ok"]

    def _step(self, variants: Sequence[Variant]) -> AbstractContextManager[None]:
        records = [self.records[variant] for variant in variants]
        return recording_outcome(records, self.source.run.bold)

    def process(self, workspace: Workspace) -> None:
        source = self.source
        if unread := [variant for variant in self.records if _needs_reading(variant, source)]:
            self._read(unread)
        for variant in self._alive():
            record, facts = self.records[variant], source.facts
            record.frames, record.notes[:0] = facts.frames, facts.notes
            if isinstance(variant.options, ParcelOptions):
                record.notes += facts.atlases[variant.options.atlas.name].parcellation.notes
        for variants in grouped(self._alive(), lambda variant: variant.strategy):
            self._fit(variants)
        for variants in grouped(self._alive(), _batch_of):
            with self._step(variants):
                values = self._extract(workspace.backend, variants)
                for variant, value in zip(variants, values, strict=True):
                    fitted = self._fits[variant.strategy]
                    self.extracts[variant] = ScanExtract(source.run, source.facts, fitted, value)
        source.release()

    def _read(self, variants: list[Variant]) -> None:
        source = self.source
        with self._step(variants):
            try:
                scan = source.scan
            except InputError as error:
                raise InputError(f"{error}{_BEYOND_MEANS if source.means else ''}") from None
        if not self._alive(variants):
            return
        needed = np.zeros(scan.geometry.size, bool)
        for alike in grouped(variants, lambda variant: (variant.analysis, variant.key.atlas)):
            for variant in alike:
                self.records[variant].frames = scan.frames
            with self._step(alike):
                elements = self._prepare(alike)
                for variant in filter(partial(_needs_voxels, source=source), alike):
                    whole = elements is None or needs_voxels(variant.strategy)
                    needed[slice(None) if whole else elements] = True
        if variants := self._alive(variants):
            atlases = {
                v.options.atlas: None for v in variants if isinstance(v.options, ParcelOptions)
            }
            unstored = [choice for choice in atlases if not source.stored(choice)]
            holding = any(_needs_voxels(variant, source) for variant in variants)
            with self._step(variants):
                source.read(unstored, needed if holding else None)

    def _prepare(self, variants: list[Variant]) -> np.ndarray | None:
        """Return the elements that the variants of one atlas are about; None for all."""
        analysis, options, source = variants[0].analysis, variants[0].options, self.source
        if not isinstance(analysis, VoxelAnalysis):
            return source.placed(options.atlas).weights.indices
        preparation = analysis.prepare(options, source.run, source.scan)
        for variant in variants:
            self._prepared[variant] = preparation.value
            self.records[variant].notes += preparation.notes
        return preparation.needed

    def _fit(self, variants: list[Variant]) -> None:
        strategy, records = variants[0].strategy, [self.records[variant] for variant in variants]
        with self._step(variants):
            fitter = self.source.fitter(strategy)
            for record in records:
                record.frames_kept = int(fitter.selection.keep.sum())
                record.mean_fd = fitter.selection.mean_fd
            self._fits[strategy] = fitted = fitter.fit()
            for record in records:
                record.dof = fitted.design.dof
                record.notes += fitted.notes

    def _extract(self, backend: Backend, variants: list[Variant]) -> list:
        analysis, source = variants[0].analysis, self.source
        if isinstance(analysis, VoxelAnalysis):
            batch = [
                Extraction(v.options, self._prepared[v], self._fits[v.strategy]) for v in variants
            ]
            return analysis.extract(source.voxels, batch)
        options: ParcelOptions = variants[0].options
        stored = source.facts.atlases[options.atlas.name]
        if options.aggregate == "mean":
            regionals = self._from_means(backend, variants)
        else:
            placed = source.placed(options.atlas)
            requests = [
                RegionalRequest(placed, self._fits[v.strategy], options.aggregate, v.options.level)
                for v in variants
            ]
            regionals = regional_series(source.voxels, requests)
        slices = {"mean_slices": source.facts.mean_slices, "label_slices": stored.label_slices}
        geometry = source.scan.geometry if options.with_geometry else None
        return [ParcelExtract(regional, slices, geometry) for regional in regionals]

    def _from_means(self, backend: Backend, variants: list[Variant]) -> list[RegionalSeries]:
        """Denoising is linear, so the mean of denoised voxels is the denoised mean."""
        source, options = self.source, variants[0].options
        parcellation = source.facts.atlases[options.atlas.name].parcellation
        if options.with_geometry:
            parcellation = source.placed(options.atlas)
        fits = [self._fits[variant.strategy] for variant in variants]
        by_means: dict[Means, list[FittedStrategy]] = defaultdict(list)
        for fitted in dict.fromkeys(fits):
            means = source.parcel_means(options.atlas, fitted.strategy, fitted.selection)
            by_means[means].append(fitted)
        regionals: dict[FittedStrategy, RegionalSeries] = {}
        for means, alike in by_means.items():
            regionals |= zip(
                alike, regional_from_means(backend, parcellation, means, alike), strict=True
            )
        return [regionals[fitted] for fitted in fits]


def _batch_of(variant: Variant) -> object:
    """Voxel steps and eigenvariates can fail where plain means would not."""
    if isinstance(options := variant.options, ParcelOptions):
        return variant.analysis, options.atlas, options.aggregate, steps_key(variant.strategy)
    return variant.analysis, variant.batch
