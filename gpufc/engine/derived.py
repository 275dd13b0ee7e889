"""Results that are computed from another result or from a small file, and not from a scan."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

from gpufc.engine.commits import Committer, ResultData
from gpufc.engine.faults import recording_outcome
from gpufc.engine.jobs import check_out, run_tasks
from gpufc.engine.resources import ComputeOptions, TaskResources
from gpufc.engine.resuming import is_current
from gpufc.engine.summary import Summary, VariantRecords
from gpufc.store.derivatives import result_name
from gpufc.store.results.entries import Entry, EntryKey, RunRecord, digest
from gpufc.store.results.result_store import ResultStore


@dataclass(frozen=True, eq=False)
class Derivation:
    """One entry to make. It is sent to a worker."""

    entities: dict[str, str]
    key: EntryKey
    inputs: str  # a digest; for an entry, its `source_digest`
    settings: str
    compute: Callable[[], ResultData]
    tables: bool  # whether plain files are asked for
    source: str  # for messages

    @property
    def record(self) -> RunRecord:
        return RunRecord(result_name(self.entities), self.entities)


def source_digest(entry: Entry) -> str:
    """Return what a derived entry records of the one that it was made from."""
    return digest([entry.inputs, entry.settings])


def source_entry(store: ResultStore, entry: Entry) -> Entry:
    """Return the entry of the connectome behind a derived one; any other is its own source."""
    if entry.rows:
        return entry
    others = store.entries(entry.name).values()
    sources = (e for e in others if e.key[1:] == entry.key[1:] and "series" in e.arrays)
    return next(sources, entry)


def run_derivations(
    derivations: Sequence[Derivation], store: ResultStore, compute: ComputeOptions
) -> Summary:
    """Compute those that OUT does not hold yet."""
    check_out(store)
    summary, todo = Summary(store.out), []
    for derivation in derivations:
        if _is_finished(store, derivation):
            summary.add([(str(derivation.key), derivation.record)], skipped=True)
        else:
            todo.append(derivation)
    run_tasks(_DerivingWorker(Committer(store)), todo, compute, summary)
    return summary


def _is_finished(store: ResultStore, derivation: Derivation) -> bool:
    entry = store.entries(result_name(derivation.entities)).get(derivation.key)
    return (
        entry is not None
        and is_current(store, entry, derivation.inputs, derivation.settings)
        and bool(entry.files or not derivation.tables)
    )


@dataclass(frozen=True)
class _DerivingWorker:
    committer: Committer

    def __call__(self, task: Derivation, resources: TaskResources) -> VariantRecords:
        record = task.record
        with recording_outcome([record], task.source):
            entry = Entry(task.key, "ok", task.inputs, task.settings, [])
            self.committer.commit(task.entities, [(entry, task.compute())])
        return [(str(task.key), record)]

    def record_failure(self, task: Derivation, reason: str) -> VariantRecords:
        return [(str(task.key), replace(task.record, status="failed", reason=reason))]
