"""What a worker does with one task: read its runs, finish its targets, and store them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpufc.engine.analysis import ExtractedTarget, ResultData, RunExtract, Target
from gpufc.engine.faults import writing_to
from gpufc.engine.reading import RunReader, grouped, recording_outcome
from gpufc.engine.resources import TaskResources
from gpufc.errors import InputError
from gpufc.io.runs import Run
from gpufc.io.signatures import run_signature
from gpufc.store import atomic
from gpufc.store.results.result_store import Entry, ResultStore, RunRecord, digest
from gpufc.store.scratch import FrameAllocator
from gpufc.version import __version__

Task = tuple[Target, ...]  # targets that share runs, so that each scan is read once


def runs_of(task: Task) -> list[Run]:
    return list(dict.fromkeys(run for target in task for run in target.runs))


def inputs_digest(target: Target, signatures: dict[Run, str]) -> str:
    return digest([signatures[run] for run in target.runs])


@dataclass(frozen=True)
class Worker:
    store: ResultStore
    started: float  # when the command did; unfinished files from before then are debris

    def __call__(self, task: Task, share: TaskResources) -> list[tuple[str, RunRecord]]:
        """Do a task. Return each variant's name with the row of each of its runs."""
        signatures = {run: run_signature(run) for run in runs_of(task)}  # before reading
        readings, allocate = {}, FrameAllocator(share.buffer_bytes)
        for run in signatures:
            variants = [target.variant for target in task if run in target.runs]
            readings[run] = RunReader(run, variants)
            readings[run].process(share, allocate)

        previous = {name: self.store.entries(name) for name in {target.name for target in task}}
        rows, ready = {}, []
        for target in task:
            of_runs = [readings[run] for run in target.runs]
            rows[target] = [reading.rows[target.variant] for reading in of_runs]
            parts = [r.parts.pop(target.variant) for r in of_runs if target.variant in r.parts]
            if parts:
                ready.append(
                    ExtractedTarget(target, parts, previous[target.name].get(target.variant.key))
                )

        products: dict[Target, ResultData] = {}
        for batch in grouped(ready, _batch_of):
            served = [row for one in batch for row in rows[one.target] if row.status == "ok"]
            with share.turn(), recording_outcome(served, batch[0].parts[0].run.bold):
                finished = batch[0].target.variant.analysis.finish(share.backend, batch)
                for one, product in zip(batch, finished, strict=True):
                    if isinstance(product, InputError):
                        with recording_outcome(rows[one.target], one.parts[0].run.bold):
                            raise product
                        continue
                    product.info = _info(one.parts) | product.info
                    product.arrays |= _frame_arrays(one.parts)
                    products[one.target] = product
        self.save(task, signatures, rows, products)
        return [(target.variant.key.variant, row) for target in task for row in rows[target]]

    def record_failure(self, task: Task, reason: str) -> list[tuple[str, RunRecord]]:
        """Store a task as failed, when no worker lived to do so."""
        rows = {
            target: [
                RunRecord(run.name, dict(run.entities), "failed", f"{run.bold}: {reason}")
                for run in target.runs
            ]
            for target in task
        }
        self.save(task, dict.fromkeys(runs_of(task), ""), rows, {})
        return [(target.variant.key.variant, row) for target in task for row in rows[target]]

    def save(
        self,
        task: Task,
        signatures: dict[Run, str],
        rows: dict[Target, list[RunRecord]],
        products: dict[Target, ResultData],
    ) -> None:
        with writing_to(self.store.out):
            for targets in grouped(task, lambda target: target.name):
                made = []
                for target in targets:
                    product = products.get(target, ResultData({}))
                    entry = Entry(
                        target.variant.key,
                        _status(rows[target]),
                        inputs_digest(target, signatures),
                        target.variant.settings,
                        rows[target],
                        product.info,
                        self.store.add_parcels(product.parcels) if product.parcels else None,
                        list(product.files),
                        geometry=self.store.add_geometry(product.geometry)
                        if product.geometry
                        else None,
                    )
                    made.append((entry, product))
                self._commit(targets[0], made)

    def _commit(self, target: Target, made: list[tuple[Entry, ResultData]]) -> None:
        # Outdated files go first and new ones come last. Whenever the job dies, a file that is
        # there agrees with the store, and one that is missing makes the next job redo the entry.
        store, previous = self.store, self.store.entries(target.name)
        for entry, _ in made:
            if (old := previous.get(entry.key)) is None:
                continue
            if (old.inputs, old.settings, old.status) == (
                entry.inputs,
                entry.settings,
                entry.status,
            ):
                entry.files = list(dict.fromkeys(old.files + entry.files))
            else:
                for file in old.files:
                    atomic.remove(store.file(file))
        store.sweep(target.name, self.started)
        atomic.sweep(store.file(file) for entry, _ in made for file in entry.files)
        store.commit(target.name, dict(target.entities), [(e, p.arrays) for e, p in made])
        for entry, product in made:
            for file, write in product.files.items():
                with atomic.atomic_file(store.file(file)) as path:
                    write(entry.info, path)


def _batch_of(one: ExtractedTarget) -> object:
    return one.target.name, one.target.variant.analysis, one.target.variant.batch


def _status(rows: list[RunRecord]) -> str:
    """Joined runs make a result if any one of them does."""
    statuses = {row.status for row in rows}
    return next(status for status in ("ok", "failed", "excluded") if status in statuses)


def _info(parts: Sequence[RunExtract]) -> dict[str, Any]:
    strategy = parts[0].fitted.strategy
    return {
        "Sources": [source for part in parts for source in part.scan.sources],
        "RepetitionTime": parts[0].scan.tr,
        "NumberOfVolumes": sum(int(part.fitted.selection.keep.sum()) for part in parts),
        "Strategy": {"name": strategy.name, **strategy.settings()},
        "Regressors": list(dict.fromkeys(n for part in parts for n in part.fitted.regressors)),
        "Runs": [
            {
                "Name": part.run.name,
                "Frames": part.scan.frames,
                "RemovedFrames": np.flatnonzero(~part.fitted.selection.keep).tolist(),
                "DegreesOfFreedom": part.fitted.design.dof,
            }
            for part in parts
        ],
        "GeneratedBy": [{"Name": "gpufc", "Version": __version__}],
    }


def _frame_arrays(parts: Sequence[RunExtract]) -> dict[str, np.ndarray]:
    """Return each frame's motion and flags, run after run."""
    arrays = {}
    for name in ("fd", "keep", "flagged"):
        pieces = [getattr(part.fitted.selection, name) for part in parts]
        arrays[name] = pieces[0] if len(pieces) == 1 else np.concatenate(pieces)
    if all(part.fitted.motion.size for part in parts):
        arrays["motion"] = np.concatenate([part.fitted.motion for part in parts])
    return arrays
