"""Results that are computed from another result or from a small file, and not from a scan."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

from gpufc.engine import company
from gpufc.engine.commits import Attempt, Committer, ResultData, moves_of, new_entry
from gpufc.engine.compute.resources import ComputeOptions, TaskResources
from gpufc.engine.faults import recording_outcome
from gpufc.engine.jobs import check_out, run_tasks
from gpufc.engine.replacements import Replacements
from gpufc.engine.resuming import is_finished
from gpufc.engine.summary import Summary, VariantRecords
from gpufc.grouping import grouped
from gpufc.store.derivatives import result_name
from gpufc.store.results.currency import SETTINGS, Knowledge, Verdict, judge
from gpufc.store.results.entries import Entry, EntryKey, Origin, ScanOutcome
from gpufc.store.results.result_store import ResultStore


@dataclass(frozen=True, eq=False)
class Derivation:
    """One entry to make. It is sent to a worker."""

    entities: dict[str, str]
    key: EntryKey
    now: Knowledge  # of its settings and inputs
    compute: Callable[[], ResultData]
    tables: bool  # whether plain files are asked for
    source: str  # for messages
    derived_from: str = ""  # the command of its source, if that is an entry
    origins: dict[str, Origin] = field(default_factory=dict)

    @property
    def record(self) -> ScanOutcome:
        return ScanOutcome(result_name(self.entities), self.entities)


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
    claims = []
    for alike in grouped(derivations, lambda derivation: derivation.key):
        what, [settings] = f"the results {' '.join(alike[0].key)}", alike[0].now[SETTINGS].marks
        claims.append(company.Claim(what, settings, sorted({d.entities["sub"] for d in alike})))
    company.join(store.out, claims)
    summary, todo, replacements = Summary(store.out), [], Replacements()
    committer, moves = Committer(store), set[tuple[Origin, str]]()
    for derivation in derivations:
        entry = store.entries(result_name(derivation.entities)).get(derivation.key)
        if entry:
            verdict = judge(entry.record, derivation.now, is_request=True)
            if _is_finished(store, derivation, entry, verdict):
                summary.add([(str(derivation.key), derivation.record)], skipped=True)
                moves |= moves_of(entry, derivation.origins)
                continue
            replacements.add(entry, verdict)
        todo.append(derivation)
    replacements.announce()
    tasks = grouped(todo, lambda derivation: result_name(derivation.entities))
    run_tasks(_DerivingWorker(committer), tasks, compute, summary)
    committer.record_moves(moves)
    return summary


def _is_finished(
    store: ResultStore, derivation: Derivation, entry: Entry, verdict: Verdict
) -> bool:
    whole = store.is_whole(entry) and bool(entry.files or not derivation.tables)
    return whole and is_finished(entry, verdict)


@dataclass(frozen=True)
class _DerivingWorker:
    """Its task is all the derivations of one result."""

    committer: Committer

    def __call__(self, task: Sequence[Derivation], resources: TaskResources) -> VariantRecords:
        records = []
        for derivation in task:
            record, data = derivation.record, ResultData({})
            with recording_outcome([record], derivation.source):
                data = derivation.compute()
            records.append(self._save(derivation, record, data))
        return records

    def record_failure(self, task: Sequence[Derivation], reason: str) -> VariantRecords:
        return [
            self._save(one, replace(one.record, status="failed", reason=reason), ResultData({}))
            for one in task
        ]

    def _save(
        self, derivation: Derivation, record: ScanOutcome, data: ResultData
    ) -> tuple[str, ScanOutcome]:
        entry = new_entry(derivation.key, derivation.now, [])
        entry.status = record.status
        entry.derived_from, entry.origins = derivation.derived_from, derivation.origins
        self.committer.commit(derivation.entities, [Attempt(entry, derivation.now, data)])
        return str(derivation.key), record
