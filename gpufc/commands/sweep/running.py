"""The steps of a sweep that go to workers: reading scans, finding who is kept, and scoring."""

import logging
import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial

from gpufc.backend import machine
from gpufc.commands.sweep.cohort import Pipeline, SweepCohort
from gpufc.commands.sweep.edges import CHANGED_MEANWHILE, StoredRun
from gpufc.commands.sweep.scoring import SweepTask, SweepWorker
from gpufc.engine import company
from gpufc.engine.commits import Committer, create_out
from gpufc.engine.compute.resources import ComputeOptions, TaskResources
from gpufc.engine.compute.scheduling import WorkerDied, execute
from gpufc.engine.faults import writing_to
from gpufc.engine.gathering import GatheredMeans, MeansGatherer
from gpufc.engine.naming import AtlasChanges, follow_renamed_scans
from gpufc.errors import GpufcError, InputError, join_some
from gpufc.grouping import grouped
from gpufc.io.runs import Run
from gpufc.scan.denoising.fitting import selection_settings
from gpufc.scan.denoising.strategy import Strategy
from gpufc.store.results.currency import SETTINGS, judge, known_as
from gpufc.store.results.entries import EntryKey
from gpufc.store.results.result_store import ResultStore
from gpufc.store.results.stored_means import AtlasChoice
from gpufc.store.results.sweep_scores import PipelineScores, read_scores

_MOST_PIPELINES_A_TASK = 24
_PAIRS_FOR_PROCESSES = 2500  # of run and pipeline; fewer are done before a cluster would start
_RUNS_A_TASK = 32
_FLOP_A_PAIR = 10**8  # with 300 frames and 400 parcels
log = logging.getLogger("gpufc")


def start(chosen: Sequence[tuple[AtlasChoice, list[Run]]], committer: Committer) -> None:
    """Claim the atlases' names, and let OUT learn what each stands for now."""
    store, claims, changes = committer.store, [], AtlasChanges(committer.store)
    for choice, runs in chosen:
        subjects = sorted({str(run.entity("sub")) for run in runs})
        what = f"a sweep of {choice.name}"
        claims.append(company.Claim(what, choice.digest, subjects, choice.name, choice.origin))
        for run in runs:
            key = EntryKey("run", choice.name, "")
            changes.add(key, choice.origin, store.entries(run.name).values())
    company.join(store.out, claims)
    with writing_to(store.out):
        create_out(store)
    changes.record(committer)


def gather_means(
    gatherer: MeansGatherer,
    chosen: Sequence[tuple[AtlasChoice, list[Run]]],
    compute: ComputeOptions,
    dry_run: bool,
) -> dict[Run, GatheredMeans]:
    """Return the state of each run; in a dry run, of those that need no read."""
    atlases = defaultdict(list)
    for choice, runs in chosen:
        for run in runs:
            atlases[run].append(choice)
    known = {run: gatherer.known(run, choices, not dry_run) for run, choices in atlases.items()}
    states = {run: state for run, state in known.items() if state}
    unread = {run: choices for run, choices in atlases.items() if run not in states}
    log.info("%d scan(s) to read; OUT has the means of %d.", len(unread), len(states))
    if not dry_run:
        states |= gatherer.read(unread, compute)
        follow_renamed_scans(gatherer.committer, {run.name for run in atlases})
    if faults := [state.fault for state in states.values() if state.fault]:
        log.warning("%d run(s) failed: %s", len(faults), join_some(faults, 3))
    return states


def _keeping(
    store: ResultStore, strategies: Sequence[Strategy], cohort: SweepCohort, _: TaskResources
) -> set[tuple[str, str]]:
    kept = set()
    for stored in (StoredRun(run, cohort, store) for run in cohort.runs):
        subject = str(stored.run.entity("sub"))
        kept |= {(subject, strategy.name) for strategy in strategies if stored.fit(strategy)[1]}
    return kept


def kept_by_all(
    cohorts: Sequence[SweepCohort],
    strategies: Sequence[Strategy],
    store: ResultStore,
    compute: ComputeOptions,
) -> set[str]:
    """Return the people whom every pipeline keeps, but for those that exclude most people."""
    tasks = [
        replace(cohort, runs=cohort.runs[top : top + _RUNS_A_TASK])
        for cohort in cohorts
        for top in range(0, len(cohort.runs), _RUNS_A_TASK)
    ]
    kept = defaultdict[tuple[str, str], set[str]](set)
    with execute(partial(_keeping, store, strategies), tasks, compute) as outcomes:
        for cohort, pairs in outcomes:
            if isinstance(pairs, WorkerDied):
                raise GpufcError(f"Some runs could not be looked at. {pairs.reason}")
            for subject, name in pairs:
                kept[cohort.atlas.name, name].add(subject)
    everyone = set(cohorts[0].columns.subjects)
    common = everyone.intersection(*(s for s in kept.values() if 2 * len(s) >= len(everyone)))
    if not common:
        raise InputError("No one is kept by every pipeline. Leave out --common-people.")
    if others := sorted(everyone - common):
        log.warning(
            "Left out %d people whom not every pipeline keeps: %s.",
            len(others),
            join_some(others, 20),
        )
    return common


def stored_scores(
    cohorts: Mapping[str, SweepCohort], pipelines: Sequence[Pipeline], store: ResultStore
) -> dict[Pipeline, PipelineScores]:
    current = {}
    for pipeline in pipelines:
        now = known_as({SETTINGS: cohorts[pipeline.atlas].basis(pipeline)})
        scores = read_scores(pipeline.folder(store))
        if scores and scores.is_whole and not judge({SETTINGS: scores.basis}, now).is_stale:
            current[pipeline] = scores
    return current


def score_pipelines(
    cohorts: Mapping[str, SweepCohort],
    pipelines: Sequence[Pipeline],
    committer: Committer,
    compute: ComputeOptions,
) -> dict[Pipeline, PipelineScores]:
    """Score and store some pipelines. Those that share the most steps go to one task."""

    def steps(pipeline: Pipeline) -> str:
        strategy = pipeline.strategy
        front = replace(strategy, name="", regressors=())
        return repr((selection_settings(strategy), front, strategy.name))

    slots = compute.workers or machine.cores()
    size = min(math.ceil(len(pipelines) / (2 * slots)), _MOST_PIPELINES_A_TASK)
    tasks: list[SweepTask] = [
        (cohorts[alike[0].atlas], tuple(alike[top : top + size]))
        for alike in grouped(sorted(pipelines, key=steps), lambda pipeline: pipeline.atlas)
        for top in range(0, len(alike), size)
    ]
    pairs = sum(len(cohorts[pipeline.atlas].runs) for pipeline in pipelines)
    worker = SweepWorker(committer, compute.memory_bytes is not None)
    compute = replace(
        compute,
        demand="float32",
        wants_processes=pairs >= _PAIRS_FOR_PROCESSES,
        gpu_flop=pairs * _FLOP_A_PAIR,
    )
    with execute(worker, tasks, compute) as outcomes:
        found = [outcome for _, outcome in outcomes]
    scored: dict[Pipeline, PipelineScores] = {}
    for outcome in found:
        if isinstance(outcome, WorkerDied):
            raise GpufcError(
                f"Some pipelines could not be scored; the others are kept. {outcome.reason}"
            )
        scored |= outcome
    if any(CHANGED_MEANWHILE in note for scores in scored.values() for note in scores.notes):
        log.warning("Some runs are not in the scores. %s", CHANGED_MEANWHILE)
    return scored
