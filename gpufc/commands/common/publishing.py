"""Summing up OUT in runs.tsv, the group's files and report.html."""

import logging
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from operator import attrgetter
from pathlib import Path
from typing import Any, NamedTuple

from gpufc.commands import COMMANDS, load_command
from gpufc.commands.common.declaration import Command, GroupResults
from gpufc.commands.common.remarks import mixed_tasks
from gpufc.engine.company import this_job
from gpufc.engine.faults import writing_to
from gpufc.errors import DeviceError, InputError, join_some
from gpufc.report import page
from gpufc.report.methods import methods_section
from gpufc.report.overview import overview
from gpufc.report.page import Block, Section
from gpufc.store.atomic import folder_lock, remove, size_of, write_bytes
from gpufc.store.cohort_records import (
    RECORD,
    CohortResult,
    is_stale,
    read_record,
    scope_of,
    update_record,
    write_record,
)
from gpufc.store.derivatives import Row
from gpufc.store.results.membership import sets_by_scope
from gpufc.store.results.migration import unrecorded_group
from gpufc.store.results.result_store import ResultStore
from gpufc.store.results.runs_table import write_runs_table
from gpufc.store.results.sets import ResultSet, Scope

log = logging.getLogger("gpufc")


class _Request(NamedTuple):
    """A command's own group results, which are written whether or not they have changed."""

    command: str
    describe: GroupResults | None
    scope: Scope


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
    describe = group_results or load_command(name).group_results
    with writing_to(store.out), folder_lock(store.out):
        sum_up(store, _Request(name, describe, Scope(tuple(tasks), space, tuple(sessions))))


@contextmanager
def publishing(store: ResultStore) -> Iterator[list[Section]]:
    """Hold OUT's lock, and then put the sections that were added to the list in the report."""
    with writing_to(store.out), folder_lock(store.out):
        sum_up(store)
        sections: list[Section] = []
        yield sections
        _publish(store, *sections)


@contextmanager
def withdrawing_if_stopped(store: ResultStore) -> Iterator[None]:
    """If a job is interrupted, take away the group means that its results have made stale."""
    try:
        yield
    except (KeyboardInterrupt, DeviceError):
        with suppress(OSError), folder_lock(store.out):
            within = sets_by_scope(store)
            for name in COMMANDS:
                for item in read_record(store.out / "group" / name / RECORD).values():
                    if is_stale(item, (s for s in within(scope_of(item)) if s.command == name)):
                        withdraw_group_mean(store, name, item)
                        _publish(store)
        raise


def withdraw_group_mean(store: ResultStore, command: str, item: Mapping[str, Any]) -> None:
    """Remove its files and its part of the report. Its record keeps its scope, for the next."""
    folder, key = store.out / "group" / command, (item["Atlas"], item["Variant"], "")
    for file in item["Files"]:
        remove(folder / Path(file).name)
    page.withdraw_part(store.out, command, "_".join(key[:2]))
    if key in (items := read_record(folder / RECORD)):
        items[key] |= {"People": [], "Runs": [], "Files": [], "Sources": ""}
        write_record(folder / RECORD, items.values())


def record_results(
    path: Path, results: Sequence[CohortResult], replaced_rows: Sequence[Row]
) -> None:
    """Record a cohort analysis, and say what it replaces. Call it while `publishing`."""
    recorded = read_record(path)
    replacing = update_record(path, with_command(results))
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


def with_command(results: Sequence[CohortResult]) -> list[CohortResult]:
    return [replace(result, command_line=this_job().command_line) for result in results]


def _publish(store: ResultStore, *sections: Section) -> None:
    page.publish(
        store.out, sections, list(COMMANDS), lambda name: load_command(name).reads_connectomes
    )


def _update_group(
    store: ResultStore,
    name: str,
    within: Callable[[Scope], list[ResultSet]],
    request: _Request | None,
) -> None:
    """Write one command's group files and its section. A set that is no cohort says so instead.

    Unless it is requested, a result keeps its scope, and is written only if it is stale.
    """
    command, folder = load_command(name), store.out / "group" / name
    describe = request.describe if request else command.group_results
    recorded, section, results = read_record(folder / RECORD), Section(name, command.title), []
    for whole in (each for each in within(Scope()) if each.command == name):
        if not (known := recorded.get((whole.atlas, whole.variant, ""))):
            sources = "" if whole.changed or whole.left_out else whole.digest
            known = unrecorded_group(folder, whole.atlas, whole.variant, sources)
        scope, key = request.scope if request else scope_of(known), attrgetter("command", "label")
        result_set = next((each for each in within(scope) if key(each) == key(whole)), None)
        if not result_set or not (request or is_stale(known, [result_set])):
            continue
        blocks, is_made = _group_blocks(describe, result_set) if describe else ([], True)
        if not (blocks and is_made) and is_stale(known, [result_set]) and known["Files"]:
            withdraw_group_mean(store, name, known)
        if not blocks:  # only its own command can describe it, as with another PINT template
            continue
        section.parts[f"{result_set.atlas}_{result_set.variant}"] = blocks
        settings = {key: result_set.info.get(key) for key in command.settings}
        people, files = (list(result_set.people), result_set.group_files) if is_made else ([], [])
        again = result_set.first.command_line if result_set.entries else ""
        results.append(CohortResult(result_set, settings, people, "", files, again))
    if results:
        update_record(folder / RECORD, results)
        _publish(store, section)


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
    people = [[entry.entities for entry in own] for own in result_set.people.values()]
    tasks = mixed_tasks(f"The group mean of {result_set.label}", people)
    for remark in (*result_set.remarks(), *tasks) if blocks else ():
        log.warning(remark)
        blocks.append(remark)
    return blocks, True


def sum_up(store: ResultStore, request: _Request | None = None) -> None:
    """Bring runs.tsv, the group means and the report up to date. Call it under OUT's lock."""
    stamp, within = store.out / ".report" / "summed", sets_by_scope(store)
    if all(size_of(path) for path in (stamp, store.out / "runs.tsv", store.out / "report.html")):
        with suppress(ValueError):
            if not store.changed_since(int(stamp.read_bytes())):
                if request and request.describe:
                    _update_group(store, request.command, within, request)
                return
    # The time by the file system's own clock. Only a file's owner may set its times, and several
    # people may share OUT, so the stamp holds it as text.
    write_bytes(stamp, b"")
    started = stamp.stat().st_mtime_ns
    write_runs_table(store)
    sets = within(Scope())
    cohorts = [each for each in sets if _makes_cohorts(load_command(each.command))]
    changed = max((each.changed for each in cohorts), default=0)
    page.mark_connectomes(store.out, changed, sum(len(each.left_out) for each in cohorts))
    _publish(store, overview(sets), _methods(sets))
    for name in dict.fromkeys(each.command for each in sets):
        is_own = request and request.command == name and request.describe
        if is_own or load_command(name).group_results or (store.out / "group" / name).exists():
            _update_group(store, name, within, request if is_own else None)
    write_bytes(stamp, b"%d" % started)  # last, so that the next command ends what this one began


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
