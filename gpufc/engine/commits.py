"""The one way in which results enter OUT."""

import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from gpufc.engine.faults import writing_to
from gpufc.engine.resuming import Inputs
from gpufc.scan.data.geometry import Geometry
from gpufc.scan.data.parcellation import Parcels
from gpufc.store import atomic, derivatives
from gpufc.store.results import packs
from gpufc.store.results.corrections import CORRECTIONS, missed_correction
from gpufc.store.results.entries import Entry, EntryKey, Origin, RunRecord
from gpufc.store.results.result_store import ResultStore
from gpufc.store.results.stored_means import RunMeans
from gpufc.store.results.sweep_scores import PipelineScores

Sidecar: TypeAlias = dict[str, Any]  # the content of a result's JSON files
FileWriter: TypeAlias = Callable[[Sidecar, Path], object]


def bytes_writer(content: bytes) -> FileWriter:
    return lambda _, path: path.write_bytes(content)


@dataclass
class ResultData:
    """What to store for one entry."""

    arrays: dict[str, np.ndarray]
    info: Sidecar = field(default_factory=dict)  # beside what every sidecar has
    parcels: Parcels | None = None
    files: dict[str, FileWriter] = field(default_factory=dict)  # by path within OUT
    geometry: Geometry | None = None  # of its maps
    notes: list[str] = field(default_factory=list)  # for the user, about each of its runs


def new_entry(key: EntryKey, inputs: Inputs, settings: str, rows: list[RunRecord]) -> Entry:
    """Return an entry, which has finished if any one of its runs has."""
    statuses = {row.status for row in rows} or {"ok"}
    status = next(status for status in ("ok", "failed", "excluded") if status in statuses)
    return Entry(key, status, inputs.digest, settings, rows, input_files=dict(inputs.files))


def create_out(store: ResultStore) -> None:
    packs.create_store(store)
    derivatives.describe_dataset(store.out)


@dataclass(frozen=True)
class Committer:
    """Writes the results of one command. It is sent to the workers."""

    store: ResultStore
    started: float = field(default_factory=time.time)  # unfinished files from before are debris

    def commit(
        self, entities: Mapping[str, str], results: Sequence[tuple[Entry, ResultData]]
    ) -> None:
        """Store some entries of one result, and retire what was derived from those they replace.

        New files are written under hidden names; then outdated ones go, the store changes, and the
        new ones appear. Whenever the job dies, a file that is there agrees with the store, and one
        that is missing makes the next job redo the entry. A failure removes nothing.
        """
        store, name = self.store, derivatives.result_name(entities)
        with writing_to(store.out), ExitStack() as stack:
            packs.remove_partial_packs(store, name, self.started)
            atomic.sweep(store.file(file) for _, data in results for file in data.files)
            previous, staged = store.entries(name), dict[Path, Path]()
            stored, outdated = list[tuple[Entry, Mapping[str, np.ndarray]]](), list[str]()
            for entry, data in results:
                old = previous.get(entry.key)
                if old and _fails_what_finished(entry, old):
                    stored.append((_as_failure(entry, old), {}))
                    continue
                staged |= self._describe(entry, data, stack)
                stored.append((entry, data.arrays))
                if old and _is_same(entry, old):
                    _inherit_files(entry, old, store)
                elif old:
                    retired = [e for e in previous.values() if _is_derived(e, old)]
                    stored += [(_retirement(derived), {}) for derived in retired]
                    outdated += [file for gone in (old, *retired) for file in gone.files]
            for entry, _ in stored:
                entry.created, entry.revision = self.started, len(CORRECTIONS)
            for file in outdated:
                atomic.remove(store.file(file))
            packs.add_pack(store, name, entities, stored)
            for path, partial in staged.items():
                atomic.put_in_place(partial, path)

    def keep_means(self, means: RunMeans) -> None:
        with writing_to(self.store.out):
            packs.write_means(self.store, means)

    def keep_scores(self, folder: Path, scores: PipelineScores) -> None:
        with writing_to(self.store.out):
            packs.write_scores(folder, scores)

    def supersede(self, old: Entry, successors: Sequence[str]) -> None:
        """End an entry whose runs belong to other results, as when runs become joined.

        If any of its runs has failed there, it is kept, as outdated.
        """
        finished = {row.run for row in old.rows if row.status != "failed"}
        for name in successors:
            entry = self.store.entries(name)[old.key]
            new = entry.failure or entry
            if failed := [r for r in new.rows if r.status == "failed" and r.run in finished]:
                failure = Entry(old.key, "failed", new.inputs, new.settings, failed)
                self.commit(old.entities, [(failure, ResultData({}))])
                return
        self.commit(old.entities, [(_retirement(old), ResultData({}))])

    def record_moves(self, moves: Iterable[tuple[Origin, str]]) -> None:
        """Keep track of files that are found elsewhere, so that an edit there keeps their name."""
        with writing_to(self.store.out):
            for origin, path in moves:
                packs.add_place(self.store, origin, path)

    def _describe(self, entry: Entry, data: ResultData, stack: ExitStack) -> dict[Path, Path]:
        """Fill in an entry, and return its files with their hidden names."""
        entry.info, entry.files, staged = data.info, list(data.files), {}
        if data.parcels:
            entry.parcels = packs.add_parcels(self.store, data.parcels)
        if data.geometry:
            entry.geometry = packs.add_geometry(self.store, data.geometry)
        for file, write in data.files.items():
            path = self.store.file(file)
            staged[path] = partial = stack.enter_context(atomic.staged_file(path))
            write(entry.info, partial)
            entry.file_bytes[file] = atomic.size_of(partial)
        return staged


def _fails_what_finished(new: Entry, old: Entry) -> bool:
    """Joined runs that lose one of their number to a failure count as failed too."""
    if new.status == "failed":
        return old.status != "failed"
    finished = {row.run for row in old.rows if row.status == "ok"}
    return any(row.status == "failed" and row.run in finished for row in new.rows)


def _as_failure(new: Entry, old: Entry) -> Entry:
    inputs = Inputs(new.inputs, new.input_files)
    if old.failure:  # a file that was seen to change is not changed back by going missing
        seen = old.failure.input_files
        inputs = Inputs(
            new.inputs, {role: file or seen.get(role, "") for role, file in inputs.files.items()}
        )
    outdates = inputs.contradict(old) or new.settings != old.settings
    return replace(new, status="failed", outdates=outdates, input_files=dict(inputs.files))


def _is_same(new: Entry, old: Entry) -> bool:
    same_inputs = Inputs(new.inputs, new.input_files).are_those_of(old)
    same_runs = [row.status for row in new.rows] == [row.status for row in old.rows]
    same_method = (new.settings, new.status) == (old.settings, old.status)
    return same_inputs and same_runs and same_method and not missed_correction(old)


def _inherit_files(new: Entry, old: Entry, store: ResultStore) -> None:
    """Keep the files that are not asked for this time, if they are whole."""
    for file in old.files:
        size = atomic.size_of(store.file(file))
        if file in new.file_bytes:
            continue
        if size and size == old.file_bytes.get(file, size):
            new.files.append(file)
            new.file_bytes[file] = size
        else:
            atomic.remove(store.file(file))


def _is_derived(entry: Entry, source: Entry) -> bool:
    return entry.key._replace(command=entry.derived_from) == source.key


def _retirement(entry: Entry) -> Entry:
    return Entry(entry.key, "retired", "", "", [], derived_from=entry.derived_from)


def moves_of(entry: Entry, origins: Mapping[str, Origin]) -> set[tuple[Origin, str]]:
    """Return the files behind a finished entry's names, each with the place that it has now."""
    return {(known, origins[of].path) for of, known in entry.origins.items() if of in origins}
