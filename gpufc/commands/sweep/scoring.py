"""What a worker does with some pipelines: their edges, their scores, and storing those."""

import time
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import groupby
from statistics import fmean

import numpy as np

from gpufc.cohort import ranking
from gpufc.cohort.inference import formulas
from gpufc.cohort.inference.linear import linear_test
from gpufc.cohort.inference.notation import Formula
from gpufc.cohort.inference.terms import tested_term
from gpufc.cohort.rows import ArraySource, CohortMatrix, GroupMeans, RowSource, filled_matrices
from gpufc.cohort.scores import Scores
from gpufc.commands.common.cohorts import RUN_MEASURES, stack_rows
from gpufc.commands.sweep.cohort import Finding, Pipeline, SweepCohort
from gpufc.commands.sweep.edges import CHANGED_MEANWHILE, CohortMeans, PipelineEdges
from gpufc.engine.commits import Committer
from gpufc.engine.compute.resources import TaskResources
from gpufc.engine.faults import writing_to
from gpufc.errors import InputError
from gpufc.store.results.entries import ScanOutcome
from gpufc.store.results.sweep_scores import PipelineScores
from gpufc.store.scratch import FrameAllocator

SweepTask = tuple[SweepCohort, tuple[Pipeline, ...]]
# Unless --memory offers more. A larger group of pipelines would share little more.
_USUAL_EDGE_BYTES, _USUAL_MEANS_BYTES = 8 * 10**8, 2 * 10**8
_TILE_BYTES = 2**26  # for identification, which every worker does at once
_MOST_NOTES = 3
_ALPHA = 0.05


@dataclass(frozen=True)
class SweepWorker:
    committer: Committer
    is_memory_given: bool

    def __call__(self, task: SweepTask, share: TaskResources) -> dict[Pipeline, PipelineScores]:
        (cohort, pipelines), scored = task, {}
        edge_bytes, means_bytes = share.buffer_bytes, share.memory_bytes // 5
        if not self.is_memory_given:
            edge_bytes = min(edge_bytes, _USUAL_EDGE_BYTES)
            means_bytes = min(means_bytes, _USUAL_MEANS_BYTES)
        means = CohortMeans(cohort, self.committer.store, share.backend, means_bytes)
        shape, allocate = (len(cohort.runs), len(means.lengths_mm)), FrameAllocator(edge_bytes)
        step = max(edge_bytes // max(4 * shape[0] * shape[1], 1) - 1, 1)
        for first in range(0, len(pipelines), step):
            started = time.perf_counter()
            with writing_to("the scratch folder (TMPDIR)"):
                group = [
                    PipelineEdges(p, allocate(*shape)) for p in pipelines[first : first + step]
                ]
                means.fill(group)
                seconds = (time.perf_counter() - started) / len(group) / shape[0]
                while group:
                    pipeline = group[-1].pipeline
                    scored[pipeline] = self._score(group.pop(), means, allocate, seconds)
        return scored

    def _score(
        self, edges: PipelineEdges, means: CohortMeans, allocate: FrameAllocator, seconds: float
    ) -> PipelineScores:
        scores = _Scorer(edges, means, allocate).scored()
        scores.row["seconds"] = seconds
        # Scores that lack a run by chance are not what their basis stands for.
        if not any(CHANGED_MEANWHILE in record.reason for record in edges.records):
            self.committer.keep_scores(edges.pipeline.folder(self.committer.store), scores)
        return scores


def _mean(records: Sequence[ScanOutcome], measure: str) -> float:
    return fmean(getattr(record, measure) for record in records)


def _ranges(labels: Sequence[object]) -> list[range]:
    """Return the rows of each stretch of equal labels."""
    stretches = (list(rows) for _, rows in groupby(range(len(labels)), labels.__getitem__))
    return [range(rows[0], rows[-1] + 1) for rows in stretches]


class _Scorer:
    def __init__(self, edges: PipelineEdges, means: CohortMeans, allocate: FrameAllocator) -> None:
        self.edges, self.means, self.allocate, self.cohort = edges, means, allocate, means.cohort
        self.scores, self.resampled = Scores(), dict[str, np.ndarray]()
        self.entities = [records[0].entities for records in edges.results]
        ranges = _ranges([entities["sub"] for entities in self.entities])
        self.rows_of = {self.entities[rows[0]]["sub"]: rows for rows in ranges}
        self.subjects = list(self.rows_of)
        everyone = self.cohort.columns.subjects
        self.weights = dict(zip(everyone, ranking.resampling_weights(len(everyone)).T, strict=True))

    def scored(self) -> PipelineScores:
        records, scores = self.edges.records, self.scores
        finished = [record for record in records if record.status == "ok"]
        if finished:
            scores.values["dof_lost"] = _mean(finished, "frames") - _mean(finished, "dof")
            self._score_people()
            self._score_sessions()
        statuses = Counter(record.status for record in records)
        row = scores.values | {
            "people": len(self.subjects),
            "runs_excluded": statuses["excluded"],
            "runs_failed": statuses["failed"],
            "runs_without_dof": sum(record.dof == 0 for record in finished),
            "runs": len(finished),
        }
        notes = Counter(note for record in finished for note in record.notes)
        said = [f"{count} run(s): {note}" for note, count in notes.most_common(_MOST_NOTES)]
        if failed := [record.reason for record in records if record.status == "failed"]:
            failed.sort(key=lambda reason: CHANGED_MEANWHILE not in reason)
            said.insert(0, f"{len(failed)} run(s) failed, as: {failed[0]}")
        resampled = {name: values.tolist() for name, values in self.resampled.items()}
        basis = self.cohort.basis(self.edges.pipeline)
        said += scores.notes
        return PipelineScores(
            basis, dict(row), resampled, self.subjects, said, self.cohort.atlas.origin
        )

    def _weights(self, subjects: Sequence[str]) -> np.ndarray:
        return np.column_stack([self.weights[subject] for subject in subjects])

    def _measure(self, subjects: Sequence[str], name: str) -> np.ndarray:
        results = self.edges.results
        of_people = ([r for row in self.rows_of[s] for r in results[row]] for s in subjects)
        return np.array([_mean(records, name) for records in of_people])

    def _matrices(self, *sources: RowSource) -> list[CohortMatrix]:
        return filled_matrices(self.means.backend, *sources)

    def _score_people(self) -> None:
        cohort, scores, subjects = self.cohort, self.scores, self.subjects
        source: RowSource = GroupMeans(self.edges.rows, list(self.rows_of.values()))
        if len(subjects) < len(self.entities):  # averaged once, for the several passes
            rows = (row for block in source.blocks(2**20) for row in block)
            source = stack_rows(self.allocate, source.shape, rows)
        [matrix], columns = self._matrices(source), cohort.columns.of(subjects)
        fd = columns[cohort.fd_column] if cohort.fd_column else self._measure(subjects, "mean_fd")
        covariates = formulas.dummy_coded(map(columns.__getitem__, cohort.covariates), len(fd))
        if matrix.gaps:
            scores.notes.append("Some people lack edges; `compare` names them.")
        scores.add_motion(matrix, fd, covariates, self.means.lengths_mm)
        scores.add_signal(matrix, self.means.networks, self.edges.pipeline.kind)
        weights = self._weights(subjects)
        if scores.qcfc is not None:
            self.resampled["qcfc_median"] = ranking.resampled_qcfc(weights, matrix, fd, covariates)
        if "modularity" in scores.of_people:
            each = scores.of_people["modularity"]
            self.resampled["modularity"] = ranking.resampled_mean(weights, each)
        if cohort.finding:
            with scores.where_supported("finding"):
                self._test(cohort.finding, source)

    def _test(self, finding: Finding, source: RowSource) -> None:
        known = set(finding.columns.subjects)
        places = [place for place, subject in enumerate(self.subjects) if subject in known]
        subjects = [self.subjects[place] for place in places]
        columns = {name: self._measure(subjects, name) for name in RUN_MEASURES}
        columns |= finding.columns.of(subjects)
        design = tested_term(Formula(finding.formula), columns, len(places), finding.test).design
        [matrix] = self._matrices(source := GroupMeans(source, [range(p, p + 1) for p in places]))
        if not matrix.shape[1]:
            raise InputError("No edge is defined for most people.")
        backend = matrix.backend
        edges = linear_test(
            matrix if matrix.columns.all() else CohortMatrix.with_gaps(backend, source), design
        )
        parts = [block.mean(axis=1) for _, block in matrix.blocks(np.float64)]
        mean_edge = ArraySource(backend.download(backend.xp.concatenate(parts))[:, None])
        overall = linear_test(self._matrices(mean_edge)[0], design)
        self.scores.values |= {
            "finding_edges": int((edges.q < _ALPHA).sum()),
            "finding_r": float(overall.r[0]),
            "finding_p": float(overall.p[0]),
            "finding_df": overall.df[1],
        }

    def _score_sessions(self) -> None:
        sessions: dict[str, list[range]] = {}
        for rows in _ranges([(entities["sub"], entities.get("ses")) for entities in self.entities]):
            sessions.setdefault(self.entities[rows[0]]["sub"], []).append(rows)
        paired = {subject: ranges for subject, ranges in sessions.items() if len(ranges) > 1}
        sources = (GroupMeans(self.edges.rows, [r[n] for r in paired.values()]) for n in (0, 1))
        a, b = self._matrices(*sources)
        self.scores.add_identity(a, b, self.allocate, 0, _TILE_BYTES)
        if found := self.scores.fingerprint:
            each = 100 * (found.within - found.between)
            self.resampled["idiff"] = ranking.resampled_mean(self._weights(list(paired)), each)
