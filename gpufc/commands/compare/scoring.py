"""Scoring each atlas and variant, and testing their differences."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np
from scipy.spatial.distance import pdist

from gpufc.backend import Backend
from gpufc.backend.interface import MAX_R
from gpufc.cohort import contrasts, identity, motion
from gpufc.cohort.rows import CohortMatrix, shared_columns
from gpufc.commands.common import cohorts
from gpufc.errors import InputError
from gpufc.report.comparison import VariantScores
from gpufc.store.derivatives import Row
from gpufc.store.results.entries import Entry
from gpufc.store.results.sets import ResultSet, mean_of
from gpufc.store.scratch import FrameAllocator

_MEASURES = (
    *("qcfc_median", "qcfc_share", "distance_dependence", "dof_lost", "id_accuracy", "idiff"),
    *("tfc_fd", "qcfc_share_fdr", "distinctiveness", "i2c2", "variance_explained", "seconds"),
)
_TESTED = ("within", "between", "typicality", "seconds")  # all but the last as Fisher z
_FACTORS = ("atlas", "strategy", "aggregate", "level")
_DRAWN_EDGES, _DRAWN_PEOPLE = 20_000, 200


def _blank(result_set: ResultSet, people: int) -> VariantScores:
    row = {"atlas": result_set.atlas, "variant": result_set.variant} | dict.fromkeys(
        _MEASURES, np.nan
    )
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


@contextmanager
def _where_supported(scored: VariantScores, what: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        scored.row["notes"] = f"{scored.row['notes']} No {what}: {error}".strip()


@dataclass(frozen=True)
class VariantScorer:
    backend: Backend
    allocate: FrameAllocator
    kind: str
    people: cohorts.Cohort
    paired: list[str]  # those with two sessions
    fd_column: str | None
    covariates: np.ndarray

    def score(self, result_set: ResultSet) -> VariantScores:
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
        self._motion(result_set, scored)
        self._identity(result_set, scored)
        return scored

    def _rows(self, result_set: ResultSet, *groups: list[list[Entry]]) -> list[CohortMatrix]:
        shape = len(groups[0]), result_set.check(self.kind)
        sources = [
            cohorts.stack_rows(
                self.allocate, shape, (result_set.edges(e, self.kind) for e in group)
            )
            for group in groups
        ]
        columns = shared_columns(*sources)
        return [CohortMatrix(self.backend, source, columns) for source in sources]

    def _motion(self, result_set: ResultSet, scored: VariantScores) -> None:
        groups = [result_set.people[subject] for subject in self.people.subjects]
        [rows] = self._rows(result_set, groups)
        fd = self.people.motion(result_set, self.fd_column)
        typical = motion.typicality(rows) if rows.shape[1] > 1 else np.full(len(fd), np.nan)
        for name, values in (("mean_fd", fd), ("typicality", typical)):
            scored.people[name] = dict(zip(self.people.subjects, values, strict=True))
        with _where_supported(scored, "QC-FC or typicality against motion"):
            lengths = pdist(result_set.typical("centroids_mm"))
            found = motion.qcfc(rows, fd, self.covariates, lengths)
            scored.row |= {
                f"qcfc_{name}": getattr(found, name) for name in ("median", "share", "share_fdr")
            }
            scored.row |= {
                "distance_dependence": found.distance_dependence,
                "tfc_fd": motion.spearman(typical, fd),
            }
            drawn = np.random.default_rng(0).permutation(np.flatnonzero(np.isfinite(found.r)))[
                :_DRAWN_EDGES
            ]
            scored.qcfc, scored.lengths = found.r[drawn], lengths[drawn]
            with _where_supported(scored, "distance dependence"):
                if np.isfinite(lengths).sum() < 3:
                    raise InputError(
                        "The parcels have no places. Give `run` the atlas or the surfaces."
                    )

    def _identity(self, result_set: ResultSet, scored: VariantScores) -> None:
        sessions = [result_set.sessions(subject) for subject in self.paired]
        a, b = self._rows(
            result_set,
            [of_person[0] for of_person in sessions],
            [of_person[1] for of_person in sessions],
        )
        with _where_supported(scored, "identification or I2C2"):
            scored.fingerprint = found = identity.fingerprint(a, b, self.allocate, _DRAWN_PEOPLE)
            scored.row |= {
                "id_accuracy": found.accuracy,
                "idiff": found.idiff,
                "i2c2": identity.i2c2(a, b),
            }
            scored.row["distinctiveness"] = float(found.distinctiveness.mean())
            for name in ("within", "between", "distinctiveness"):
                scored.people[name] = dict(zip(self.paired, getattr(found, name), strict=True))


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
            values = values if name == "seconds" else np.arctanh(values.clip(-MAX_R, MAX_R))
            effects = contrasts.repeated_anova(values[:, cells], factors)
            anova += [{"measure": name} | row for row in effects]
            pairs += [{"measure": name} | row for row in contrasts.paired_tests(values, labels)]
    return anova, pairs
