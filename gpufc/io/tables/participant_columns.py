"""The values that a table of participants has for a cohort, and who lacks them."""

import logging
import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field

import numpy as np

from gpufc.errors import join_some
from gpufc.io.tables.categories import as_levels
from gpufc.io.tables.delimited import Table, is_number
from gpufc.io.tables.missing_codes import USUAL_CODE, coded_rows, suspected_codes

_CATEGORY = re.compile(r"C\(\s*`?(.+?)`?\s*\)")
_WHOLE = re.compile(r"^0*(\d+?)([.,]0*)?$")  # such as 01 or 1.0
log = logging.getLogger("gpufc")


def column_named(name: str) -> str:
    """Return the column that NAME, or C(NAME), stands for."""
    match = _CATEGORY.fullmatch(name.strip())
    return match[1] if match else name


@dataclass(frozen=True, eq=False)
class Participants:
    """A table, with the rows of each of some units: people, or their sessions or tasks.

    A unit whose results are of several sessions has the rows of them all.
    """

    table: Table
    names: Sequence[str]  # of the units
    rows: Sequence[tuple[int, ...]]
    is_vague: Sequence[bool]  # its results do not say which of its rows they belong to
    missing: Sequence[str] = ()  # codes
    noun: str = "people"  # what the units are
    # By column: the units whose rows disagree, and so have no value.
    disagreeing: dict[str, list[int]] = field(default_factory=dict)

    def has(self, name: str) -> bool:
        return bool(self.table.find(self.column_of(name)))

    def column_of(self, name: str) -> str:
        return name if name in self.table.columns else column_named(name)

    def numbers(self, name: str) -> np.ndarray:
        """Return a value for each unit, and NaN where it is missing."""
        return self._of_units(
            name, self._numbers(self._without_codes(name), name), may_average=True
        )

    def column(self, name: str, is_grouping: bool = False) -> np.ndarray:
        """Return numbers, if the column is mostly of those; else objects, with None for missing.

        C(NAME) makes numbers into objects. The numbers of a grouping are never averaged.
        """
        column = self.column_of(name)
        table = self._without_codes(column)
        cells = table.text(column)
        present = [cell for cell in cells if cell]
        is_label = is_grouping or column != name
        if sum(map(is_number, present)) > len(present) / 2:
            numbers = self._numbers(table, column)
            cells = [cell and _WHOLE.sub(r"\1", cell) for cell in cells]
            # As numbers, the labels 1.1 and 1.10 would be one; so would two of 18 digits.
            is_distinct = len({*cells} - {None}) == len({*numbers[~np.isnan(numbers)]})
            if column == name and (is_distinct or not is_label):
                return self._of_units(name, numbers, may_average=not is_label)
        levels = np.full(len(cells), None)
        used, lines = [cells[row] for row in self._used], [table.lines[row] for row in self._used]
        levels[self._used], warnings = as_levels(used, lines, warns_of_case=is_grouping)
        for warning in warnings:
            log.warning("%s, column '%s', %s", table.path, column, warning)
        return self._of_units(name, levels, may_average=False)

    @property
    def _used(self) -> list[int]:
        return list(dict.fromkeys(row for rows in self.rows for row in rows))

    def _without_codes(self, column: str) -> Table:
        table = self.table
        for code, rows in coded_rows(table, column, [USUAL_CODE, *self.missing]).items():
            table = table.without(column, rows) if rows else table
            if count := len(rows.intersection(self._used)):
                log.log(
                    logging.INFO if code in self.missing else logging.WARNING,
                    f"{table.path}: {count} value(s) of {code} in '{column}' count as missing.",
                )
        return table

    def _numbers(self, table: Table, column: str) -> np.ndarray:
        values = table.numbers(column)
        used = values[self._used]
        codes, rest = suspected_codes(used)
        for code in codes:
            log.warning(
                f"{table.path}: '{column}' has {np.count_nonzero(used == code)} value(s) of "
                f"{code:.15g}, far from its others ({rest[0]:g} to {rest[-1]:g}). They are used as "
                f"they are. If {code:.15g} stands for a missing value, add --missing {code:.15g}."
            )
        return np.where(np.isfinite(values), values, np.nan)

    def _of_units(self, name: str, values: np.ndarray, may_average: bool) -> np.ndarray:
        """Take each unit's value from those of its rows that have one."""
        found = np.full(len(self.rows), None if values.dtype == object else np.nan)
        is_given, averaged, self.disagreeing[name] = _is_given(values), [], []
        for unit, rows in enumerate(self.rows):
            own = [values[row] for row in rows if is_given[row]]
            if len(set(own)) == 1:
                found[unit] = own[0]
            elif own and may_average and not self.is_vague[unit]:
                found[unit] = np.mean(own)
                averaged.append(self.names[unit])
            elif own:
                self.disagreeing[name].append(unit)
        if averaged:
            log.warning(
                f"{self.table.path}: '{name}' differs between the rows of {len(averaged)} "
                f"{self.noun} whose results are averaged, so it is averaged too. To use one "
                "session or task, give --session or --task."
            )
        return found


def _is_given(values: np.ndarray) -> np.ndarray:
    return np.not_equal(values, np.array(None)) if values.dtype == object else ~np.isnan(values)


def complete(
    people: Participants, names: Sequence[str], groupings: Collection[str] = ()
) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """Return some columns, and who has them all. The others are counted and named in a warning."""
    columns = {name: people.column(name, name in groupings) for name in names}
    kept, path = np.array([bool(rows) for rows in people.rows]), people.table.path
    reasons = {f"who have no row in {path}": ~kept}
    for name, values in columns.items():
        disagrees = np.isin(np.arange(len(kept)), people.disagreeing[name])
        reason = f"whose rows of {path} differ in '{name}' (keep one, or choose with --session)"
        reasons[reason] = kept & disagrees
        advice = " (if one value holds for a person, repeat it in each row)" * (
            people.noun != "people"
        )
        reasons[f"who have no '{name}' in {path}{advice}"] = kept & ~_is_given(values) & ~disagrees
        kept = kept & _is_given(values)
    for reason, flags in reasons.items():
        if flags.any():
            who = join_some(np.array(people.names)[flags], 20)
            log.warning("Left out %d %s %s: %s.", flags.sum(), people.noun, reason, who)
    if spare := len(people.table) - len({row for rows in people.rows for row in rows}):
        log.info("%d row(s) of %s match none of the chosen results.", spare, path)
    for code in people.missing:
        own = map(people.column_of, names)
        if not any(coded_rows(people.table, name, [code]).get(code) for name in own):
            log.info("--missing %s is in none of the columns that are used.", code)
    return {name: values[kept] for name, values in columns.items()}, kept
