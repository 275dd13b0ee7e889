"""runs.tsv: a row for each run and variant, rebuilt from the store."""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any

from gpufc.store.atomic import write_bytes
from gpufc.store.derivatives import table_bytes
from gpufc.store.results.entries import Entry, ScanOutcome
from gpufc.store.results.ledger import Learnt
from gpufc.store.results.result_store import ResultStore

_ENTITIES = {"subject": "sub", "session": "ses", "task": "task", "run": "run"}
_MEASURES = ("frames", "frames_kept", "mean_fd", "dof")
COLUMNS = (
    *_ENTITIES,
    *("variant", "status", "reason"),
    *_MEASURES,
    *("seconds", "command", "scan", "result", "notes"),
)
_SEVERITY = {"ok": 0, "excluded": 1, "failed": 2}


def worst(rows: Iterable[ScanOutcome]) -> ScanOutcome:
    return max(rows, key=lambda row: _SEVERITY[row.status])


def records_of(entry: Entry) -> list[ScanOutcome]:
    """Return what became of an entry's runs, with what a later failure means for it."""
    if entry.failure is None:
        return entry.rows
    if entry.failure.outdates:
        note = "Its earlier result is kept, but is outdated, and is left out of cohort analyses."
        return [
            replace(row, status="failed", notes=[*row.notes, note]) for row in entry.failure.rows
        ]
    reasons = " ".join(dict.fromkeys(row.reason for row in entry.failure.rows if row.reason))
    note = f"A later attempt failed, and this result is kept. {reasons}"
    return [replace(row, notes=[*row.notes, note]) for row in entry.rows]


def _given_up(pairs: list[tuple[Entry, ScanOutcome]]) -> dict[str, str]:
    """Return, by atlas, the failures that are only a note on a run; "" is for the whole scan.

    They are an atlas that failed in an earlier command and was not asked for again, and a scan or
    map that could not be added to a run that had finished.
    """
    attempts = [(entry.failure or entry, row) for entry, row in pairs]
    last = max(entry.pack for entry, _ in attempts)
    failed = [(entry, row) for entry, row in attempts if row.status == "failed"]
    earlier = [entry.key.atlas for entry, _ in failed if entry.pack < last]
    notes = {atlas: f"Atlas {atlas} failed earlier." for atlas in earlier if atlas}
    finished = max(
        (entry.created for entry, row in pairs if entry.key.atlas and row.status == "ok"),
        default=math.inf,
    )
    reasons = [row.reason for e, row in failed if not e.key.atlas and e.created > finished]
    if reasons or "" in earlier:
        notes[""] = " ".join(["Its whole scan or maps could not be written.", *reasons])
    return notes


def run_rows(store: ResultStore) -> Iterator[tuple[Any, ...]]:
    """Yield the rows. Where atlases fare differently, a row gives the worst and names the atlas."""
    learnt = Learnt(store)
    for name in store.names():
        by_row: dict[tuple[str, str, str], list[tuple[Entry, ScanOutcome]]] = defaultdict(list)
        for key, entry in store.entries(name).items():
            stale = entry.status != "failed" and not entry.failure and learnt.why_stale(entry)
            for row in records_of(entry):
                if stale:
                    label = f" of {key.atlas}" * bool(key.atlas)
                    row = replace(row, notes=[*row.notes, f"Stale: a result{label} {stale}."])
                by_row[row.run, key.command, key.variant].append((entry, row))
        for (run, command, variant), pairs in sorted(by_row.items()):
            given_up = _given_up(pairs)
            rows = {e.key.atlas: row for e, row in pairs if e.key.atlas not in given_up}
            shown = worst(rows.values())
            atlas = next(atlas for atlas, row in rows.items() if row is shown)
            alike = all(row.status == shown.status for row in rows.values())
            notes = dict.fromkeys(note for row in rows.values() for note in row.notes)
            notes |= dict.fromkeys(given_up.values())
            yield (
                *(shown.entities.get(entity) for entity in _ENTITIES.values()),
                *(variant, shown.status),
                (shown.reason or None) if alike or not atlas else f"Atlas {atlas}: {shown.reason}",
                *(getattr(shown, measure) for measure in _MEASURES),
                round(sum(row.seconds for row in rows.values()), 4),
                *(command, run, name, " ".join(notes) or None),
            )


def write_runs_table(store: ResultStore) -> None:
    write_bytes(store.out / "runs.tsv", table_bytes(COLUMNS, run_rows(store)))
