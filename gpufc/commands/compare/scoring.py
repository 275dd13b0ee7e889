"""Scoring each atlas and variant, and testing their differences."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.spatial.distance import pdist

from gpufc.backend.interface import MAX_R
from gpufc.cohort import motion
from gpufc.cohort.inference import contrasts
from gpufc.cohort.inference.linear import fdr
from gpufc.cohort.rows import RowSource, filled_matrices, find_gaps
from gpufc.cohort.scores import SCORES, Scores
from gpufc.commands.common import cohorts, remarks
from gpufc.engine.compute.resources import TaskResources
from gpufc.report.comparison import VariantScores
from gpufc.store.derivatives import Row, columns_bytes
from gpufc.store.results.entries import Entry
from gpufc.store.results.sets import ResultSet, mean_of
from gpufc.store.scratch import FrameAllocator

_TESTED = ("within", "between", "typicality")  # as Fisher z
_FACTORS = ("atlas", "strategy", "aggregate", "level")
_FILLING = "QC-FC is of those who have each edge; in the other scores, a gap takes the edge's mean."
_DRAWN_EDGES, _DRAWN_PEOPLE = 20_000, 200


def _blank(result_set: ResultSet, people: int) -> VariantScores:
    row = {"atlas": result_set.atlas, "variant": result_set.variant} | dict.fromkeys(SCORES, np.nan)
    counts = {
        "people": people,
        "runs_excluded": result_set.statuses["excluded"],
        "runs_failed": result_set.statuses["failed"],
    }
    return VariantScores(result_set.label, row | counts | {"notes": ""})


def unscored(sets: Sequence[ResultSet]) -> Iterator[VariantScores]:
    for result_set in sets:
        if result_set.command == "run" and result_set.atlas and not result_set.entries:
            (scored := _blank(result_set, 0)).row["notes"] = "No run finished."
            yield scored


@dataclass(frozen=True)
class VariantScorer:
    allocate: FrameAllocator
    kind: str
    people: cohorts.Cohort
    paired: list[str]  # those with two sessions
    fd_column: str | None
    covariates: np.ndarray

    def score(self, result_set: ResultSet, share: TaskResources) -> VariantScores:
        scored = _blank(result_set, len(self.people.subjects))
        entries = [
            entry for subject in self.people.subjects for entry in result_set.people[subject]
        ]
        scored.row["dof_lost"] = mean_of(entries, "frames") - mean_of(entries, "dof")
        scored.row["seconds"] = mean_of(entries, "seconds")
        scored.people["seconds"] = {
            s: mean_of(result_set.people[s], "seconds") for s in self.people.subjects
        }
        if result_set.has("variance_explained"):
            shares = np.ma.masked_invalid(
                [result_set.store.read(e, "variance_explained") for e in entries]
            )
            scored.row["variance_explained"] = float(shares.mean())
        scores, subjects = Scores(scored.row), self.people.subjects
        of_people = [result_set.people[subject] for subject in subjects]
        gaps = find_gaps(source := self._edges(result_set, of_people))
        [rows] = filled_matrices(share.backend, source, gaps=[gaps])
        scored.remarks = remarks.missing_edges(result_set, subjects, gaps, _FILLING)
        fd = self.people.motion(result_set, self.fd_column)
        lengths = pdist(result_set.typical("centroids_mm"))
        scores.add_motion(rows, fd, self.covariates, lengths)
        scores.add_signal(rows, result_set.parcels.networks, self.kind)
        del rows, source
        sessions = [result_set.sessions(subject) for subject in self.paired]
        sources = (self._edges(result_set, [own[n] for own in sessions]) for n in (0, 1))
        a, b = filled_matrices(share.backend, *sources)
        scores.add_identity(a, b, self.allocate, _DRAWN_PEOPLE)
        for people, measures in (subjects, scores.of_people), (self.paired, scores.of_paired):
            for name, values in measures.items():
                scored.people[name] = dict(zip(people, values, strict=True))
        if scores.qcfc is not None:
            scored.edge_tables["qcfc"] = partial(_qcfc_table, result_set, scores, lengths)
            defined = np.flatnonzero(np.isfinite(scores.qcfc))
            drawn = np.random.default_rng(0).permutation(defined)[:_DRAWN_EDGES]
            scored.qcfc, scored.lengths = scores.qcfc[drawn], lengths[drawn]
        if scores.icc is not None:
            scored.edge_tables["icc"] = partial(
                _edge_table, result_set, lengths, scores.icc._asdict()
            )
        scored.row["notes"], scored.fingerprint = " ".join(scores.notes), scores.fingerprint
        return scored

    def _edges(self, result_set: ResultSet, rows: list[list[Entry]]) -> RowSource:
        shape = len(rows), result_set.check(self.kind)
        edges = (result_set.edges(entries, self.kind) for entries in rows)
        return cohorts.stack_rows(self.allocate, shape, edges)


def _qcfc_table(result_set: ResultSet, scores: Scores, lengths: np.ndarray) -> bytes:
    r, df, people = map(np.asarray, (scores.qcfc, scores.qcfc_df, scores.qcfc_people))
    p = motion.p_values(r, df)
    return _edge_table(result_set, lengths, {"r": r, "p": p, "q": fdr(p), "n": people})


def _edge_table(
    result_set: ResultSet, lengths: np.ndarray, columns: dict[str, np.ndarray]
) -> bytes:
    names = np.array(result_set.parcels.names)
    first, second = names[np.array(np.triu_indices(len(names), 1))]
    return columns_bytes({"node_a": first, "node_b": second, "distance_mm": lengths} | columns)


def people_rows(scored: Sequence[VariantScores]) -> list[Row]:
    return [
        {"subject": subject, "atlas": variant.row["atlas"], "variant": variant.row["variant"]}
        | {name: values.get(subject) for name, values in variant.people.items()}
        for variant in scored
        for subject in variant.people.get("seconds", ())
    ]


def tests_between(
    sets: Sequence[ResultSet], scored: Sequence[VariantScores]
) -> tuple[list[Row], list[Row]]:
    """Return the rows of the ANOVA, and of the paired tests."""
    conditions = [
        (each.atlas, each.info["Strategy"]["name"], *map(each.info.get, ("Aggregate", "Level")))
        for each in sets
    ]
    factors, cells = contrasts.crossed_factors(_FACTORS, conditions)
    labels, anova, pairs = [variant.label for variant in scored], [], []
    for name in _TESTED:
        if not all(name in variant.people for variant in scored):
            continue
        values = np.transpose([list(variant.people[name].values()) for variant in scored])
        if min(values.shape) > 1:
            values = np.arctanh(values.clip(-MAX_R, MAX_R))
            effects = contrasts.repeated_anova(values[:, cells], factors)
            anova += [{"measure": name} | row for row in effects]
            pairs += [{"measure": name} | row for row in contrasts.paired_tests(values, labels)]
    return anova, pairs
