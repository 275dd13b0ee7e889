"""From runs and variants to results: make tasks of them, skip what is done, and run the rest."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace

from gpufc.engine import company
from gpufc.engine.analysis import PlanItem, Target, joined_entities
from gpufc.engine.commits import Committer, create_out, moves_of
from gpufc.engine.compute.devices import DEMANDS
from gpufc.engine.compute.resources import ComputeOptions
from gpufc.engine.extraction import will_read
from gpufc.engine.faults import writing_to
from gpufc.engine.inputs import inspect
from gpufc.engine.jobs import check_out, run_tasks
from gpufc.engine.naming import AtlasChanges, follow_renamed_scans
from gpufc.engine.plan_checks import check_plan
from gpufc.engine.replacements import Replacements
from gpufc.engine.resuming import is_finished
from gpufc.engine.run_source import MeansAndVoxels
from gpufc.engine.summary import Summary
from gpufc.engine.worker import ScanWorker, Task, runs_of, variants_of
from gpufc.io.runs import Run
from gpufc.store.results.currency import ALL_FILES, SETTINGS, Knowledge, Verdict, judge, known_as
from gpufc.store.results.entries import Entry, Origin
from gpufc.store.results.ledger import Learnt
from gpufc.store.results.result_store import ResultStore

_ABSENT_NOTE = "An input file cannot be reached, so the finished result is kept as it is."


def run_plan(
    plan: Sequence[PlanItem], store: ResultStore, compute: ComputeOptions, dry_run: bool
) -> Summary:
    """Compute whatever part of a plan OUT does not hold yet."""
    check_out(store)
    check_plan(plan)
    plan, summary, committer = _as_stored(plan, store), Summary(store.out), Committer(store)
    if not dry_run:
        company.join(store.out, _claims(plan))
        if store.exists():  # raise its version before anything is added
            with writing_to(store.out):
                create_out(store)
    survey = _Survey(store, summary, None if dry_run else committer)
    tasks = [task for whole in _tasks(plan) if (task := survey.unfinished(whole))]
    survey.replacements.announce(dry_run)
    if dry_run:
        for task in tasks:
            for run in runs_of(task):
                variants = variants_of(run, task)
                summary.plan(run, len(variants), will_read(MeansAndVoxels(run, store), variants))
        return summary
    survey.atlases.record(committer)
    demands = {target.variant.demand for task in tasks for target in task}
    compute = replace(compute, demand=next((d for d in DEMANDS if d in demands), "reading"))
    run_tasks(ScanWorker(committer), tasks, compute, summary)
    for old, successors in survey.superseded.values():
        committer.supersede(old, successors)
    if tasks:
        follow_renamed_scans(committer, {run.name for item in plan for run in item.runs})
    committer.record_moves(survey.moves)
    return summary


def _as_stored(plan: Sequence[PlanItem], store: ResultStore) -> Sequence[PlanItem]:
    """Give each variant the digest that OUT has for its settings, if that is a former one."""
    if not any(variant.former_settings for item in plan for variant in item.variants):
        return plan
    stored = {(entry.key, entry.settings) for entry in store}
    return [
        item._replace(
            variants=[
                replace(v, settings=v.former_settings)
                if (v.key, v.former_settings) in stored
                else v
                for v in item.variants
            ]
        )
        for item in plan
    ]


def _claims(plan: Sequence[PlanItem]) -> list[company.Claim]:
    claims = []
    for variants, runs in plan:
        subjects = sorted({str(run.entity("sub")) for run in runs})
        for variant in variants:
            what, atlas = f"the results {' '.join(filter(None, variant.key))}", variant.key.atlas
            claims.append(company.Claim(what, variant.settings, subjects, atlas, variant.origin))
        for run in runs:
            if run.subject_origin:
                subject = str(run.entity("sub"))
                claims.append(company.Claim(f"sub-{subject}", run.subject_origin[2], [subject]))
    return claims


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
    """Compares a plan with what OUT has. With a committer, OUT learns what it sees."""

    def __init__(self, store: ResultStore, summary: Summary, committer: Committer | None) -> None:
        self.store, self.summary, self._committer = store, summary, committer
        self.replacements, self.atlases = Replacements(), AtlasChanges(store)
        self._learnt = Learnt(store)
        # Entries whose runs will be held under other names, with those names.
        self.superseded: dict[object, tuple[Entry, list[str]]] = {}
        self.moves: set[tuple[Origin, str]] = set()

    def unfinished(self, task: Task) -> Task:
        """Return the targets that are still to do, and count the others in the summary."""
        stored = {name: self.store.entries(name) for name in {target.name for target in task}}
        asked = {target: stored[target.name].get(target.variant.key) for target in task}
        of_runs = self._inspect(task, asked) if any(stored.values()) else {}
        todo, done = [], []
        for target, entry in asked.items():
            variant, others = target.variant, target.superseded(self.store)
            self.atlases.add(variant.key, variant.origin, [*stored[target.name].values(), *others])
            for old in others:
                self.superseded.setdefault((old.name, old.key), (old, []))[1].append(target.name)
            if entry:
                verdict = judge(entry.record, target.inputs(of_runs), is_request=True)
                if self._is_finished(target, entry, verdict):
                    notes = [_ABSENT_NOTE] if verdict.unreached else []
                    rows = (replace(row, notes=row.notes + notes) for row in entry.rows)
                    done += [(variant.key.variant, row) for row in rows]
                    self.moves |= moves_of(entry, target.origins)
                    continue
                self.replacements.add(entry, verdict, target.runs[0])
            for old in others:
                self.replacements.add(
                    old, judge(old.record, known_as({SETTINGS: variant.settings}))
                )
            todo.append(target)
        strategies = {target.variant.strategy.name: target.variant.strategy for target in task}
        places = {(target.name, target.variant.key) for target in task}
        for entry in (entry for entries in stored.values() for entry in entries.values()):
            place = entry.name, entry.key
            if place not in places and place not in self.superseded:
                verdict = self._learnt.verdict(entry) if todo else Verdict()
                self.replacements.add_bystander(entry, verdict, strategies)
        redone = {(target.variant.key.variant, run.name) for target in todo for run in target.runs}
        skipped = [(variant, row) for variant, row in done if (variant, row.run) not in redone]
        self.summary.add(skipped, skipped=True)
        return tuple(todo)

    def _inspect(self, task: Task, asked: dict[Target, Entry | None]) -> dict[Run, Knowledge]:
        with_all_files = any(entry and ALL_FILES in entry.input_files for entry in asked.values())
        of_runs = {}
        for run in runs_of(task):
            of_runs[run], news = inspect(run, self.store, with_all_files)
            if self._committer:
                self._committer.learn(run.name, str(run.entity("sub")), news)
        return of_runs

    def _is_finished(self, target: Target, entry: Entry, verdict: Verdict) -> bool:
        if not (is_finished(entry, verdict) and self.store.is_whole(entry)):
            return False
        return entry.status == "excluded" or not target.variant.analysis.missing(target, entry)
