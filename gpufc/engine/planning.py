"""From runs and variants to results: make tasks of them, skip what is done, and run the rest."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace

from gpufc.engine.analysis import PlanItem, Target, joined_entities
from gpufc.engine.commits import Committer, moves_of
from gpufc.engine.compute.devices import DEMANDS
from gpufc.engine.compute.resources import ComputeOptions
from gpufc.engine.extraction import will_read
from gpufc.engine.jobs import check_out, run_tasks
from gpufc.engine.plan_checks import check_plan
from gpufc.engine.replacements import Replacements
from gpufc.engine.resuming import Inputs, is_current
from gpufc.engine.run_source import RunSource
from gpufc.engine.summary import Summary
from gpufc.engine.worker import ScanWorker, Task, runs_of, variants_of
from gpufc.io.runs import Run
from gpufc.store.results.entries import Entry, Origin
from gpufc.store.results.result_store import ResultStore

_ABSENT_NOTE = "An input file cannot be reached, so the finished result is kept as it is."


def run_plan(
    plan: Sequence[PlanItem], store: ResultStore, compute: ComputeOptions, dry_run: bool
) -> Summary:
    """Compute whatever part of a plan OUT does not hold yet."""
    check_out(store)
    check_plan(plan)
    summary = Summary(store.out)
    survey = _Survey(store, summary)
    tasks = [task for whole in _tasks(plan) if (task := survey.unfinished(whole))]
    survey.replacements.announce(dry_run)
    if dry_run:
        for task in tasks:
            for run in runs_of(task):
                variants = variants_of(run, task)
                summary.plan(run, len(variants), will_read(RunSource(run, store), variants))
        return summary
    committer = Committer(store)
    demands = {target.variant.demand for task in tasks for target in task}
    compute = replace(compute, demand=next((d for d in DEMANDS if d in demands), "reading"))
    run_tasks(ScanWorker(committer), tasks, compute, summary)
    for old, successors in survey.superseded.values():
        committer.supersede(old, successors)
    committer.record_moves(survey.moves)
    return summary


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
        # Entries whose runs will be held under other names, with those names.
        self.superseded: dict[object, tuple[Entry, list[str]]] = {}
        self.moves: set[tuple[Origin, str]] = set()

    def unfinished(self, task: Task) -> Task:
        """Return the targets that are still to do, and count the others in the summary."""
        stored = {name: self.store.entries(name) for name in {target.name for target in task}}
        of_runs = {run: Inputs.of_run(run) for run in runs_of(task) if any(stored.values())}
        todo, done = [], []
        for target in task:
            variant, others = target.variant, target.superseded(self.store)
            for old in others:
                self.superseded.setdefault((old.name, old.key), (old, []))[1].append(target.name)
            if entry := stored[target.name].get(variant.key):
                inputs = Inputs.joined(target.runs, of_runs)
                if self._is_finished(target, entry, inputs):
                    notes = [_ABSENT_NOTE] if inputs.any_absent else []
                    rows = (replace(row, notes=row.notes + notes) for row in entry.rows)
                    done += [(variant.key.variant, row) for row in rows]
                    self.moves |= moves_of(entry, target.origins)
                    continue
                self.replacements.add(entry, variant.settings, inputs, target.runs[0])
            for old in others:
                self.replacements.add(old, variant.settings)
            todo.append(target)
        asked = {(target.name, target.variant.key) for target in task}
        strategies = {target.variant.strategy.name: target.variant.strategy for target in task}
        for entry in (entry for entries in stored.values() for entry in entries.values()):
            place = entry.name, entry.key
            if place not in asked and place not in self.superseded:
                self.replacements.add_bystander(entry, strategies)
        redone = {(target.variant.key.variant, run.name) for target in todo for run in target.runs}
        skipped = [(variant, row) for variant, row in done if (variant, row.run) not in redone]
        self.summary.add(skipped, skipped=True)
        return tuple(todo)

    def _is_finished(self, target: Target, entry: Entry, inputs: Inputs) -> bool:
        variant = target.variant
        if not (is_current(entry, inputs, variant.settings) and self.store.is_whole(entry)):
            return False
        return entry.status == "excluded" or not variant.analysis.missing(target, entry)
