"""The one way in which results enter OUT."""

import filecmp
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from gpufc.engine.company import Job, other_jobs, person_lock, this_job
from gpufc.engine.faults import writing_to
from gpufc.engine.inputs import with_news
from gpufc.scan.data.geometry import Geometry
from gpufc.scan.data.parcellation import Parcels
from gpufc.store import atomic, derivatives
from gpufc.store.results import packs
from gpufc.store.results.corrections import CORRECTIONS, missed_correction
from gpufc.store.results.currency import SETTINGS, Knowledge, digest, judge, known_as, record_of
from gpufc.store.results.entries import Entry, EntryKey, Origin, ScanOutcome
from gpufc.store.results.ledger import Sighting, read_ledger, replaced_atlases
from gpufc.store.results.result_store import ResultStore
from gpufc.store.results.stored_means import StoredMeans, means_folder, read_means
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


class Attempt(NamedTuple):
    """An entry that has been computed or has failed, with what is known of its inputs."""

    entry: Entry
    now: Knowledge
    data: ResultData


def new_entry(key: EntryKey, now: Knowledge, rows: list[ScanOutcome]) -> Entry:
    """Return an entry, which has finished if any one of its runs has."""
    statuses = {row.status for row in rows} or {"ok"}
    status = next(status for status in ("ok", "failed", "excluded") if status in statuses)
    marks = record_of(now)
    settings = marks.pop(SETTINGS)
    return Entry(key, status, digest(marks), settings, rows, input_files=marks)


def create_out(store: ResultStore) -> None:
    packs.create_store(store)
    derivatives.describe_dataset(store.out)


@dataclass(frozen=True)
class Committer:
    """Writes the results of one command. It is sent to the workers."""

    store: ResultStore
    job: Job = field(default_factory=this_job)

    def commit(self, entities: Mapping[str, str], attempts: Sequence[Attempt]) -> list[Entry]:
        """Store some entries of one result, and retire what was derived from those they replace.

        New files are written under hidden names; then outdated ones go, the store changes, and the
        new ones appear. Whenever the job dies, a file that is there agrees with the store, and one
        that is missing makes the next job redo the entry. A failure removes nothing.

        Return the other entries that have lost their files, as `_contradicted` finds them.
        """
        store, name = self.store, derivatives.result_name(entities)
        with writing_to(store.out), ExitStack() as stack:
            files = [store.file(file) for attempt in attempts for file in attempt.data.files]
            partial_packs = (store.path / "results" / name).glob(f"{atomic.PARTIAL}*")
            self._tidy([*partial_packs, *atomic.attempts_at(files)])
            written = [self._describe(entry, data, stack) for entry, _, data in attempts]
            stack.enter_context(person_lock(store.out, entities["sub"]))
            previous, staged = store.entries(name), dict[str, Path]()
            stored, outdated = list[tuple[Entry, Mapping[str, np.ndarray]]](), set[str]()
            for (entry, now, data), own_files in zip(attempts, written, strict=True):
                old = previous.get(entry.key)
                is_changed = bool(old and judge(old.record, now, is_request=True).is_stale)
                if old and _fails_what_finished(entry, old):
                    failure = replace(entry, status="failed", outdates=is_changed)
                    stored.append((replace(failure, info={}, files=[], file_bytes={}), {}))
                    continue
                staged |= own_files
                stored.append((entry, data.arrays))
                previous.pop(entry.key, None)
                if old and not is_changed and _is_same(entry, old):
                    entry.inputs = old.inputs
                    _inherit_files(entry, old, store)
                elif old:
                    retired = [
                        previous.pop(e.key) for e in [*previous.values()] if _is_derived(e, old)
                    ]
                    stored += [(_retirement(derived), {}) for derived in retired]
                    outdated |= {file for gone in (old, *retired) for file in gone.files}
            for entry, _ in stored:
                entry.created, entry.revision = self.job.started, len(CORRECTIONS)
                entry.command_line = self.job.command_line
            losing = [e for e in previous.values() if _contradicted(e, staged, store)]
            outdated |= {file for entry in losing for file in entry.files}
            shared = {file for e in previous.values() if e not in losing for file in e.files}
            for file in outdated - shared:
                atomic.remove(store.file(file))
            packs.add_pack(store, name, entities, stored)
            for file, partial in staged.items():
                atomic.put_in_place(partial, store.file(file))
            self._tidy(packs.spent_packs(store, name))
        return losing

    def _tidy(self, paths: Sequence[Path]) -> None:
        """Remove what no result needs, unless another job may be writing or reading it."""
        if paths and not other_jobs(self.store.out, self.job):
            for path in paths:
                atomic.remove(path)

    def learn(self, run: str, subject: str, news: Mapping[str, Sighting]) -> None:
        """Add what has been seen of a run's inputs to its ledger."""
        if news:
            with writing_to(self.store.out), person_lock(self.store.out, subject):
                packs.write_ledger(self.store, run, with_news(read_ledger(self.store, run), news))

    def learn_of_atlases(
        self, asked: Mapping[str, str], replaced: Iterable[tuple[str, str]]
    ) -> None:
        """Record the content that each name stands for now, and those that it no longer does."""
        with writing_to(self.store.out), atomic.folder_lock(self.store.out):
            before = replaced_atlases(self.store)
            pairs = {(name, old) for name in before for old in before[name]} | set(replaced)
            after: dict[str, list[str]] = {}
            for name, content in sorted(pairs - asked.items()):
                after.setdefault(name, []).append(content)
            if after != before:
                packs.write_replaced_atlases(self.store, after)

    def keep_means(self, means: StoredMeans) -> None:
        """Store a run's means, with any that another job has made of the same inputs meanwhile."""
        store = self.store
        with writing_to(store.out), person_lock(store.out, str(means.run.entity("sub"))):
            other = read_means(means_folder(store, means.run))
            if other and other.inputs == means.inputs:
                means.add_from(other)
            packs.write_means(store, means)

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
                self.commit(old.entities, [Attempt(failure, known_as(new.record), ResultData({}))])
                return
        self.retire(old)

    def retire(self, old: Entry) -> None:
        self.commit(old.entities, [Attempt(_retirement(old), {}, ResultData({}))])

    def erase(self, name: str, is_erased: Callable[[Entry], bool]) -> None:
        """Take some entries out of a result, as if they had never been there."""
        history = self.store.history_of(name)
        staying = {
            file for e in self.store.entries(name).values() if not is_erased(e) for file in e.files
        }
        for entry in filter(is_erased, history):
            paths = [self.store.file(file) for file in entry.files if file not in staying]
            for path in (*paths, *atomic.attempts_at(paths)):
                atomic.remove(path)
            if origin := entry.origins.get("subject"):
                packs.remove_places(self.store, origin)
        packs.drop_entries(self.store, name, is_erased)

    def erase_means(self, folder: str, atlases: Collection[str]) -> None:
        """Take some atlases out of a run's means. With none left, the means go."""
        means = read_means(folder)
        if means and (kept := {n: a for n, a in means.atlases.items() if n not in atlases}):
            packs.write_means(self.store, replace(means, atlases=kept))
        else:
            atomic.remove(folder)

    def record_moves(self, moves: Iterable[tuple[Origin, str]]) -> None:
        """Keep track of files that are found elsewhere, so that an edit there keeps their name."""
        with writing_to(self.store.out):
            for origin, path in moves:
                packs.add_place(self.store, origin, path)

    def _describe(self, entry: Entry, data: ResultData, stack: ExitStack) -> dict[str, Path]:
        """Fill in an entry, and return its files with their hidden names."""
        entry.info, entry.files, staged = data.info, list(data.files), {}
        if data.parcels:
            entry.parcels = packs.add_parcels(self.store, data.parcels)
        if data.geometry:
            entry.geometry = packs.add_geometry(self.store, data.geometry)
        for file, write in data.files.items():
            staged[file] = partial = stack.enter_context(atomic.staged_file(self.store.file(file)))
            write(entry.info, partial)
            entry.file_bytes[file] = atomic.size_of(partial)
        return staged


def _fails_what_finished(new: Entry, old: Entry) -> bool:
    """Joined runs that lose one of their number to a failure count as failed too."""
    if new.status == "failed":
        return old.status != "failed"
    finished = {row.run for row in old.rows if row.status == "ok"}
    return any(row.status == "failed" and row.run in finished for row in new.rows)


def _is_same(new: Entry, old: Entry) -> bool:
    """Of two entries with the same record."""
    same_runs = [row.status for row in new.rows] == [row.status for row in old.rows]
    return same_runs and new.status == old.status and not missed_correction(old)


def _contradicted(other: Entry, staged: Mapping[str, Path], store: ResultStore) -> bool:
    """Tell whether a table that a variant's atlases share is about to stop being true of one.

    Such an entry keeps its arrays and loses its files, so that no files in OUT disagree.
    """
    own = [file for file in other.files if file not in staged]
    return any(store.file(file).exists() for file in own) and any(
        store.file(file).exists() and not filecmp.cmp(staged[file], store.file(file), shallow=False)
        for file in other.files
        if file in staged
    )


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
