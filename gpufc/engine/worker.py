"""What a worker does with one task: read its runs, finish its targets, and store them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from gpufc.engine.analysis import ExtractedTarget, ScanExtract, Target, Variant
from gpufc.engine.commits import Attempt, Committer, ResultData, Sidecar, new_entry
from gpufc.engine.compute.resources import TaskResources
from gpufc.engine.extraction import VariantExtractor
from gpufc.engine.faults import recording_outcome
from gpufc.engine.inputs import inspect
from gpufc.engine.run_source import MeansAndVoxels
from gpufc.engine.summary import VariantRecords
from gpufc.errors import InputError
from gpufc.grouping import grouped
from gpufc.io.runs import Run
from gpufc.scan.data.workspace import Workspace
from gpufc.scan.denoising.fitting import filtered_bands
from gpufc.store.results.currency import Knowledge
from gpufc.store.results.entries import ScanOutcome
from gpufc.store.scratch import FrameAllocator
from gpufc.version import __version__

Task = tuple[Target, ...]  # targets that share runs, so that each scan is read once
_Records = dict[Target, list[ScanOutcome]]


def runs_of(task: Task) -> list[Run]:
    return list(dict.fromkeys(run for target in task for run in target.runs))


def variants_of(run: Run, task: Task) -> list[Variant]:
    return [target.variant for target in task if run in target.runs]


@dataclass(frozen=True)
class ScanWorker:
    committer: Committer

    def __call__(self, task: Task, resources: TaskResources) -> VariantRecords:
        allocate = FrameAllocator(resources.buffer_bytes)
        workspace = Workspace(resources.backend, allocate, resources.tile_bytes)
        inputs, records, extracted = self._read(task, resources, workspace)
        results: dict[Target, ResultData] = {}
        for batch in grouped(extracted, _batch_of):
            results |= _finish(batch, records, workspace)
        return self._save(inputs, records, results)

    def record_failure(self, task: Task, reason: str) -> VariantRecords:
        """Store a task as failed, when no worker lived to do so."""
        records = {
            target: [
                ScanOutcome(run.name, dict(run.entities), "failed", f"{run.bold}: {reason}")
                for run in target.runs
            ]
            for target in task
        }
        return self._save(
            {run: inspect(run, self.committer.store).now for run in runs_of(task)}, records, {}
        )

    def _read(
        self, task: Task, resources: TaskResources, workspace: Workspace
    ) -> tuple[dict[Run, Knowledge], _Records, list[ExtractedTarget]]:
        readers = {}
        for run in runs_of(task):
            source = MeansAndVoxels(run, self.committer.store, resources, workspace)
            self.committer.learn(run.name, str(run.entity("sub")), source.news)
            readers[run] = VariantExtractor(source, variants_of(run, task))
            readers[run].process(workspace)
            if means := source.unsaved:
                self.committer.keep_means(means)
        names = {target.name for target in task}
        previous = {name: self.committer.store.entries(name) for name in names}
        records, extracted = {}, []
        for target in task:
            variant, of_runs = target.variant, [readers[run] for run in target.runs]
            records[target] = [reader.records[variant] for reader in of_runs]
            extracts = [
                reader.extracts[variant] for reader in of_runs if variant in reader.extracts
            ]
            if extracts:
                entry = previous[target.name].get(variant.key)
                extracted.append(ExtractedTarget(target, extracts, entry))
        return {run: reader.source.now for run, reader in readers.items()}, records, extracted

    def _save(
        self, inputs: dict[Run, Knowledge], records: _Records, results: dict[Target, ResultData]
    ) -> VariantRecords:
        attempts, notes = {}, {}
        for target, rows in records.items():
            now = target.inputs(inputs)
            entry = new_entry(target.variant.key, now, rows)
            entry.origins = target.origins
            attempts[target] = Attempt(entry, now, results.get(target, ResultData({})))
        for targets in grouped(list(records), lambda target: target.name):
            for other in self.committer.commit(targets[0].entities, [attempts[t] for t in targets]):
                notes[targets[0]] = (
                    f"The tables of {other.key.atlas} {other.key.variant} are removed, since they "
                    "no longer agree with that variant's design, motion or outliers. Their results "
                    "stay in the store. To keep both, give each strategy a name of its own."
                )
        for target, note in notes.items():
            records[target][0].notes.append(note)
        return [(target.variant.key.variant, row) for target in records for row in records[target]]


def _batch_of(extracted: ExtractedTarget) -> object:
    target = extracted.target
    return target.name, target.variant.analysis, target.variant.batch


def _finish(
    batch: list[ExtractedTarget], records: _Records, workspace: Workspace
) -> dict[Target, ResultData]:
    results, analysis = {}, batch[0].target.variant.analysis
    served = [row for target, *_ in batch for row in records[target] if row.status == "ok"]
    with recording_outcome(served, batch[0].extracts[0].run.bold):
        finished = analysis.finish(workspace.backend, batch)
        for (target, extracts, _), data in zip(batch, finished, strict=True):
            if isinstance(data, InputError):
                with recording_outcome(records[target], extracts[0].run.bold):
                    raise data
                continue
            data.info = _sidecar(extracts) | _atlas_facts(target, extracts[0]) | data.info
            data.arrays |= _frame_arrays(extracts)
            for record in records[target]:
                record.notes += data.notes
            results[target] = data
    return results


def _sidecar(extracts: Sequence[ScanExtract]) -> Sidecar:
    fits = [extract.fitted for extract in extracts]
    return {
        "Sources": [source for extract in extracts for source in extract.facts.sources],
        "RepetitionTime": extracts[0].facts.tr,
        "NumberOfVolumes": sum(int(fitted.selection.keep.sum()) for fitted in fits),
        "Strategy": {"name": fits[0].strategy.name, **fits[0].strategy.settings()},
        "Regressors": list(dict.fromkeys(name for fitted in fits for name in fitted.regressors)),
        "Runs": [
            {
                "Name": run.name,
                "Frames": facts.frames,
                "RemovedFrames": np.flatnonzero(~fitted.selection.keep).tolist(),
                "DegreesOfFreedom": fitted.design.dof,
                **filtered_bands(fitted.strategy, facts.tr),
            }
            for run, facts, fitted, _ in extracts
        ],
        "GeneratedBy": [{"Name": "gpufc", "Version": __version__}],
    }


def _atlas_facts(target: Target, first: ScanExtract) -> Sidecar:
    """Say which file the name of the atlas, seeds or region stood for."""
    if origin := target.variant.origin:
        return {"AtlasFile": origin.path, "AtlasDigest": origin.content}
    if target.atlas and (path := first.run.atlas):
        return {"AtlasFile": path, "AtlasDigest": first.facts.input_files.get("atlas 0")}
    return {}


def _frame_arrays(extracts: Sequence[ScanExtract]) -> dict[str, np.ndarray]:
    """Return each frame's motion and flags, run after run."""
    arrays, fits = {}, [extract.fitted for extract in extracts]
    for name in ("fd", "keep", "flagged"):
        pieces = [getattr(fitted.selection, name) for fitted in fits]
        # Without a copy, entries share the array, and a pack stores it once.
        arrays[name] = pieces[0] if len(pieces) == 1 else np.concatenate(pieces)
    if all(fitted.motion.size for fitted in fits):
        arrays["motion"] = np.concatenate([fitted.motion for fitted in fits])
    return arrays
