"""Tables of participants. People are matched by ID, and never by the order of the rows."""

import logging
import os
import re
from collections import defaultdict
from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np

from gpufc.errors import InputError, join_some
from gpufc.io.names import safe_label, unpadded
from gpufc.io.tables.categories import as_levels
from gpufc.io.tables.delimited import Table, is_number, read_table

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
_PLACEHOLDER = -9999  # ABIDE's word for a missing value
_VISIT = re.compile(r"(?<=\d)(_V\d+_MR|_\d+_\d_0)$")
log = logging.getLogger("gpufc")


@dataclass(frozen=True)
class Participants:
    """A table, with the row of each of some subjects; None for one that it lacks."""

    table: Table
    subjects: tuple[str, ...]
    rows: tuple[int | None, ...]
    unit: str = "people"  # what the subjects are, for messages

    def text(self, name: str) -> list[str | None]:
        cells = self.table.text(name)
        subject_cells = [None if row is None else cells[row] for row in self.rows]
        return [None if cell == str(_PLACEHOLDER) else cell for cell in subject_cells]

    def numbers(self, name: str) -> np.ndarray:
        """Return a value for each subject, and NaN where it is missing."""
        rows = [-1 if row is None else row for row in self.rows]
        values = np.append(self.table.numbers(name), np.nan)[rows]
        if count := np.count_nonzero(values == _PLACEHOLDER):
            log.warning(
                "%s: %d value(s) of -9999 in '%s' count as missing.", self.table.path, count, name
            )
        return np.where(np.isfinite(values) & (values != _PLACEHOLDER), values, np.nan)

    def column(self, name: str) -> np.ndarray:
        """Return numbers, if the column is mostly of those; else objects, with None for missing."""
        present = [cell for cell in self.table.text(name) if cell]
        if sum(map(is_number, present)) > len(present) / 2:
            return self.numbers(name)
        lines = [0 if row is None else self.table.lines[row] for row in self.rows]
        levels, warnings = as_levels(self.text(name), lines)
        for warning in warnings:
            log.warning("%s, column '%s', %s", self.table.path, name, warning)
        return np.array(levels, object)


def _read(path: str | os.PathLike[str]) -> tuple[Table, list[str]]:
    """Return a table, and its columns that may have the IDs."""
    table = read_table(path, expect=ID_COLUMNS)
    columns = [column for name in ID_COLUMNS if (column := table.find(name))]
    if not columns:
        raise InputError(
            f"{table.path} has no column of IDs, only {join_some(table.columns)}. Head that column "
            "participant_id."
        )
    return table, columns


def lists_sessions(path: str | os.PathLike[str]) -> bool:
    """Tell whether a table has a column of sessions, and people with several rows."""
    table, columns = _read(path)
    ids = ([cell for cell in table.text(column) if cell] for column in columns)
    return bool(table.find(*SESSION_COLUMNS)) and any(len(set(x)) < len(x) for x in ids)


def listed_people(path: str | os.PathLike[str]) -> list[tuple[str, str]]:
    """Return each row's subject and session, in order; the session is "" unless it lists those."""
    table, [column, *_] = _read(path)
    sessions = _sessions(table) if lists_sessions(path) else [""] * len(table)
    rows = zip(table.text(column), sessions, strict=True)
    return sorted({(_label(cell, ()), session) for cell, session in rows if cell})


def _sessions(table: Table) -> list[str]:
    cells = table.text(str(table.find(*SESSION_COLUMNS)))
    return [_label(re.sub(r"(?i)^'?ses[-_]", "", cell), ()) if cell else "" for cell in cells]


def read_participants(
    path: str | os.PathLike[str], subjects: Sequence[str], sessions: Sequence[str] | None = None
) -> Participants:
    """Read a table, and find these subjects in the column of IDs that has most of them.

    With the `sessions` of each, a subject may come several times, and gets that session's row; or
    their own, if the table has only one for each person.
    """
    table, columns = _read(path)
    known = set(map(_loose, subjects))

    def count_matches(column: str) -> int:
        return len(known & {_loose(_label(cell, known)) for cell in table.text(column) if cell})

    column = max(columns, key=count_matches)
    if sessions is None:
        rows = _match(table, column, subjects, range(len(table)))
    else:
        listed = _sessions(table) if lists_sessions(path) else None
        rows = _match_sessions(table, column, list(zip(subjects, sessions, strict=True)), listed)
        subjects = [
            f"{s} (ses-{ses})" if ses else s for s, ses in zip(subjects, sessions, strict=True)
        ]
    if all(row is None for row in rows):
        raise InputError(
            f"No ID in {table.path} ({join_some(filter(None, table.text(column)), 3)}) is that of "
            f"anyone in the results ({join_some(subjects, 3)}). Give the cohort's own table."
        )
    return Participants(
        table, tuple(subjects), rows, "sessions of people" if sessions else "people"
    )


def _label(cell: str, known: Collection[str]) -> str:
    text = re.sub(r"(?i)^'?(sub[-_])?", "", cell)
    label = safe_label(re.sub(r"^(\d+)[.,]0+$", r"\1", text))
    # HCP Lifespan and UK Biobank name a folder for the person and the visit.
    person = safe_label(_VISIT.sub("", text))
    return person if _loose(label) not in known and _loose(person) in known else label


def _loose(label: str) -> str:
    return unpadded(label).lower()


def _match_sessions(
    table: Table, column: str, pairs: list[tuple[str, str]], listed: list[str] | None
) -> tuple[int | None, ...]:
    found: dict[tuple[str, str], int | None] = {}
    for session in {session for _, session in pairs}:
        subjects = [subject for subject, own in pairs if own == session]
        among = [r for r in range(len(table)) if not listed or _loose(listed[r]) == _loose(session)]
        rows = _match(table, column, subjects, among)
        found |= {(subject, session): row for subject, row in zip(subjects, rows, strict=True)}
    return tuple(map(found.__getitem__, pairs))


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
        if cell is None or cell == "no_filename":  # as ABIDE marks people without a scan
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
        f"'{who}'. Remove the duplicate: keep one row for each person; or for `glm`, for each "
        "session, named in a column session_id."
    )


def complete(
    people: Participants, names: Sequence[str]
) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """Return some columns, and who has them all. The others are counted and named in a warning."""
    columns = {name: people.column(name) for name in names}
    kept = np.array([row is not None for row in people.rows])
    reasons = {"who have no row": ~kept}
    for name, values in columns.items():
        if values.dtype == object:
            present = np.not_equal(values, np.array(None))
        else:
            present = ~np.isnan(values)
        reasons[f"who have no '{name}'"] = kept & ~present
        kept = kept & present
    for reason, flags in reasons.items():
        if flags.any():
            who = join_some(np.array(people.subjects)[flags], 20)
            log.warning(
                "Left out %d %s %s in %s: %s.",
                flags.sum(),
                people.unit,
                reason,
                people.table.path,
                who,
            )
    if spare := len(people.table) - len(set(people.rows) - {None}):
        log.info("%d row(s) of %s have no results.", spare, people.table.path)
    return {name: values[kept] for name, values in columns.items()}, kept
