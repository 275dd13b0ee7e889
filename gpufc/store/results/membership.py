"""Which of the results in OUT make up each cohort. All others are kept, with their reason."""

import sys
from collections import defaultdict
from collections.abc import Callable, Collection, Hashable
from functools import cache

from gpufc.grouping import grouped
from gpufc.io.layouts.choosing.spaces import space_filter
from gpufc.io.layouts.folders import plain
from gpufc.io.runs import SPATIAL_ENTITIES
from gpufc.store.results.currency import SOURCE, judge, known_as
from gpufc.store.results.entries import Entry, EntryKey, source_digest
from gpufc.store.results.ledger import Learnt
from gpufc.store.results.migration import renamed_since_version_1
from gpufc.store.results.result_store import ResultStore
from gpufc.store.results.runs_table import records_of
from gpufc.store.results.sets import ResultSet, Scope

_Sets = dict[EntryKey, ResultSet]


def result_sets(
    store: ResultStore,
    tasks: Collection[str] = (),
    space: str | None = None,
    *,
    sessions: Collection[str] = (),
    every_space: bool = False,
    learnt: Learnt | None = None,
    visit: Callable[[Entry], None] = lambda _: None,
) -> list[ResultSet]:
    """Return a set for each command, atlas and variant; a scan counts once, or in every space.

    `visit` is given each entry while it is still whole.
    """
    sets: _Sets = {}
    learnt, scope = learnt or Learnt(store), Scope(tuple(tasks), space, tuple(sessions))
    sessions = {session.removeprefix("ses-") for session in sessions}
    retired, scans = defaultdict[EntryKey, list[Entry]](list), dict[tuple[EntryKey, str], str]()
    in_space = space_filter(space) if space else lambda _: True
    for name in store.names():
        for key, entry in store.entries(name, retired=True).items():
            if (tasks and entry.entities.get("task") not in tasks) or not in_space(entry.entities):
                continue
            if sessions and entry.entities.get("ses") not in sessions:
                continue
            if key not in sets:
                sets[key] = ResultSet(store, *key, scope)
            scans[key, name] = next(iter(entry.info.get("Sources", ())), "")
            visit(entry)
            _add(sets[key], entry, learnt)
            if entry.status == "retired" and entry.derived_from:
                retired[key].append(entry)
    for result_set in sets.values():
        if not any(entry.derived_from for entry in result_set.entries.values()):
            renamed = renamed_since_version_1(result_set.entries, lambda e: scans[e.key, e.name])
            result_set.leave_out(renamed, "whose scan now has another name")
            _keep_latest_settings(result_set)
            if not every_space:
                _keep_one_space(result_set)
    for key, result_set in sets.items():
        if retired[key] or any(entry.derived_from for entry in result_set.entries.values()):
            _follow_sources(result_set, retired[key], sets)
            _keep_latest_settings(result_set)
    return [sets[key] for key in sorted(sets)]


def sets_by_scope(
    store: ResultStore, learnt: Learnt | None = None
) -> Callable[[Scope], list[ResultSet]]:
    """Return a function that gives the sets within a scope, and reads them once for each."""
    return cache(lambda s: result_sets(store, s.task, s.space, sessions=s.session, learnt=learnt))


def _add(result_set: ResultSet, entry: Entry, learnt: Learnt) -> None:
    result_set.changed = max(result_set.changed, (entry.failure or entry).created)
    records = records_of(entry)
    result_set.statuses.update(record.status for record in records)
    result_set.problems += (record for record in records if record.status != "ok")
    if entry.status == "excluded":
        result_set.excluded.append(entry)
    if entry.status != "ok":
        return
    reason = learnt.why_stale(entry)
    # These are the bulk of an entry, and are read again when they are wanted.
    entry.info, entry.files, entry.file_bytes, entry.origins = {}, [], {}, {}
    entry.input_files = entry.input_files if entry.derived_from else {}
    entry.command_line = sys.intern(entry.command_line)
    if reason:
        result_set.left_out[entry.name] = entry, reason
        return
    # Entries mostly have the same layout, and a large cohort holds it once.
    if result_set.entries and entry.arrays == result_set.first.arrays:
        entry.arrays = result_set.first.arrays
    result_set.entries[entry.name] = entry


def _keep_latest_settings(result_set: ResultSet) -> None:
    """Once most people have new settings, those who cannot be run again must not block the rest."""
    entries = [*result_set.entries.values(), *result_set.excluded]
    if not entries or not (latest := max(entries, key=lambda entry: entry.created)).created:
        return
    people = {entry.entities["sub"] for entry in entries}
    renewed = {entry.entities["sub"] for entry in entries if entry.settings == latest.settings}
    if len(renewed) > len(people) / 2:
        earlier = [e.name for e in result_set.entries.values() if e.settings != latest.settings]
        result_set.leave_out(earlier, "with different settings than the latest (run them again)")


def _keep_one_space(result_set: ResultSet) -> None:
    """Of a scan's copies, keep that in the commonest space, or else in the latest."""

    def space(entry: Entry) -> Hashable:
        return tuple(map(entry.entities.get, SPATIAL_ENTITIES))

    def acquisition(entry: Entry) -> Hashable:
        return frozenset(p for p in plain(entry.entities).items() if p[0] not in SPATIAL_ENTITIES)

    entries = list(result_set.entries.values())
    ranks = {
        space(group[0]): (len(group), max(entry.created for entry in group))
        for group in grouped(entries, space)
    }
    for copies in grouped(entries, acquisition) if len(ranks) > 1 else ():
        best = space(max(copies, key=lambda entry: ranks[space(entry)]))
        others = [entry.name for entry in copies if space(entry) != best]
        result_set.leave_out(others, "whose scan counts in another space (choose with --space)")


def _follow_sources(derived: ResultSet, retired: list[Entry], sets: _Sets) -> None:
    made = [*derived.entries.values(), *retired]
    if of_sources := sets.get(made[0].key._replace(command=made[0].derived_from)):
        known = {entry.name for entry in made} | derived.left_out.keys()
        derived.lacking = [name for name in of_sources.entries if name not in known]
    for entry in made:
        sources = sets.get(entry.key._replace(command=entry.derived_from))
        source = sources.entries.get(entry.name) if sources else None
        if source:
            verdict = judge(entry.record, known_as({SOURCE: source_digest(source)}))
            if entry.status == "ok" and not verdict.is_stale:
                continue
            derived.awaited.append(entry.name)
        if entry.status == "ok":
            derived.leave_out([entry.name], "whose connectome has changed, or is left out")
