"""Summing up OUT in runs.tsv, the group's files and report.html."""

import logging
import os
from collections.abc import Sequence
from pathlib import Path

from gpufc.commands import COMMANDS, load_command
from gpufc.commands.common.declaration import GroupResults
from gpufc.engine.faults import writing_to
from gpufc.engine.summary import Summary
from gpufc.errors import InputError
from gpufc.report import page
from gpufc.report.methods import methods_section
from gpufc.report.overview import overview
from gpufc.report.page import Block, Section
from gpufc.store.atomic import folder_lock
from gpufc.store.results.result_store import ResultStore
from gpufc.store.results.runs_table import write_runs_table
from gpufc.store.results.sets import ResultSet, result_sets

log = logging.getLogger("gpufc")


def conclude(
    store: ResultStore, name: str, summary: Summary, group_results: GroupResults | None = None
) -> None:
    """Sum up OUT at the end of a command that stores results, with its group results."""
    command = load_command(name)
    computed = summary.ok + summary.excluded + summary.failed > summary.skipped
    with writing_to(store.out):
        if computed and "series" in command.arrays and not command.only_when_named:
            page.mark_new_connectomes(store.out)
        sets = _sum_up(store)
        if describe := group_results or command.group_results:
            sets = [each for each in sets or result_sets(store) if each.command == name]
            if blocks := _group_blocks(describe, sets):
                add_sections(store, Section(name, command.title, blocks))


def add_sections(store: ResultStore, *sections: Section) -> Path:
    """Put sections in the report, and return its path."""
    with writing_to(store.out):
        _sum_up(store)
        with folder_lock(store.out):
            return _publish(store, *sections)


def _publish(store: ResultStore, *sections: Section) -> Path:
    return page.publish(
        store.out, sections, list(COMMANDS), lambda name: load_command(name).reads_connectomes
    )


def _group_blocks(describe: GroupResults, sets: Sequence[ResultSet]) -> list[Block]:
    """Describe each set. One that is no single cohort says so instead."""
    blocks: list[Block] = []
    for result_set in sets:
        try:
            blocks += describe(result_set) if result_set.entries else ()
        except InputError as error:
            log.warning(text := f"{result_set.label} has no group result: {error}")
            blocks.append(text)
    return blocks


def _sum_up(store: ResultStore) -> list[ResultSet] | None:
    """Bring runs.tsv and the report's overview up to date. Return the sets, if it read them."""
    table, stamp = store.out / "runs.tsv", store.out / ".report" / "summed"
    with folder_lock(store.out):
        whole = all(path.exists() for path in (table, stamp, store.out / "report.html"))
        if whole and not store.changed_since(stamp.stat().st_mtime_ns):
            return None
        (store.out / ".lock").touch()  # the time by the file system's own clock
        started = (store.out / ".lock").stat().st_mtime_ns
        write_runs_table(store)
        sets = result_sets(store)
        _publish(store, overview(sets), _methods(sets))
        stamp.touch()
        os.utime(stamp, ns=(started, started))
        return sets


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
