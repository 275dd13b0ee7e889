"""From a cohort's stored means to its edges under some pipelines, a block of runs at a time."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import groupby
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import pdist

from gpufc.backend import Array, Backend
from gpufc.commands.sweep.cohort import Pipeline, SweepCohort
from gpufc.engine.analysis import joined_entities
from gpufc.engine.faults import recording_outcome
from gpufc.engine.run_source import MeansAndVoxels, ScanNeeded
from gpufc.errors import InputError
from gpufc.grouping import grouped
from gpufc.io.runs import Run
from gpufc.scan.data.means import Means
from gpufc.scan.data.parcellation import Parcellation
from gpufc.scan.data.workspace import Frames
from gpufc.scan.denoising.fitting import FittedStrategy
from gpufc.scan.denoising.strategy import Strategy
from gpufc.scan.measures.batches import BATCHED_KINDS, EdgeMaker, Filtered, filter_together
from gpufc.scan.measures.connectomes import connectomes
from gpufc.scan.measures.joining import zscore
from gpufc.scan.measures.regions import coverage_of
from gpufc.store.results.entries import ScanOutcome
from gpufc.store.results.result_store import ResultStore

CHANGED_MEANWHILE = "Its files or its means have changed during the sweep. Run the command again."
_PLACED_RUNS = 50  # whose parcels' centroids give the edges' lengths


@dataclass(eq=False)
class PipelineEdges:
    pipeline: Pipeline
    rows: Frames  # one for each result, in the order of the runs
    results: list[list[ScanOutcome]] = field(default_factory=list)  # the runs of each row
    records: list[ScanOutcome] = field(default_factory=list)  # of all runs


class StoredRun:
    """A run's means, which are uploaded once however many pipelines use them."""

    def __init__(self, run: Run, cohort: SweepCohort, store: ResultStore) -> None:
        self.run, self._atlas, self.source = run, cohort.atlas, MeansAndVoxels(run, store)
        gathered, means = cohort.states[run.name], self.source.means
        is_same = means and means.inputs == gathered.inputs
        self.stored = self.source.stored(cohort.atlas) if is_same else None
        self._fault = gathered.fault
        self._uploaded: dict[tuple[Means, bytes, float], Array] = {}

    def fit(self, strategy: Strategy) -> tuple[ScanOutcome, tuple[FittedStrategy, Means] | None]:
        record = ScanOutcome(self.run.name, dict(self.run.entities))
        with recording_outcome([record], self.run.bold):
            try:
                if self.stored is None:
                    raise ScanNeeded
                fitted = self.source.fitter(strategy).fit()
                keep = fitted.selection.keep
                means = self.source.parcel_means(self._atlas, strategy, fitted.selection)
            except ScanNeeded:
                raise InputError(self._fault or CHANGED_MEANWHILE) from None
            record.frames, record.frames_kept = len(keep), int(keep.sum())
            record.mean_fd, record.dof = fitted.selection.mean_fd, fitted.design.dof
            record.notes += fitted.notes
            return record, (fitted, means)
        return record, None

    def series(self, backend: Backend, means: Means, fitted: FittedStrategy) -> Array:
        """Return the means over the usable voxels, with NaN for a parcel that has too few."""
        assert self.stored is not None
        keep, least = fitted.selection.keep, fitted.strategy.min_coverage
        usable = means.usable_doubtful(keep)
        if (key := (means, usable.tobytes(), least)) not in self._uploaded:
            # Denoising takes off each parcel's level.
            values, weight = means.deviations, means.weight
            if usable.any():
                values, weight = means.over_usable(keep)
            _, covered = coverage_of(weight, self.stored.parcellation.sizes, least)
            self._uploaded[key] = backend.upload(np.where(covered, values, np.nan))
        return self._uploaded[key]


class CohortMeans:
    """Gives the runs in blocks, and keeps them if its memory and the device's hold them all."""

    def __init__(
        self, cohort: SweepCohort, store: ResultStore, backend: Backend, memory_bytes: int
    ) -> None:
        self.cohort, self._store, self.backend = cohort, store, backend
        self._room = min(memory_bytes, backend.free_bytes() // 3)
        self._kept: dict[Run, StoredRun] = {}

    def _stored(self, run: Run) -> StoredRun:
        if run in self._kept:
            return self._kept[run]
        stored = StoredRun(run, self.cohort, self._store)
        atlases = stored.source.facts.atlases.values() if stored.source.means else ()
        self._room -= 2 * sum(m.deviations.nbytes for a in atlases for m in a.means.values())
        if self._room > 0:
            self._kept[run] = stored
        else:  # a part of a large cohort would save little
            self._kept.clear()
        return stored

    @cached_property
    def _placed(self) -> list[Parcellation]:
        name, states = self.cohort.atlas.name, self.cohort.states
        runs = [run for run in self.cohort.runs if name in states[run.name].parcels]
        sample = (self._stored(run).stored for run in runs[:: -(-len(runs) // _PLACED_RUNS)])
        return [stored.parcellation for stored in sample if stored]

    @property
    def networks(self) -> tuple[str, ...]:
        return self._placed[0].parcels.networks

    @cached_property
    def lengths_mm(self) -> np.ndarray:
        places = np.ma.masked_invalid([placed.centroids_mm for placed in self._placed], False)
        return pdist(np.ma.median(places.astype(np.float32), axis=0).filled(np.nan))

    @cached_property
    def _maker(self) -> EdgeMaker:
        return EdgeMaker(self.backend, len(self.networks))

    def _blocks(self, pipelines: int) -> Iterator[list[StoredRun]]:
        """Yield about a batch's worth of runs, and never part those that may be joined."""
        block, values = list[StoredRun](), 0
        for _, runs in groupby(self.cohort.runs, joined_entities):
            for stored in map(self._stored, runs):
                block.append(stored)
                frames = stored.source.facts.frames if stored.stored else 0
                values += frames * len(self.networks) * pipelines
            if values >= self.backend.batch_values:
                yield block
                block, values = [], 0
        if block:
            yield block

    def fill(self, group: Sequence[PipelineEdges]) -> None:
        """Compute every run's edges under some pipelines, which share what they can."""
        strategies = list(dict.fromkeys(each.pipeline.strategy for each in group))
        for block in self._blocks(len(strategies)):
            fits = {(run, s): run.fit(s) for run in block for s in strategies}
            ready = {key: fit for key, (_, fit) in fits.items() if fit}
            pairs = [
                (run.series(self.backend, means, fitted), fitted.design.denoiser)
                for (run, _), (fitted, means) in ready.items()
            ]
            filtered = filter_together(self.backend, pairs) if pairs else []
            done = {
                key: _Denoised(fits[key][0], series, ready[key][0].scale)
                for key, series in zip(ready, filtered, strict=True)
            }
            batched: list[tuple[PipelineEdges, _Denoised]] = []
            for each in group:
                _, kind, strategy = each.pipeline
                each.records += (fits[run, strategy][0] for run in block)
                runs = [(run.run, done[run, strategy]) for run in block if (run, strategy) in done]
                if kind in BATCHED_KINDS and not strategy.join_runs:
                    batched += ((each, denoised) for _, denoised in runs)
                    continue
                for result in grouped(runs, lambda pair: _result_of(pair[0], strategy)):  # noqa: B023
                    self._add_alone(each, [denoised for _, denoised in result])
            for alike in grouped(batched, lambda pair: pair[0].pipeline.kind):
                series = [denoised.filtered for _, denoised in alike]
                rows = self._maker.edges(series, alike[0][0].pipeline.kind)
                for (each, denoised), edges in zip(alike, rows, strict=True):
                    each.rows.append(edges[None])
                    each.results.append([denoised.record])

    def _add_alone(self, each: PipelineEdges, runs: list["_Denoised"]) -> None:
        """Make one result as `run` does."""
        backend, (_, kind, strategy) = self.backend, each.pipeline
        records = [replace(run.record) for run in runs]  # another kind may share the originals
        with recording_outcome(records, records[0].run):
            series = [run.filtered.denoised(backend) * run.scale for run in runs]
            if strategy.join_runs:
                series = [backend.xp.concatenate([zscore(backend, x) for x in series])]
            each.rows.append(self._maker.of_matrix(connectomes(backend, series, kind)[0])[None])
            each.results.append(records)
        if failed := {record.run: record for record in records if record.status != "ok"}:
            each.records = [failed.get(record.run, record) for record in each.records]


class _Denoised(NamedTuple):
    record: ScanOutcome
    filtered: Filtered
    scale: float


def _result_of(run: Run, strategy: Strategy) -> object:
    return joined_entities(run) if strategy.join_runs else run.entities
