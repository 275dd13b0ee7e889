"""From INPUT and its options to runs, and from a plan for them to a finished OUT."""

import logging
import os
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Unpack

from gpufc.commands.common.declaration import GroupResults
from gpufc.commands.common.options import ScanOptions, StrPath, as_list
from gpufc.commands.common.publishing import conclude, withdrawing_if_stopped
from gpufc.engine import naming
from gpufc.engine.analysis import PlanItem
from gpufc.engine.compute.resources import ComputeOptions
from gpufc.engine.inputs import inspect
from gpufc.engine.jobs import check_out
from gpufc.engine.planning import run_plan
from gpufc.engine.summary import Summary
from gpufc.errors import InputError, join_some
from gpufc.io import layouts
from gpufc.io.runs import Run
from gpufc.store.results.currency import NAME, judge, of_result
from gpufc.store.results.ledger import Learnt
from gpufc.store.results.result_store import ResultStore
from gpufc.store.results.stored_means import all_means
from gpufc.store.scans import Location, is_remote, is_scan_store, stored_runs

log = logging.getLogger("gpufc")


def find_runs(
    input: StrPath, *, participants: Sequence[str] = (), tasks: Sequence[str] = (), **options: Any
) -> list[Run]:
    """Return every space of every acquisition that passes the filters. No image is opened."""
    path = Location.of(input).path if "://" in str(input) else layouts.locate(input)
    if os.path.isdir(path) and (store := ResultStore(path)).exists():
        runs = layouts.select(_runs_of_out(store), participants, tasks, path)
    elif not is_remote(path) and not is_scan_store(path):
        runs = layouts.runs_at(path, participants, tasks)
    elif runs := stored_runs(path):
        runs = layouts.select(runs, participants, tasks, path)
    else:
        raise InputError(f"The scan store {path} holds no runs. Fill it with `gpufc ingest`.")
    return layouts.with_options(runs, path, **options)


def _runs_of_out(store: ResultStore) -> list[Run]:
    """Return the runs whose means an OUT keeps, with the paths that their files had."""
    learnt, runs, stored, renamed = Learnt(store), [], set(), set()
    for means in all_means(store):
        run = replace(means.run, subject_guessed=False)
        if NAME in judge(means.input_files, learnt.of_run(run.name)).changed:
            renamed.add(run.name)
            continue
        runs.append(run)
        stored |= {
            (run.name, a.name) for a in means.atlases if not learnt.is_replaced(a.name, a.digest)
        }
    remedy = "Give the scans as INPUT once: their means are kept whenever an atlas is read."
    if not runs:
        raise InputError(f"{store.out} holds results, but no run's means. {remedy}")
    atlases = {atlas for _, atlas in stored}
    entries = (e for e in store if "Aggregate" in e.info or e.key.atlas in atlases)
    tried = {(row.run, e.key.atlas) for e in entries for row in e.rows if row.run not in renamed}
    if lacking := [f"{run} ({atlas})" for run, atlas in sorted(tried - stored)]:
        log.warning(
            "%d run(s) have no means in %s, and are left out: %s. %s",
            len(lacking),
            store.out,
            join_some(lacking),
            remedy,
        )
    return runs


class ScanRequest:
    """The runs that a command was asked for, and where it is to compute them."""

    def __init__(
        self, input: object, out: StrPath | None, device: str, **options: Unpack[ScanOptions]
    ) -> None:
        rest: dict[str, Any] = dict(options)
        where = {name: rest.pop(name, None) for name in ("workers", "memory", "scheduler")}
        self.compute = ComputeOptions.parse(device, **where)
        self.dry_run = bool(rest.pop("dry_run", False))
        people, tasks = (
            as_list(rest.pop("participant_label", None)),
            as_list(rest.pop("task", None)),
        )
        self._tasks = tasks
        rest["session"] = as_list(rest.get("session"))
        self.runs = find_runs(str(input), participants=people, tasks=tasks, **rest)
        if out is not None:
            check_out(store := ResultStore(out))
            self.store, self.runs = store, [_told_apart(run, store) for run in self.runs]

    def run(
        self,
        command: str,
        plan: Sequence[PlanItem],
        group_results: GroupResults | None = None,
    ) -> Summary:
        """Compute what OUT lacks of a plan, and sum up. `group_results` replaces the command's."""
        if self.dry_run:
            return run_plan(plan, self.store, self.compute, dry_run=True)
        with withdrawing_if_stopped(self.store):
            summary = run_plan(plan, self.store, self.compute, dry_run=False)
            conclude(self.store, command, group_results, tasks=self._tasks)
        return summary


def _told_apart(run: Run, store: ResultStore) -> Run:
    """Keep a scan whose name says nothing from taking the place of another person's."""
    if not run.subject_guessed:
        return run
    origin = naming.subject_origin(str(run.entity("sub")), run.bold)
    now = of_result([inspect(run, store, with_all_files=True).now])
    return naming.with_subject(run, naming.subject_in(store, origin, now), origin)
