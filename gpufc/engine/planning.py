"""From runs and variants to results: make tasks of them, skip what is done, and run the rest."""

import logging
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

from gpufc.engine.analysis import Target, Variant, joined_entities
from gpufc.engine.commits import Committer
from gpufc.engine.jobs import check_out, run_tasks
from gpufc.engine.replacements import Replacements
from gpufc.engine.resources import ComputeOptions
from gpufc.engine.resuming import Inputs, is_current
from gpufc.engine.summary import Summary
from gpufc.engine.worker import ScanWorker, Task, runs_of
from gpufc.errors import InputError
from gpufc.io.runs import Run
from gpufc.store.results.entries import Entry
from gpufc.store.results.result_store import ResultStore

_ABSENT_NOTE = "An input file cannot be reached, so the finished result is kept as it is."
log = logging.getLogger("gpufc")


class PlanItem(NamedTuple):
    """Each of these variants, for each of these runs."""

    variants: Sequence[Variant]
    runs: Sequence[Run]


def run_plan(
    plan: Sequence[PlanItem], store: ResultStore, compute: ComputeOptions, dry_run: bool
) -> Summary:
    """Compute whatever part of a plan OUT does not hold yet."""
    check_out(store)
    _check_confounds(plan)
    summary = Summary(store.out)
    survey = _Survey(store, summary)
    tasks = [task for whole in _tasks(plan) if (task := survey.unfinished(whole))]
    survey.replacements.announce(dry_run)
    if dry_run:
        for task in tasks:
            for run in runs_of(task):
                summary.plan(run, sum(run in target.runs for target in task))
        return summary
    committer = Committer(store)
    run_tasks(ScanWorker(committer), tasks, compute, summary)
    for old, new in survey.superseded:
        committer.supersede(old, new)
    return summary


def _check_confounds(plan: Sequence[PlanItem]) -> None:
    for variants, runs in plan:
        _check_distinct(runs)
        _check_denoised(variants, runs)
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
                    "baseline; or, if it is denoised already, --denoise none."
                )
    denoised_by = {run.denoised_by for _, runs in plan for run in runs if run.denoised_by}
    strategies = (variant.strategy for variants, _ in plan for variant in variants)
    for name in sorted({s.name for s in strategies if denoised_by and (s.high_pass or s.low_pass)}):
        log.warning(
            "%s has denoised these series, and the strategy '%s' filters them again, which can "
            "bring back what was removed. Pass --denoise none to take them as they are.",
            " and ".join(sorted(denoised_by)),
            name,
        )


def _check_denoised(variants: Sequence[Variant], runs: Sequence[Run]) -> None:
    run = next((run for run in runs if run.denoised_by), None)
    strategy = next((variant.strategy for variant in variants if variant.strategy.regressors), None)
    if run and strategy:
        raise InputError(
            f"{run.denoised_by} has denoised {run.bold} already, and the strategy "
            f"'{strategy.name}' would regress confounds from it again. Pass --denoise none."
        )


def _check_distinct(runs: Sequence[Run]) -> None:
    """Two runs of one name would replace each other's result, or be joined as if they were two."""
    seen: dict[object, Run] = {}
    for run in runs:
        twin = seen.setdefault((run.entities, run.form), run)
        if twin is not run:
            raise InputError(
                f"{twin.atlas or twin.bold} and {run.atlas or run.bold} would both give the result "
                f"{run.name}. List one of them in a manifest; --save-denoised takes a run with at "
                "most one atlas or series of its own."
            )


def _tasks(plan: Sequence[PlanItem]) -> Iterator[Task]:
    """Yield a task for each run; or, where a strategy joins runs, for each set of them."""
    joining = any(variant.strategy.join_runs for item in plan for variant in item.variants)
    runs_by_task: dict[object, dict[int, list[Run]]] = defaultdict(lambda: defaultdict(list))
    for index, item in enumerate(plan):
        for run in item.runs:
            runs_by_task[joined_entities(run) if joining else run.entities][index].append(run)
    for runs_by_item in runs_by_task.values():
        targets: list[Target] = []
        for index, runs in runs_by_item.items():
            joined, apart = [tuple(runs)], [(run,) for run in runs]
            for variant in plan[index].variants:
                groups = joined if variant.strategy.join_runs else apart
                targets += [Target(variant, group) for group in groups]
        yield tuple(targets)


class _Survey:
    """Holds a plan against what OUT has."""

    def __init__(self, store: ResultStore, summary: Summary) -> None:
        self.store, self.summary = store, summary
        self.replacements = Replacements()
        self.superseded: list[tuple[Entry, Entry]] = []  # by finished entries, and still there

    def unfinished(self, task: Task) -> Task:
        """Return the targets that are still to do, and count the others in the summary."""
        stored = {name: self.store.entries(name) for name in {target.name for target in task}}
        of_runs = {run: Inputs.of_run(run) for run in runs_of(task) if any(stored.values())}
        todo, done = [], []
        for target in task:
            variant, others = target.variant, target.superseded(self.store)
            if entry := stored[target.name].get(variant.key):
                inputs = Inputs.joined(target.runs, of_runs)
                if self._is_finished(target, entry, inputs):
                    notes = [_ABSENT_NOTE] if inputs.any_absent else []
                    rows = (replace(row, notes=row.notes + notes) for row in entry.rows)
                    done += [(variant.key.variant, row) for row in rows]
                    self.superseded += [(old, entry) for old in others]
                    continue
                self.replacements.add(entry, variant.settings, inputs, target.runs[0])
            for old in others:
                self.replacements.add(old, variant.settings)
            todo.append(target)
        redone = {(target.variant.key.variant, run.name) for target in todo for run in target.runs}
        skipped = [(variant, row) for variant, row in done if (variant, row.run) not in redone]
        self.summary.add(skipped, skipped=True)
        return tuple(todo)

    def _is_finished(self, target: Target, entry: Entry, inputs: Inputs) -> bool:
        variant = target.variant
        if not (is_current(entry, inputs, variant.settings) and self.store.is_whole(entry)):
            return False
        return entry.status == "excluded" or not variant.analysis.missing(target, entry)
