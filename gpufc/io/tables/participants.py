"""Tables of participants. People are matched by ID, and never by the order of the rows."""

import logging
import os
import re
from collections import defaultdict
from collections.abc import Collection, Sequence
from itertools import product
from typing import NamedTuple

from gpufc.errors import InputError, join_some
from gpufc.io.names import safe_label, unpadded
from gpufc.io.tables.delimited import Table, read_table
from gpufc.io.tables.participant_columns import Participants, column_named

ID_COLUMNS = (
    "participant_id",
    "subject",
    "subject_id",
    "sub_id",
    "participant",
    "sub",
    "id",
    "file_id",
)
SESSION_COLUMNS = ("session_id", "session", "ses", "visit")
_NO_ONE = "no_filename"  # as ABIDE marks people without a scan
_VISIT = re.compile(r"(?<=\d)(_V\d+_MR|_\d+_\d_0)$")
log = logging.getLogger("gpufc")


class Occasion(NamedTuple):
    """Whose a scan is, and when. What it does not name is ""."""

    subject: str
    session: str = ""
    task: str = ""


class PeopleTable:
    """A table with a row for each person, or for each of their sessions or tasks."""

    def __init__(
        self, path: str | os.PathLike[str], missing: Sequence[str] = (), names: Sequence[str] = ()
    ) -> None:
        """`missing` has codes for missing values. Columns' `names` find a workbook's sheet."""
        self.path, self._missing = os.fspath(path), tuple(missing)
        self.table = table = read_table(path, expect=[*ID_COLUMNS, *map(column_named, names)])
        self._id_columns = [column for name in ID_COLUMNS if (column := table.find(name))]
        if not self._id_columns:
            raise InputError(
                f"{table.path} has no column of IDs, only {join_some(table.columns)}. Head that "
                "column participant_id."
            )
        # A column of sessions or of tasks counts only where it tells a person's rows apart.
        self._sessions = self._tasks = [""] * len(table)
        if self._has_repeats():
            self._sessions = self._labels("ses", SESSION_COLUMNS)
        if self._has_repeats():
            self._tasks = self._labels("task", ("task",))
        self.lists_sessions, self.lists_tasks = any(self._sessions), any(self._tasks)

    def _has_repeats(self) -> bool:
        for column in self._id_columns:
            rows = zip(self.table.text(column), self._sessions, strict=True)
            named = [(cell, session) for cell, session in rows if cell and cell != _NO_ONE]
            if len(set(named)) < len(named):
                return True
        return False

    def _labels(self, entity: str, names: Sequence[str]) -> list[str]:
        column = self.table.find(*names)
        cells = self.table.text(column) if column else [None] * len(self.table)
        return [_label(re.sub(f"(?i)^'?{entity}[-_]", "", x), ()) if x else "" for x in cells]

    def occasions(self) -> list[Occasion]:
        """Return those of its rows, in order."""
        rows = zip(self.table.text(self._id_columns[0]), self._sessions, self._tasks, strict=True)
        return sorted({Occasion(_label(cell, ()), ses, task) for cell, ses, task in rows if cell})

    def matched(self, units: Sequence[Collection[Occasion]]) -> Participants:
        """Find the rows of some units, each of which is one or more occasions of one person.

        The column of IDs is that which has most of these people.
        """
        table, subjects = self.table, [next(iter(unit)).subject for unit in units]
        people, known = list(dict.fromkeys(subjects)), set(map(_loose, subjects))

        def count_matches(column: str) -> int:
            return len(known & {_loose(_label(cell, known)) for cell in table.text(column) if cell})

        column, parts = max(self._id_columns, key=count_matches), defaultdict(list)
        for row, labels in enumerate(zip(self._sessions, self._tasks, strict=True)):
            parts[tuple(map(_loose, labels))].append(row)
        of_people: dict[str, list[tuple[tuple[str, ...], int]]] = defaultdict(list)
        for part, among in parts.items():
            for subject, row_of in zip(people, _match(table, column, people, among), strict=True):
                of_people[subject] += [] if row_of is None else [(part, row_of)]
        rows = [
            tuple(row for part, row in of_people[subject] if any(self._fits(o, part) for o in unit))
            for subject, unit in zip(subjects, units, strict=True)
        ]
        is_by_person = len(people) == len(units)
        names = subjects if is_by_person and not self.lists_sessions else [*map(_name, units)]
        if not any(rows):
            raise InputError(
                f"No ID in {table.path} ({join_some(filter(None, table.text(column)), 3)}) is that "
                f"of anyone in the results ({join_some(names, 3)}). Give the cohort's own table."
            )
        self._check_single_sessions(units, rows)
        is_vague = [any(map(self._is_vague, unit)) for unit in units]
        noun = "people" if is_by_person else "sessions of people"
        return Participants(table, names, rows, is_vague, self._missing, noun)

    def _check_single_sessions(
        self, units: Sequence[Collection[Occasion]], rows: Sequence[tuple[int, ...]]
    ) -> None:
        """A person's only row serves all their sessions, though it may name one."""
        stated = self._labels("ses", SESSION_COLUMNS)
        others = {
            own.subject
            for unit, of_unit in zip(units, rows, strict=True)
            for own, row in product(unit, () if self.lists_sessions else of_unit)
            if own.session and stated[row] and _loose(own.session) != _loose(stated[row])
        }
        if others:
            log.warning(
                f"{self.path} has one row for each person, and that row names another session than "
                f"some results of {len(others)} people ({join_some(sorted(others), 3)}). Its "
                "values are used for those too. If they change over time, give a row for each "
                "session, or choose the table's session with --session."
            )

    def _fits(self, occasion: Occasion, part: tuple[str, ...]) -> bool:
        session = _loose(occasion.session) if self.lists_sessions else ""
        task = _loose(occasion.task) if self.lists_tasks else ""
        return all(own in ("", listed) for own, listed in zip((session, task), part, strict=True))

    def _is_vague(self, occasion: Occasion) -> bool:
        return (self.lists_sessions and not occasion.session) or (
            self.lists_tasks and not occasion.task
        )


def _name(unit: Collection[Occasion]) -> str:
    [subject], sessions = {own.subject for own in unit}, {own.session for own in unit}
    return f"{subject} (ses-{min(sessions)})" if len(sessions) == 1 and min(sessions) else subject


def read_participants(path: str | os.PathLike[str], subjects: Sequence[str]) -> Participants:
    return PeopleTable(path).matched([[Occasion(subject)] for subject in subjects])


def _label(cell: str, known: Collection[str]) -> str:
    text = re.sub(r"(?i)^'?(sub[-_])?", "", cell)
    label = safe_label(re.sub(r"^(\d+)[.,]0+$", r"\1", text))
    # HCP Lifespan and UK Biobank name a folder for the person and the visit.
    person = safe_label(_VISIT.sub("", text))
    return person if _loose(label) not in known and _loose(person) in known else label


def _loose(label: str) -> str:
    return unpadded(label).lower()


def _match(
    table: Table, column: str, subjects: Sequence[str], among: Sequence[int]
) -> tuple[int | None, ...]:
    exact: dict[str, int] = {}
    alike, rivals = defaultdict(list), defaultdict(list)
    for subject in subjects:
        rivals[_loose(subject)].append(subject)
    cells = table.text(column)
    for row in among:
        cell = cells[row]
        if cell is None or cell == _NO_ONE:
            continue
        label = _label(cell, rivals)
        if exact.setdefault(label, row) != row:
            raise _duplicate_error(table, [exact[label], row], cell)
        if label not in rivals.get(_loose(label), ()):
            alike[_loose(label)].append(row)
    rows = []
    for subject in subjects:
        fits = alike[_loose(subject)]
        others = rivals[_loose(subject)]
        if fits and len(others) > 1:
            raise InputError(
                f"{table.path}, line {table.lines[fits[0]]}: the ID may be {join_some(others)}. "
                "Write it in full, as sub-01."
            )
        if subject in exact:
            fits = [exact[subject], *fits]
        if len(fits) > 1:
            raise _duplicate_error(table, fits, subject)
        rows.append(fits[0] if fits else None)
    return tuple(rows)


def _duplicate_error(table: Table, rows: list[int], who: str) -> InputError:
    return InputError(
        f"{table.path}, lines {table.lines[rows[0]]} and {table.lines[rows[1]]}, both have the ID "
        f"'{who}'. Remove the duplicate: keep one row for each person; or for each "
        "session, named in a column session_id."
    )
