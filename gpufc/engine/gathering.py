"""Making sure that OUT has the means which some strategies need, without making any result."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from gpufc.engine.commits import Committer
from gpufc.engine.compute.resources import ComputeOptions, TaskResources
from gpufc.engine.compute.scheduling import WorkerDied, execute
from gpufc.engine.faults import recording_outcome, writing_to
from gpufc.engine.run_source import MeansAndVoxels, ScanNeeded, steps_key
from gpufc.errors import InputError
from gpufc.grouping import grouped
from gpufc.io.runs import Run
from gpufc.scan.data.workspace import Workspace
from gpufc.scan.denoising.fitting import selection_settings
from gpufc.scan.denoising.strategy import Strategy, needs_voxels
from gpufc.store.results.entries import ScanOutcome, digest
from gpufc.store.results.result_store import ResultStore
from gpufc.store.results.stored_means import AtlasChoice
from gpufc.store.scratch import FrameAllocator


class GatheredMeans(NamedTuple):
    """What OUT has of a run."""

    inputs: str  # the digest that its means have of them
    parcels: dict[str, str]  # a digest for each atlas that it has means of
    fault: str = ""  # why some of its means are missing


@dataclass(frozen=True)
class MeansGatherer:
    committer: Committer
    strategies: Sequence[Strategy]
    # The strategies, in groups that have the same kept frames and voxel steps.
    _alike: list[list[Strategy]] = field(default_factory=list)

    def __post_init__(self) -> None:
        self._alike.extend(
            grouped(self.strategies, lambda s: (selection_settings(s), steps_key(s)))
        )

    @property
    def store(self) -> ResultStore:
        return self.committer.store

    def known(
        self, run: Run, atlases: Sequence[AtlasChoice], writing: bool
    ) -> GatheredMeans | None:
        """Return a run's state, unless its scan has to be read."""
        with suppress(ScanNeeded):
            source = MeansAndVoxels(run, self.store)
            self._complete(source, atlases)
            return self._saved(source, atlases, "", writing)
        return None

    def read(
        self, wanted: Mapping[Run, Sequence[AtlasChoice]], compute: ComputeOptions
    ) -> dict[Run, GatheredMeans]:
        tasks = [(run, tuple(atlases)) for run, atlases in wanted.items()]
        with execute(self, tasks, compute) as outcomes, writing_to(self.store.out):
            return {
                run: GatheredMeans("", {}, f"{run.bold}: {state.reason}")
                if isinstance(state, WorkerDied)
                else state
                for (run, _), state in outcomes
            }

    def __call__(
        self, task: tuple[Run, Sequence[AtlasChoice]], share: TaskResources
    ) -> GatheredMeans:
        run, atlases = task
        workspace = Workspace(share.backend, FrameAllocator(share.buffer_bytes), share.tile_bytes)
        source, record = (
            MeansAndVoxels(run, self.store, share, workspace),
            ScanOutcome(run.name, {}),
        )
        placed = []
        for choice in atlases:  # one that does not fit must not cost the others
            with recording_outcome([record], run.bold):
                if source.stored(choice) or source.placed(choice):
                    placed.append(choice)
        with recording_outcome([record], run.bold):
            self._complete(source, placed)
        return self._saved(source, atlases, record.reason, writing=True)

    def _complete(self, source: MeansAndVoxels, atlases: Sequence[AtlasChoice]) -> None:
        if unstored := [choice for choice in atlases if not source.stored(choice)]:
            holding = any(map(needs_voxels, self.strategies))
            source.read(unstored, np.ones(source.scan.geometry.size, bool) if holding else None)
        for alike in self._alike if atlases else ():
            try:
                selection = source.fitter(alike[0]).selection
            except InputError:
                continue  # those pipelines will say why
            if selection.exclusion or selection.keep.sum() < 2:
                continue
            for choice in atlases:
                source.parcel_means(choice, alike[0], selection)
            if not all(means.covers(selection.keep) for means in source.facts.signals.values()):
                for strategy in alike:
                    with suppress(InputError):
                        source.fitter(strategy).fit()

    def _saved(
        self, source: MeansAndVoxels, atlases: Sequence[AtlasChoice], fault: str, writing: bool
    ) -> GatheredMeans:
        stored = {choice.name: source.stored(choice) for choice in atlases}
        if writing:
            self.committer.learn(source.run.name, str(source.run.entity("sub")), source.news)
            if means := source.unsaved:
                self.committer.keep_means(means)
        parcels = {name: digest(a.parcellation.parcels) for name, a in stored.items() if a}
        return GatheredMeans(source.means.inputs if source.means else "", parcels, fault)
