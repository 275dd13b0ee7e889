"""The rows of a model: whose they are, and their columns from the table and from the runs."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from gpufc.cohort.inference import formulas
from gpufc.cohort.means import defined_mean
from gpufc.cohort.permutations import numbered
from gpufc.commands.common import remarks
from gpufc.commands.common.cohorts import RUN_MEASURES, Cohort, occasions_of, read_columns
from gpufc.engine.derived import source_entry
from gpufc.errors import InputError, join_some
from gpufc.grouping import grouped
from gpufc.io.tables.participants import Occasion, PeopleTable
from gpufc.store.derivatives import Row
from gpufc.store.results.entries import Entry
from gpufc.store.results.sets import ResultSet, mean_of

PERSON = "participant_id"
_QUALITY = (*RUN_MEASURES, "tsnr", "coverage")


@dataclass
class Sample:
    """A row for each person, or for each of their sessions or tasks in turn."""

    occasions: list[Occasion]  # which name only what tells a person's rows apart
    columns: dict[str, np.ndarray]
    entries: list[list[Entry]] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    loadings: list[Row] = field(default_factory=list)  # of qc1, qc2 and so on

    def __post_init__(self) -> None:
        self.subjects = [occasion.subject for occasion in self.occasions]
        self.people = list(dict.fromkeys(self.subjects))
        self.person = numbered(np.array(self.subjects))  # whose each row is
        own = np.array(self.occasions, object).T
        self.columns = dict(zip((PERSON, "session", "task"), own, strict=True)) | self.columns

    def occasion_columns(self) -> dict[str, np.ndarray]:
        _, sessions, tasks = np.array(self.occasions).T
        return {name: x for name, x in (("session", sessions), ("task", tasks)) if any(x)}

    @property
    def with_other_sessions(self) -> int:
        """How many people do not have the commonest set of sessions and tasks."""
        of_people = defaultdict(set)
        for subject, *occasion in self.occasions:
            of_people[subject].add(tuple(occasion))
        [(_, usual), *_] = Counter(map(frozenset, of_people.values())).most_common()
        return len(of_people) - usual


def _of_table(table: PeopleTable | None, names: Sequence[str]) -> list[str]:
    """Leave out the names that a row's occasion answers. So sessions are always a category."""
    own = {
        PERSON: True,
        "session": table and table.lists_sessions,
        "task": table and table.lists_tasks,
    }
    return [name for name in names if not own.get(name)]


def of_table(table: PeopleTable, names: Sequence[str], groupings: Sequence[str]) -> Sample:
    if not (occasions := table.occasions()):
        raise InputError(f"{table.path} lists no one. Add a row for each map.")
    units = [[occasion] for occasion in occasions]
    columns, kept = read_columns(table, units, _of_table(table, names), (), groupings)
    return Sample([occasions[k] for k in kept], columns)


def _rows(
    result_set: ResultSet, table: PeopleTable | None, names: Sequence[str]
) -> dict[Occasion, list[Entry]]:
    """A person's results are averaged, but for the sessions or tasks that the model tells apart."""
    by_session = bool(table and table.lists_sessions) or "session" in names or PERSON in names
    by_task = bool(table and table.lists_tasks) or (
        "task" in names and not (table and table.table.find("task"))
    )

    def occasion(entry: Entry) -> Occasion:
        [(subject, session, task)] = occasions_of([entry.entities])
        return Occasion(subject, session if by_session else "", task if by_task else "")

    in_order = (e for s in sorted(result_set.people) for own in result_set.sessions(s) for e in own)
    return {occasion(entries[0]): entries for entries in grouped(in_order, occasion)}


def of_results(
    result_set: ResultSet,
    table: PeopleTable | None,
    names: Sequence[str],
    groupings: Sequence[str],
    fd_column: str | None,
) -> Sample:
    keys = list(rows := _rows(result_set, table, names))
    components = [name for name in names if formulas.QUALITY_COMPONENT.fullmatch(name)]
    asked = _of_table(table, [*names, *_QUALITY * bool(components), *filter(None, [fd_column])])
    asked = [name for name in asked if name != "session" or not any(k.session for k in keys)]
    optional = [name for name in (*_QUALITY, *components, "session", "task") if name != fd_column]
    units = [occasions_of(entry.entities for entry in entries) for entries in rows.values()]
    columns, kept = read_columns(table, units, asked, optional, groupings)
    sample = Sample([keys[k] for k in kept], columns, [rows[keys[k]] for k in kept])
    columns = sample.columns
    if fd_column:
        columns["mean_fd"] = Cohort([], columns).numbers(fd_column)
    sample.warnings += remarks.averaging(result_set.label, sample.entries, "task" in names)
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
