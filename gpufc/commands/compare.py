"""`gpufc compare`: rank the atlases and variants in OUT."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from scipy.spatial.distance import pdist

from gpufc.backend import Backend
from gpufc.backend.interface import MAX_R
from gpufc.cohort import contrasts, identity, motion
from gpufc.cohort.rows import CohortMatrix, shared_columns
from gpufc.commands.common import cohorts as cohort
from gpufc.commands.common.options import ComputeOptions, OneOrMany, StrPath, as_list
from gpufc.commands.report_runs import add_sections
from gpufc.engine.faults import writing_to
from gpufc.errors import InputError
from gpufc.report.comparison import VariantScores, comparison
from gpufc.store.derivatives import write_table
from gpufc.store.results.result_store import Entry
from gpufc.store.results.sets import ResultSet, choose_sets, mean_of, open_store, result_sets
from gpufc.store.scratch import FrameAllocator

_MEASURES = (
    *("qcfc_median", "qcfc_share", "distance_dependence", "dof_lost", "id_accuracy", "idiff"),
    *("tfc_fd", "qcfc_share_fdr", "distinctiveness", "i2c2", "variance_explained", "seconds"),
)
_TESTED = ("within", "between", "typicality", "seconds")  # all but the last as Fisher z
_DRAWN_EDGES, _DRAWN_PEOPLE = 20_000, 200


def compare(
    out: StrPath,
    *,
    atlas: OneOrMany | None = None,
    variant: OneOrMany | None = None,
    task: OneOrMany | None = None,
    kind: str = "fisherz",
    participants: StrPath | None = None,
    covariate: OneOrMany | None = None,
    fd_column: str | None = None,
    device: str = "auto",
    memory: str | int | None = None,
) -> pd.DataFrame:
    """Compare the atlases and variants in `out`, as ``gpufc compare`` does.

    Each argument is the option of the same name. Returns the table of group/compare.tsv.
    """
    allocate, store = (
        cohort.allocator(ComputeOptions.parse(device, None, memory, None)),
        open_store(out),
    )
    sets = choose_sets(store, "series", as_list(atlas), as_list(variant), as_list(task))
    people = cohort.gather_cohort(sets, participants, [*as_list(covariate), *as_list(fd_column)])
    paired = [s for s in people.subjects if all(len(one.sessions(s)) > 1 for one in sets)]
    covariates = cohort.coded(
        (people.columns[name] for name in as_list(covariate)), len(people.subjects)
    )
    judge = _Judge(
        cohort.local_backend(device), allocate, kind, people, paired, fd_column, covariates
    )
    with writing_to("the scratch folder (TMPDIR)"):
        scored = [judge.score(one) for one in sets]
    anova, pairs = _tests(sets, scored)
    if not (atlas or variant):
        scored += _empty(result_sets(store, as_list(task)))
    scored.sort(key=lambda one: np.nan_to_num(one.row["qcfc_median"], nan=2))
    rows = [one.row for one in scored]
    with writing_to(store.out):
        for name, content in {
            "": rows,
            "_anova": anova,
            "_pairs": pairs,
            "_people": _people(scored),
        }.items():
            write_table(store.out / "group" / f"compare{name}.tsv", content)
    add_sections(store, comparison(scored, anova, pairs))
    return pd.DataFrame(rows)


def _blank(one: ResultSet, people: int) -> VariantScores:
    row = {"atlas": one.atlas, "variant": one.variant} | dict.fromkeys(_MEASURES, np.nan)
    counts = {
        "people": people,
        "runs_excluded": one.statuses["excluded"],
        "runs_failed": one.statuses["failed"],
    }
    return VariantScores(one.label, row | counts | {"notes": ""})


def _empty(sets: Sequence[ResultSet]) -> Iterator[VariantScores]:
    for one in sets:
        if one.command == "run" and one.atlas and not one.entries:
            (scored := _blank(one, 0)).row["notes"] = "No run finished."
            yield scored


@contextmanager
def _where_supported(scored: VariantScores, what: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        scored.row["notes"] = f"{scored.row['notes']} No {what}: {error}".strip()


@dataclass(frozen=True)
class _Judge:
    backend: Backend
    allocate: FrameAllocator
    kind: str
    people: cohort.Cohort
    paired: list[str]  # those with two sessions
    fd_column: str | None
    covariates: np.ndarray

    def score(self, one: ResultSet) -> VariantScores:
        scored = _blank(one, len(self.people.subjects))
        entries = [entry for subject in self.people.subjects for entry in one.people[subject]]
        scored.row["dof_lost"] = mean_of(entries, "frames") - mean_of(entries, "dof")
        scored.row["seconds"] = mean_of(entries, "seconds")
        scored.people["seconds"] = {
            s: mean_of(one.people[s], "seconds") for s in self.people.subjects
        }
        if one.has("variance_explained"):
            shares = np.ma.masked_invalid(
                [one.store.read(e, "variance_explained") for e in entries]
            )
            scored.row["variance_explained"] = float(shares.mean())
        self._motion(one, scored)
        self._identity(one, scored)
        return scored

    def _rows(self, one: ResultSet, *groups: list[list[Entry]]) -> list[CohortMatrix]:
        shape = len(groups[0]), one.check(self.kind)
        sources = [
            cohort.stack(self.allocate, shape, (one.edges(e, self.kind) for e in group))
            for group in groups
        ]
        columns = shared_columns(*sources)
        return [CohortMatrix(self.backend, source, columns) for source in sources]

    def _motion(self, one: ResultSet, scored: VariantScores) -> None:
        groups = [one.people[subject] for subject in self.people.subjects]
        [rows] = self._rows(one, groups)
        fd = self.people.motion(one, self.fd_column)
        typical = motion.typicality(rows) if rows.shape[1] > 1 else np.full(len(fd), np.nan)
        for name, values in (("mean_fd", fd), ("typicality", typical)):
            scored.people[name] = dict(zip(self.people.subjects, values, strict=True))
        with _where_supported(scored, "QC-FC or typicality against motion"):
            lengths = pdist(one.typical("centroids_mm"))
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

    def _identity(self, one: ResultSet, scored: VariantScores) -> None:
        sessions = [one.sessions(subject) for subject in self.paired]
        a, b = self._rows(one, [own[0] for own in sessions], [own[1] for own in sessions])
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


def _people(scored: Sequence[VariantScores]) -> list[dict[str, Any]]:
    return [
        {"subject": subject, "atlas": one.row["atlas"], "variant": one.row["variant"]}
        | {name: values.get(subject) for name, values in one.people.items()}
        for one in scored
        for subject in one.people.get("seconds", ())
    ]


def _design(sets: Sequence[ResultSet]) -> tuple[list[str], np.ndarray]:
    """Return the factors, and each cell's set. Unless fully crossed, they count as one."""
    cells = [
        (s.atlas, s.info["Strategy"]["name"], s.info.get("Aggregate"), s.info.get("Level"))
        for s in sets
    ]
    levels = [list(dict.fromkeys(values)) for values in zip(*cells, strict=True)]
    if len(set(cells)) != len(cells) or set(crossed := list(product(*levels))) != set(cells):
        return ["variant"], np.arange(len(sets))
    factors = zip(("atlas", "strategy", "aggregate", "level"), map(len, levels), strict=True)
    sizes = {name: size for name, size in factors if size > 1}
    return list(sizes), np.reshape([cells.index(cell) for cell in crossed], list(sizes.values()))


def _tests(
    sets: Sequence[ResultSet], scored: Sequence[VariantScores]
) -> tuple[list[Any], list[Any]]:
    (factors, cells), anova, pairs = _design(sets), [], []
    for name in (name for name in _TESTED if all(name in one.people for one in scored)):
        values = np.transpose([list(one.people[name].values()) for one in scored])
        if min(values.shape) > 1:
            values = values if name == "seconds" else np.arctanh(values.clip(-MAX_R, MAX_R))
            labels = [one.label for one in scored]
            anova += [
                {"measure": name} | row
                for row in contrasts.repeated_anova(values[:, cells], factors)
            ]
            pairs += [{"measure": name} | row for row in contrasts.paired_tests(values, labels)]
    return anova, pairs
