"""From runs and variants to a finished OUT: plan, skip what is done, schedule, and sum up."""

import os
import time
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress

from gpufc.commands.common.options import ScanRequest, StrPath
from gpufc.commands.report_runs import Group, conclude, sum_up
from gpufc.engine.analysis import Target, Variant, joined_entities
from gpufc.engine.faults import writing_to
from gpufc.engine.scheduling import WorkerDied, execute
from gpufc.engine.summary import Summary
from gpufc.engine.worker import Task, Worker, inputs_digest, runs_of
from gpufc.errors import InputError
from gpufc.io.runs import Run
from gpufc.io.signatures import run_signature
from gpufc.report.page import mark_new_connectomes
from gpufc.store import derivatives
from gpufc.store.results.result_store import Entry, ResultStore

Plan = Sequence[tuple[Sequence[Variant], Sequence[Run]]]  # these variants, of these runs


def run_job(plan: Plan, out: StrPath, request: ScanRequest, group: Group | None = None) -> Summary:
    """Compute whatever part of a plan OUT does not hold yet."""
    store = ResultStore(out)
    derivatives.check_out(store.out)
    store.exists()  # refuses a store of another kind or version
    _check_confounds(plan)
    summary = Summary(store.out)
    tasks = [task for whole in _tasks(plan) if (task := _unfinished(store, whole, summary))]
    if request.dry_run:
        for task in tasks:
            for run in runs_of(task):
                summary.plan(run, sum(run in target.runs for target in task))
        return summary

    worker = Worker(store, time.time())
    with execute(worker, tasks, request.compute) as results, writing_to(store.out):
        store.create()
        derivatives.describe_dataset(store.out)
        if any(target.variant.key.command in ("run", "pint") for task in tasks for target in task):
            mark_new_connectomes(store.out)
        try:
            for task, rows in results:
                if isinstance(rows, WorkerDied):
                    rows = worker.record_failure(task, rows.reason)
                summary.add(rows)
        except BaseException:
            with suppress(OSError):
                sum_up(store, page=False)
            raise
    conclude(store, group)
    return summary


def _check_confounds(plan: Plan) -> None:
    for variants, runs in plan:
        if any(
            run.confounds or run.motion or run.signals or run.wm or run.csf or run.stored
            for run in runs
        ):
            continue
        for strategy in (variant.strategy for variant in variants):
            if any(not entry.startswith("global_signal") for entry in strategy.regressors):
                raise InputError(
                    f"The strategy '{strategy.name}' needs confounds, and {runs[0].bold} has none. "
                    "Give them with --confounds or --motion, or in a manifest, or pass --denoise "
                    "baseline."
                )


def _tasks(plan: Plan) -> Iterator[Task]:
    """Yield a task for each run; or, where a strategy joins runs, for each set of them."""
    joining = any(variant.strategy.join_runs for variants, _ in plan for variant in variants)
    units: dict[object, dict[int, list[Run]]] = defaultdict(lambda: defaultdict(list))
    for index, (_, runs) in enumerate(plan):
        for run in runs:
            units[joined_entities(run) if joining else run.entities][index].append(run)
    for unit in units.values():
        targets: list[Target] = []
        for index, runs in unit.items():
            joined, apart = [tuple(runs)], [(run,) for run in runs]
            for variant in plan[index][0]:
                groups = joined if variant.strategy.join_runs else apart
                targets += [Target(variant, group) for group in groups]
        yield tuple(targets)


def _unfinished(store: ResultStore, task: Task, summary: Summary) -> Task:
    """Return the targets that are still to do, and count the others in the summary."""
    stored = {name: store.entries(name) for name in {target.name for target in task}}
    if not any(stored.values()):
        return task
    signatures = {run: run_signature(run) for run in runs_of(task)}
    todo, done = [], []
    for target in task:
        entry = stored[target.name].get(target.variant.key)
        if entry and _current(store, target, entry, inputs_digest(target, signatures)):
            done += [(entry.key.variant, row) for row in entry.rows]
        else:
            todo.append(target)
    redone = {(target.variant.key.variant, run.name) for target in todo for run in target.runs}
    summary.add([pair for pair in done if (pair[0], pair[1].run) not in redone], skipped=True)
    return tuple(todo)


def _current(store: ResultStore, target: Target, entry: Entry, inputs: str) -> bool:
    if (entry.inputs, entry.settings) != (inputs, target.variant.settings):
        return False
    if any(row.status == "failed" for row in entry.rows):  # the cause may have passed
        return False
    return entry.status == "excluded" or (
        not target.variant.analysis.missing(target, entry) and _all_exist(store, entry.files)
    )


def _all_exist(store: ResultStore, files: Iterable[str]) -> bool:
    return all(os.path.exists(f"{store.out}/{file}") for file in files)
