"""The rows of a model: whose they are, and their columns from the table and from the runs."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from gpufc.cohort.inference import formulas
from gpufc.cohort.means import defined_mean
from gpufc.cohort.permutations import numbered
from gpufc.commands.common import remarks
from gpufc.commands.common.cohorts import RUN_MEASURES, Cohort, read_columns
from gpufc.engine.derived import source_entry
from gpufc.errors import InputError, join_some
from gpufc.io.tables.participants import listed_people, lists_sessions
from gpufc.store.derivatives import Row
from gpufc.store.results.entries import Entry
from gpufc.store.results.sets import ResultSet, mean_of

_QUALITY = (*RUN_MEASURES, "tsnr", "coverage")


@dataclass
class Sample:
    """A row for each person, or for each of their sessions in turn."""

    subjects: list[str]
    columns: dict[str, np.ndarray]
    entries: list[list[Entry]] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    loadings: list[Row] = field(default_factory=list)  # of qc1, qc2 and so on

    @property
    def people(self) -> list[str]:
        return list(dict.fromkeys(self.subjects))

    @property
    def person(self) -> np.ndarray | None:
        """Whose each row is, if anyone has several."""
        return numbered(np.array(self.subjects)) if len(self.people) < len(self.subjects) else None

    def uneven_sessions(self) -> list[str]:
        """Warn, for a test of people's means, if those are of different sessions."""
        of_people = defaultdict(set)
        for subject, session in zip(self.subjects, self.columns["session"], strict=True):
            of_people[subject].add(session)
        [(_, usual), *_] = Counter(map(frozenset, of_people.values())).most_common()
        if usual == len(of_people):
            return []
        return [
            f"{len(of_people) - usual} people have other sessions than the rest, so a change over "
            "time can pass for a difference between people. Keep the session, or the time, in "
            "the formula."
        ]


def _with_table(
    table: object, rows: Sequence[tuple[str, str]], names: Sequence[str], optional: Sequence[str]
) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """Return some columns for subjects and sessions, and which of those have them all."""
    subjects, sessions = zip(*rows, strict=True)
    return read_columns(table, subjects, names, optional, sessions if any(sessions) else None)


def of_table(table: object, names: Sequence[str]) -> Sample:
    if not (rows := listed_people(str(table))):
        raise InputError(f"{table} lists no one. Add a row for each map.")
    columns, kept = _with_table(
        table, rows, [n for n in names if n != "session" or not rows[0][1]], ()
    )
    sessions = {"session": np.array([rows[k][1] for k in kept], object)}
    return Sample([rows[k][0] for k in kept], sessions | columns)


def of_results(
    result_set: ResultSet, table: object, names: Sequence[str], fd_column: str | None
) -> Sample:
    rows = {(subject, ""): result_set.people[subject] for subject in sorted(result_set.people)}
    is_long = bool(table) and lists_sessions(str(table))
    if is_long or "session" in names:
        rows = {
            (subject, entries[0].entities.get("ses", "")): entries
            for subject, _ in rows
            for entries in result_set.sessions(subject)
        }
    components = [name for name in names if formulas.QUALITY_COMPONENT.fullmatch(name)]
    asked = [*names, *_QUALITY * bool(components), *filter(None, [fd_column])]
    asked = [name for name in asked if name != "session" or not is_long]  # it stays a category
    optional = [name for name in (*_QUALITY, *components, "session") if name != fd_column]
    columns, kept = _with_table(table, keys := list(rows), asked, optional)
    sample = Sample([keys[k][0] for k in kept], columns, [rows[keys[k]] for k in kept])
    columns.setdefault("session", np.array([keys[k][1] for k in kept], object))
    if fd_column:
        columns["mean_fd"] = Cohort([], columns).numbers(fd_column)
    sample.warnings += remarks.averaging(result_set.label, sample.entries)
    for name in _QUALITY:
        if name in asked and name not in columns:
            columns[name] = _of_runs(result_set, sample.entries, name)
            if name in names and np.isnan(columns[name]).any():
                raise InputError(
                    f"Some runs have no {name}. Give it as a column of the table, or leave it out."
                )
    if components := [name for name in components if name not in columns]:
        _add_components(sample, components)
    return sample


def _of_runs(result_set: ResultSet, rows: list[list[Entry]], name: str) -> np.ndarray:
    store = result_set.store

    def measure(entries: list[Entry]) -> float:
        if name in RUN_MEASURES:
            return mean_of(entries, name)
        stored = (store.read(entry, name) for entry in entries if name in entry.arrays)
        return float(defined_mean(defined_mean(values) for values in stored))

    return np.array([measure([source_entry(store, entry) for entry in row]) for row in rows])


def _add_components(sample: Sample, names: list[str]) -> None:
    numbers = {name: int(name[2:]) for name in names}
    measures = {
        name: sample.columns[name] for name in _QUALITY if sample.columns[name].dtype != object
    }
    components, loadings = formulas.quality_components(measures, max(numbers.values()))
    sample.columns |= {name: components[:, number - 1] for name, number in numbers.items()}
    sample.loadings = [
        {"quality": measure} | {name: own[number - 1] for name, number in numbers.items()}
        for measure, own in loadings.items()
    ]
    if "mean_fd" not in loadings:
        sample.warnings.append(
            f"{join_some(names)} has no motion in it, only {join_some(loadings)}: some runs have "
            "no mean FD, or it does not vary. Give its column with --fd-column."
        )
