"""Results that are computed from another result or from a small file, and not from a scan."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

from gpufc.engine.commits import Committer, ResultData, moves_of, new_entry
from gpufc.engine.compute.resources import ComputeOptions, TaskResources
from gpufc.engine.faults import recording_outcome
from gpufc.engine.jobs import check_out, run_tasks
from gpufc.engine.replacements import Replacements
from gpufc.engine.resuming import Inputs, is_current
from gpufc.engine.summary import Summary, VariantRecords
from gpufc.store.derivatives import result_name
from gpufc.store.results.entries import Entry, EntryKey, Origin, RunRecord
from gpufc.store.results.result_store import ResultStore


@dataclass(frozen=True, eq=False)
class Derivation:
    """One entry to make. It is sent to a worker."""

    entities: dict[str, str]
    key: EntryKey
    inputs: Inputs  # of an entry, its `source_digest`
    settings: str
    compute: Callable[[], ResultData]
    tables: bool  # whether plain files are asked for
    source: str  # for messages
    derived_from: str = ""  # the command of its source, if that is an entry
    origins: dict[str, Origin] = field(default_factory=dict)

    @property
    def record(self) -> RunRecord:
        return RunRecord(result_name(self.entities), self.entities)


def source_entry(store: ResultStore, entry: Entry) -> Entry:
    """Return the entry behind a derived one; any other is its own source."""
    if not entry.derived_from:
        return entry
    return store.entries(entry.name)[entry.key._replace(command=entry.derived_from)]


def run_derivations(
    derivations: Sequence[Derivation], store: ResultStore, compute: ComputeOptions
) -> Summary:
    """Compute those that OUT does not hold yet."""
    check_out(store)
    summary, todo, replacements = Summary(store.out), [], Replacements()
    committer, moves = Committer(store), set[tuple[Origin, str]]()
    for derivation in derivations:
        entry = store.entries(result_name(derivation.entities)).get(derivation.key)
        if entry and _is_finished(store, derivation, entry):
            summary.add([(str(derivation.key), derivation.record)], skipped=True)
            moves |= moves_of(entry, derivation.origins)
            continue
        if entry:
            replacements.add(entry, derivation.settings, derivation.inputs)
        todo.append(derivation)
    replacements.announce()
    run_tasks(_DerivingWorker(committer), todo, compute, summary)
    committer.record_moves(moves)
    return summary


def _is_finished(store: ResultStore, derivation: Derivation, entry: Entry) -> bool:
    whole = store.is_whole(entry) and bool(entry.files or not derivation.tables)
    return whole and is_current(entry, derivation.inputs, derivation.settings)


@dataclass(frozen=True)
class _DerivingWorker:
    committer: Committer

    def __call__(self, task: Derivation, resources: TaskResources) -> VariantRecords:
        record, data = task.record, ResultData({})
        with recording_outcome([record], task.source):
            data = task.compute()
        return self._save(task, record, data)

    def record_failure(self, task: Derivation, reason: str) -> VariantRecords:
        record = replace(task.record, status="failed", reason=reason)
        return self._save(task, record, ResultData({}))

    def _save(self, task: Derivation, record: RunRecord, data: ResultData) -> VariantRecords:
        entry = new_entry(task.key, task.inputs, task.settings, [])
        entry.status = record.status
        entry.derived_from, entry.origins = task.derived_from, task.origins
        self.committer.commit(task.entities, [(entry, data)])
        return [(str(task.key), record)]
