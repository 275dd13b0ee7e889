"""Summing up OUT in runs.tsv and report.html, and `gpufc report`."""

import os
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

from gpufc.commands.common.options import OneOrMany, StrPath, as_list
from gpufc.engine.faults import writing_to
from gpufc.errors import InputError, suggest
from gpufc.io.names import names_with
from gpufc.report.methods import methods
from gpufc.report.overview import overview
from gpufc.report.page import Section, publish, withdraw
from gpufc.store.atomic import folder_lock
from gpufc.store.results.result_store import ResultStore
from gpufc.store.results.runs_table import write_runs_table
from gpufc.store.results.sets import ResultSet, choose_sets, mean_of, open_store, result_sets

# Writes a command's group results from all that OUT holds, and gives its section of the report.
Group = Callable[[Sequence[ResultSet]], Section | None]
_MOST_PAGES = 50


def sum_up(store: ResultStore, *, page: bool = True) -> list[ResultSet] | None:
    """Bring runs.tsv and the report's overview up to date. Return the sets, if it read them."""
    table, stamp = store.out / "runs.tsv", store.out / ".report" / "summed"
    with folder_lock(store.out):
        whole = all(path.exists() for path in (table, stamp, store.out / "report.html"))
        if whole and not store.changed_since(stamp.stat().st_mtime_ns):
            return None
        (store.out / ".lock").touch()  # the time by the file system's own clock
        started = (store.out / ".lock").stat().st_mtime_ns
        write_runs_table(store)
        if not page:
            return None
        sets = result_sets(store)
        publish(store.out, overview(sets), methods(sets))
        stamp.touch()
        os.utime(stamp, ns=(started, started))
        return sets


def conclude(store: ResultStore, group: Group | None) -> None:
    """Sum up OUT at the end of a command, with that command's group results."""
    with writing_to(store.out):
        sets = sum_up(store)
        if group and (section := group(sets or result_sets(store))):
            add_sections(store, section)


def add_sections(store: ResultStore, *sections: Section) -> Path:
    with writing_to(store.out):
        sum_up(store)
        with folder_lock(store.out):
            return publish(store.out, *sections)


def _run_pages(sets: Sequence[ResultSet], names: Sequence[str], worst: int) -> list[Section]:
    """Draw the named runs and those that move most, each from the first set that has it."""
    from gpufc.report.run_page import run_page

    entries = {name: entry for one in reversed(sets) for name, entry in one.entries.items()}
    by_motion = sorted(
        entries, key=lambda name: -np.nan_to_num(mean_of([entries[name]], "mean_fd"))
    )
    chosen = by_motion[:worst]
    for asked in names:
        if not (fits := names_with(asked, entries)):
            raise InputError(f"No finished run is named '{asked}'. {suggest(asked, entries)}")
        chosen += fits
    if len(chosen := list(dict.fromkeys(chosen))) > _MOST_PAGES:
        raise InputError(
            f"That is {len(chosen)} runs, and a page holds {_MOST_PAGES}. Ask for fewer."
        )
    return [run_page(sets[0].store, entries[name]) for name in chosen]


def report_runs(
    out: StrPath,
    *,
    run: OneOrMany | None = None,
    worst: int | None = None,
    atlas: str | None = None,
    variant: str | None = None,
) -> Path:
    """Show some runs in report.html, in place of those shown before, and return its path.

    `run` takes names, or parts of them such as ``sub-01``. `worst` adds that many runs with the
    highest mean FD; it is 3 where no run is named.
    """
    store = open_store(out)
    sets = choose_sets(store, "series", as_list(atlas), as_list(variant))
    pages = _run_pages(sets, as_list(run), 3 * (not run) if worst is None else max(worst, 0))
    with writing_to(store.out):
        withdraw(store.out, "run-*")
    return add_sections(store, *pages)
