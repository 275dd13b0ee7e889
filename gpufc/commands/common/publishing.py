"""Summing up OUT in runs.tsv, the group's files and report.html."""

import logging
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from itertools import groupby
from operator import attrgetter
from pathlib import Path
from typing import Any

from gpufc.commands import COMMANDS, load_command
from gpufc.commands.common.declaration import Command, GroupResults
from gpufc.engine.faults import writing_to
from gpufc.errors import InputError, join_some
from gpufc.report import page
from gpufc.report.methods import methods_section
from gpufc.report.overview import overview
from gpufc.report.page import Block, Section
from gpufc.store.atomic import folder_lock, size_of, write_bytes
from gpufc.store.cohort_records import RECORD, CohortResult, read_record, update_record
from gpufc.store.derivatives import Row
from gpufc.store.results.membership import result_sets
from gpufc.store.results.result_store import ResultStore
from gpufc.store.results.runs_table import write_runs_table
from gpufc.store.results.sets import ResultSet

log = logging.getLogger("gpufc")
_Scope = dict[str, Any]  # the Tasks, Space and Sessions of a group result; empty if it is of all


def conclude(
    store: ResultStore,
    name: str,
    group_results: GroupResults | None = None,
    *,
    tasks: Sequence[str] = (),
    space: str | None = None,
    sessions: Sequence[str] = (),
) -> None:
    """Sum up OUT at the end of a command that stores results.

    Its group results are written again, for any tasks, space and sessions given. So are
    those of others whose cohort it has changed.
    """
    with writing_to(store.out), folder_lock(store.out):
        sets = _sum_up(store)
        describe = group_results or load_command(name).group_results
        scope = {"Tasks": list(tasks), "Space": space, "Sessions": list(sessions)}
        scope = scope if any(scope.values()) else {}
        if describe and sets is None:
            sets = result_sets(store)
        for command, of_command in groupby(sets or (), attrgetter("command")):
            if command != name:
                _update_group(store, list(of_command), load_command(command).group_results)
            else:
                _update_group(store, list(of_command), describe, scope)


@contextmanager
def publishing(store: ResultStore) -> Iterator[list[Section]]:
    """Hold OUT's lock, and then put the sections that were added to the list in the report."""
    with writing_to(store.out), folder_lock(store.out):
        _sum_up(store)
        sections: list[Section] = []
        yield sections
        _publish(store, *sections)


def record_results(
    path: Path, results: Sequence[CohortResult], replaced_rows: Sequence[Row]
) -> None:
    """Record a cohort analysis, and say what it replaces. Call it while `publishing`."""
    recorded = read_record(path)
    replacing = update_record(path, results)
    # A table may have rows from before there were records, whose settings are not known.
    had_rows = {(row["atlas"], row["variant"]) for row in replaced_rows}
    replacing += [r for r in results if r.key not in recorded and r.key[:2] in had_rows]
    if replacing:
        labels = join_some(dict.fromkeys(result.source.label for result in replacing))
        log.warning(
            "This replaces another model of %s in %s. To keep both, give each a --name.",
            labels,
            path.parent,
        )


def _publish(store: ResultStore, *sections: Section) -> None:
    page.publish(
        store.out, sections, list(COMMANDS), lambda name: load_command(name).reads_connectomes
    )


def _update_group(
    store: ResultStore,
    sets: list[ResultSet],
    describe: GroupResults | None,
    asked: _Scope | None = None,
) -> None:
    """Write one command's group files and its section. A set that is no cohort says so instead.

    Unless its command has `asked`, a result keeps its scope, and is written only if it changed.
    """
    if describe is None:
        return
    name = sets[0].command
    recorded = read_record(record := store.out / "group" / name / RECORD)
    section, results = Section(name, load_command(name).title), []
    for whole_set in sets:
        known = recorded.get((whole_set.atlas, whole_set.variant, ""))
        scope = _recorded_scope(known) if asked is None else asked
        if not (result_set := _within(whole_set, scope)):
            continue
        result = CohortResult(result_set, {}, list(result_set.people), files=result_set.group_files)
        untouched = not (result_set.changed or result_set.left_out)  # since version 1
        if asked is None and (known["Sources"] == result_set.digest if known else untouched):
            continue
        blocks, whole = _group_blocks(describe, result_set)
        if whole and not blocks:  # it is not this command's to describe, as another PINT template
            continue
        if not whole:
            result.people, result.files = [], []
            _remove_unrecorded(record.parent, result_set, known)
        section.parts[f"{result_set.atlas}_{result_set.variant}"] = blocks
        settings = {key: result_set.info.get(key) for key in load_command(name).settings}
        result.settings = settings | scope
        results.append(result)
    if results:
        update_record(record, results)
        _publish(store, section)


def _recorded_scope(recorded: Mapping[str, Any] | None) -> _Scope:
    settings = recorded["Settings"] if recorded else {}
    return {key: settings[key] for key in ("Tasks", "Space", "Sessions") if key in settings}


def _within(whole: ResultSet, scope: _Scope) -> ResultSet | None:
    if not scope:
        return whole
    key = attrgetter("command", "atlas", "variant")
    sets = result_sets(whole.store, scope["Tasks"], scope["Space"], sessions=scope["Sessions"])
    return next((result_set for result_set in sets if key(result_set) == key(whole)), None)


def _group_blocks(describe: GroupResults, result_set: ResultSet) -> tuple[list[Block], bool]:
    """Return what the report shows of a set, and whether it has a group result."""
    try:
        result_set.check_complete()
        if not result_set.entries:
            for remark in result_set.remarks():
                log.warning(remark)
            return [*result_set.remarks()], False
        blocks = list(describe(result_set))
    except InputError as error:
        log.warning(text := f"{result_set.label} has no group result: {error}")
        return [text], False
    for remark in result_set.remarks() if blocks else ():
        log.warning(remark)
        blocks.append(remark)
    return blocks, True


def _remove_unrecorded(folder: Path, result_set: ResultSet, recorded: object) -> None:
    """Group files from before there were records are known only by their names."""
    if not recorded:
        for path in folder.glob(f"*-{result_set.atlas}_*stat-*_desc-{result_set.variant}_*"):
            path.unlink()


def _sum_up(store: ResultStore) -> list[ResultSet] | None:
    """Bring runs.tsv and the report's overview up to date. Return the sets, if it read them."""
    stamp = store.out / ".report" / "summed"
    if all(size_of(path) for path in (stamp, store.out / "runs.tsv", store.out / "report.html")):
        with suppress(ValueError):
            if not store.changed_since(int(stamp.read_bytes())):
                return None
    # The time by the file system's own clock. Only a file's owner may set its times, and several
    # people may share OUT, so the stamp holds it as text.
    write_bytes(stamp, b"")
    started = stamp.stat().st_mtime_ns
    write_runs_table(store)
    sets = result_sets(store)
    of_connectomes = (each for each in sets if _makes_cohorts(load_command(each.command)))
    page.mark_connectomes(store.out, max((each.changed for each in of_connectomes), default=0))
    _publish(store, overview(sets), _methods(sets))
    write_bytes(stamp, b"%d" % started)
    return sets


def _makes_cohorts(command: Command) -> bool:
    return "series" in command.arrays and not command.only_when_named


def _methods(sets: Sequence[ResultSet]) -> Section:
    sets = [result_set for result_set in sets if result_set.entries]
    sentences, references = list[str](), dict[str, str]()
    for name in COMMANDS:
        if of_command := [result_set for result_set in sets if result_set.command == name]:
            command = load_command(name)
            text = command.methods
            sentences += [text] if isinstance(text, str) else text(of_command)
            references |= command.references
    return methods_section(sets, sentences, references)
