"""The rows of a model: whose they are, and their columns from the table and from the runs."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from gpufc.cohort.inference import formulas
from gpufc.cohort.means import defined_mean
from gpufc.cohort.permutations import numbered
from gpufc.commands.common import remarks
from gpufc.engine.derived import source_entry
from gpufc.errors import InputError, join_some
from gpufc.io.tables.participants import complete, listed_people, lists_sessions, read_participants
from gpufc.store.derivatives import Row
from gpufc.store.results.entries import Entry
from gpufc.store.results.sets import ResultSet, mean_of

_OF_RUNS_TABLE = ("mean_fd", "frames_kept", "dof")
_QUALITY = (*_OF_RUNS_TABLE, "tsnr", "coverage")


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


def _with_table(
    table: object, rows: Sequence[tuple[str, str]], names: Sequence[str], optional: Sequence[str]
) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """Return some columns for subjects and sessions, and which of those have them all."""
    if table is None:
        if needed := [name for name in names if name not in optional]:
            raise InputError(
                f"'{needed[0]}' is a column of a table. Give that with --participants."
            )
        return {}, np.arange(len(rows))
    subjects, sessions = zip(*rows, strict=True)
    people = read_participants(str(table), subjects, sessions if any(sessions) else None)
    wanted = [n for n in dict.fromkeys(names) if n not in optional or people.table.find(n)]
    columns, kept = complete(people, wanted)
    if not kept.any():
        raise InputError(
            f"No one with results has all of {join_some(names)} in {table}. Fill them in."
        )
    return columns, np.flatnonzero(kept)


def of_table(table: object, names: Sequence[str]) -> Sample:
    rows = listed_people(str(table))
    columns, kept = _with_table(table, rows, names, ["session"])
    sessions = {"session": np.array([rows[k][1] for k in kept], object)}
    return Sample([rows[k][0] for k in kept], sessions | columns)


def of_results(
    result_set: ResultSet, table: object, names: Sequence[str], fd_column: str | None
) -> Sample:
    rows = {(subject, ""): result_set.people[subject] for subject in sorted(result_set.people)}
    if "session" in names or (table and lists_sessions(str(table))):
        rows = {
            (subject, entries[0].entities.get("ses", "")): entries
            for subject, _ in rows
            for entries in result_set.sessions(subject)
        }
    components = [name for name in names if formulas.QUALITY_COMPONENT.fullmatch(name)]
    asked = [*names, *_QUALITY * bool(components), *filter(None, [fd_column])]
    optional = [name for name in (*_QUALITY, *components, "session") if name != fd_column]
    columns, kept = _with_table(table, keys := list(rows), asked, optional)
    sample = Sample([keys[k][0] for k in kept], columns, [rows[keys[k]] for k in kept])
    columns.setdefault("session", np.array([keys[k][1] for k in kept], object))
    if fd_column:
        columns["mean_fd"] = columns[fd_column]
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
        if name in _OF_RUNS_TABLE:
            return mean_of(entries, name)
        stored = (store.read(entry, name) for entry in entries if name in entry.arrays)
        return float(defined_mean(defined_mean(values) for values in stored))

    return np.array([measure([source_entry(store, entry) for entry in row]) for row in rows])


def _add_components(sample: Sample, names: list[str]) -> None:
    numbers = {name: max(int(name[2:]), 1) for name in names}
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
