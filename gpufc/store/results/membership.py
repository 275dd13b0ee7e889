"""Which of the results in OUT make up each cohort. All others are kept, with their reason."""

from collections import defaultdict
from collections.abc import Collection, Hashable

from gpufc.grouping import grouped
from gpufc.io.layouts.choosing.spaces import space_filter
from gpufc.io.layouts.folders import plain
from gpufc.io.runs import SPATIAL_ENTITIES
from gpufc.store.results.corrections import missed_correction
from gpufc.store.results.entries import Entry, EntryKey, source_digest
from gpufc.store.results.result_store import ResultStore
from gpufc.store.results.runs_table import records_of
from gpufc.store.results.sets import ResultSet

_Sets = dict[EntryKey, ResultSet]


def result_sets(
    store: ResultStore,
    tasks: Collection[str] = (),
    space: str | None = None,
    *,
    sessions: Collection[str] = (),
    every_space: bool = False,
) -> list[ResultSet]:
    """Return a set for each command, atlas and variant; a scan counts once, or in every space."""
    sets: _Sets = {}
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
                sets[key] = ResultSet(store, *key)
            scans[key, name] = next(iter(entry.info.get("Sources", ())), "")
            _add(sets[key], entry)
            if entry.status == "retired" and entry.derived_from:
                retired[key].append(entry)
    for key, result_set in sets.items():
        if not any(entry.derived_from for entry in result_set.entries.values()):
            _drop_renamed(result_set, {name: scans[key, name] for name in result_set.entries})
            _keep_latest_settings(result_set)
            if not every_space:
                _keep_one_space(result_set)
    for key, result_set in sets.items():
        if retired[key] or any(entry.derived_from for entry in result_set.entries.values()):
            _follow_sources(result_set, retired[key], sets)
            _keep_latest_settings(result_set)
    return [sets[key] for key in sorted(sets)]


def _add(result_set: ResultSet, entry: Entry) -> None:
    result_set.changed = max(result_set.changed, (entry.failure or entry).created)
    records = records_of(entry)
    result_set.statuses.update(record.status for record in records)
    result_set.problems += (record for record in records if record.status != "ok")
    if entry.status == "excluded":
        result_set.excluded.append(entry)
    if entry.status != "ok":
        return
    reason = _unfitness(entry)
    # These are the bulk of an entry, and are read again when they are wanted.
    entry.info, entry.files, entry.file_bytes, entry.input_files, entry.origins = {}, [], {}, {}, {}
    if reason:
        result_set.left_out[entry.name] = entry, reason
        return
    # Entries mostly have the same layout, and a large cohort holds it once.
    if result_set.entries and entry.arrays == result_set.first.arrays:
        entry.arrays = result_set.first.arrays
    result_set.entries[entry.name] = entry


def _unfitness(entry: Entry) -> str | None:
    if entry.outdated:
        return "whose inputs or settings have changed, and which then failed (see runs.tsv)"
    if entry.damaged:
        return "whose stored arrays are damaged (run their command again)"
    if corrected := missed_correction(entry):
        return f"from before gpufc corrected {corrected} (run their command again)"
    return None


def _drop_renamed(result_set: ResultSet, scans: dict[str, str]) -> None:
    """Entries of version 1 may name a scan in a way that has since been corrected."""
    entries = result_set.entries
    newer = {scans[name] for name, entry in entries.items() if entry.created} - {""}
    renamed = [
        name for name, entry in entries.items() if not entry.created and scans[name] in newer
    ]
    result_set.leave_out(renamed, "whose scan now has another name")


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
        if source and entry.status == "ok" and source_digest(source) == entry.inputs:
            continue
        if source:
            derived.awaited.append(entry.name)
        if entry.status == "ok":
            derived.leave_out([entry.name], "whose connectome has changed, or is left out")
