"""The reader of all tables: manifests, confounds, label names and the like."""

import csv
import logging
import os
import re
from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from gpufc.errors import InputError, suggest
from gpufc.io.limits import TABLE_CELLS, check_limit
from gpufc.io.tables.workbooks import sheet_texts
from gpufc.io.text import read_text

_DELIMITERS = {"\t": "tabs", ";": "semicolons", ",": "commas", " ": "spaces"}
_MISSING = frozenset({"", "n/a", "na", "nan", "#n/a", "<na>"})
_NUMBER = re.compile(r"[-+\u2212]?(\d+(\.\d*|,\d+)?|[.,]\d+)([eE][-+\u2212]?\d+)?", re.ASCII)
_GROUPED = re.compile(r"[-+\u2212]?[1-9]\d{0,2}[.,]\d{3}")  # 1,234: a decimal or a thousand
_SEP = re.compile(r'"?sep=(.)"?[\t;, ]*', re.IGNORECASE)
_SAMPLE = 60  # lines that decide the delimiter, and within which the header must lie

_Row = tuple[int, list[str]]  # the line on which it starts, and its cells
log = logging.getLogger("gpufc")


@dataclass(frozen=True, eq=False)
class Table:
    """Named columns of text, which become numbers on request."""

    path: str
    lines: tuple[int, ...]  # each row's line in the file, from 1
    has_header: bool  # without one, the columns are named "1", "2" and so on
    _cells: dict[str, tuple[str, ...]]
    _unnamed: tuple[str, ...]
    _delimiter: str

    def __len__(self) -> int:
        return len(self.lines)

    @property
    def columns(self) -> tuple[str, ...]:
        """The names as spelled. A column with values but no name is "column N"."""
        return tuple(self._cells)

    def find(self, *names: str) -> str | None:
        """Return the column with the first of these names, whatever its case and spaces."""
        for name in names:
            found = [column for column in self._cells if fold(column) == fold(name)]
            if len(found) > 1:
                raise InputError(
                    f"{self.path} has the columns '{found[0]}' and '{found[1]}', and either "
                    f"could be '{name}'. Rename or remove one."
                )
            if found:
                return found[0]
        return None

    def text(self, column: str) -> list[str | None]:
        """Return a column's trimmed cells, with None for missing ones."""
        cells = map(str.strip, self._column(column))
        return [None if cell.lower() in _MISSING else cell for cell in cells]

    def numbers(self, column: str) -> np.ndarray:
        """Return a column as float64, with NaN for missing cells."""
        cells = self._column(column)
        # Python reads 1_000 as a number, and a point may group digits beside decimal commas.
        if not self._decimal_commas and "_" not in "".join(cells):
            try:
                return np.array(["nan" if cell == "n/a" else cell for cell in cells], np.float64)
            except ValueError:
                pass
        return self._careful_numbers(column)

    def without(self, column: str, rows: Collection[int]) -> "Table":
        """Return the table with some of a column's cells missing."""
        cells = tuple("n/a" if row in rows else x for row, x in enumerate(self._column(column)))
        return replace(self, _cells=self._cells | {self._name(column): cells})

    def matrix(self) -> np.ndarray:
        """Return the whole table as float64 rows x columns."""
        if self._unnamed:
            raise InputError(
                f"{self.path}: {self._unnamed[0]} has values but no name. Remove it if it only "
                "numbers the rows, and else name it."
            )
        return np.column_stack([self.numbers(column) for column in self._cells])

    def _column(self, name: str) -> tuple[str, ...]:
        return self._cells[self._name(name)]

    def _name(self, name: str) -> str:
        column = name if name in self._cells else self.find(name)
        if column is None:
            raise InputError(f"{self.path} has no column '{name}'. {suggest(name, self._cells)}")
        return column

    @cached_property
    def _decimal_commas(self) -> bool:
        """Whether some cell has a comma that can only be a decimal mark."""
        return any(
            "," in cell and is_number(cell) and not _GROUPED.fullmatch(cell.strip())
            for cells in self._cells.values()
            if "," in "".join(cells)
            for cell in cells
        )

    def _careful_numbers(self, column: str) -> np.ndarray:
        cells = self.text(column)
        present = [cell for cell in cells if cell]
        commas, points = ([cell for cell in present if mark in cell] for mark in ",.")

        def fault(cell: str, cause: str) -> InputError:
            line = self.lines[cells.index(cell)]
            return InputError(f"{self.path}, line {line}, column '{column}': '{cell}' {cause}")

        for cell in present:
            if not is_number(cell):
                raise fault(cell, "is not a number. Write a plain number, or n/a for none.")
        if commas and points:
            raise fault(commas[0], f"has a comma, and '{points[0]}' a point. Use only points.")
        if self._decimal_commas:
            unsure = points
        elif self._delimiter != ";":
            unsure = commas
        else:
            unsure = []
        if unsure and all(map(_GROUPED.fullmatch, unsure)):
            raise fault(
                unsure[0],
                "may have a decimal mark or a thousands separator. Write all numbers with "
                "decimal points and without separators.",
            )
        plain = [(cell or "nan").replace(",", ".").replace("\u2212", "-") for cell in cells]
        return np.array(plain, np.float64)


def fold(name: str) -> str:
    """Return a column's name without its letter case, and with underscores between words."""
    return "_".join(name.split()).casefold()


def read_table(
    path: str | os.PathLike[str], *, expect: Collection[str] = (), header: bool | None = True
) -> Table:
    """Read a table whose cells are separated by tabs, semicolons, commas or spaces.

    Any of the names in `expect` marks the header below a title; that they are present is for the
    caller to check. `header=None` detects whether a table of numbers has a header.
    """
    path = os.fspath(path)
    text = _sheet(path, expect) if path.lower().endswith(".xlsx") else read_text(path)
    check_limit(path, max(map(text.count, "\n\t;,")), TABLE_CELLS, "cells")
    lines = text.split("\n")
    filled = [index for index, line in enumerate(lines) if line.strip('\t;," \xa0')][:_SAMPLE]
    delimiters = list(_DELIMITERS)
    if filled and (stated := _SEP.fullmatch(lines[filled[0]])):
        delimiters = [stated[1]]
        del filled[0]
    if not filled:
        raise InputError(f"{path} is empty. Check the step that wrote it.")
    sample = [lines[index] for index in filled]
    marked = _marked_header(sample, delimiters, expect) if header is not False else None
    start, delimiter = marked or _layout(path, sample, delimiters)
    rows = _rows(path, lines, filled[start], delimiter)
    has_header = bool(marked) or (header is not False and _starts_with_names(rows))
    if header and not has_header:
        raise InputError(
            f"{path}, line {rows[0][0]}, holds values where the columns' names should be. "
            "Add a header row."
        )
    return _table(path, rows, has_header, delimiter)


def _sheet(path: str, expect: Collection[str]) -> str:
    """Return the sheet whose header has the most expected names; of equals, the first."""
    wanted = set(map(fold, expect))
    sheets = {name: text for name, text in sheet_texts(path).items() if text.strip()}

    def names_found(sheet: str) -> int:
        lines = [line for line in sheets[sheet].split("\n") if line.strip()][:_SAMPLE]
        rows = [_split(line, "\t") for line in lines]
        return max(len(wanted.intersection(map(fold, row))) for row in rows)

    if len(sheets) < 2:
        return "".join(sheets.values())
    chosen = max(sheets, key=names_found)
    equals = [
        name for name in sheets if name != chosen and names_found(name) == names_found(chosen)
    ]
    log.log(
        logging.WARNING if equals else logging.INFO,
        f"{path}: reading the sheet '{chosen}'."
        + "".join(
            f" To read '{name}' instead, move it to the front; sheets are not joined."
            for name in equals[:1]
        ),
    )
    return sheets[chosen]


def is_number(cell: str) -> bool:
    return _NUMBER.fullmatch(cell.strip()) is not None


def _split(line: str, delimiter: str) -> list[str]:
    if '"' not in line:
        return line.split() if delimiter == " " else line.split(delimiter)
    line = " ".join(line.split()) if delimiter == " " else line
    try:
        return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    except csv.Error:
        return [line]


def _marked_header(
    sample: list[str], delimiters: list[str], expect: Collection[str]
) -> tuple[int, str] | None:
    """Return the line with the most expected names, and the delimiter that reveals them."""
    wanted = set(map(fold, expect))
    found: list[tuple[int, bool, bool, bool, int, int]] = []
    for index, line in enumerate(sample if wanted else ()):
        # A header starts with a name, and long rows of numbers are slow to search.
        if found and _NUMBER.match(line.lstrip()):
            break
        for rank, delimiter in enumerate(delimiters):
            if delimiter == " " and re.search("[\t;,]", line.strip()):
                continue
            cells = _split(line, delimiter)
            if hits := len(wanted.intersection(map(fold, cells))):
                # A title may hold such a name too, but has no delimiter, or not the rows' width.
                fits = len(cells) == len(_split(sample[-1], delimiter))
                prose = delimiter == " " or len(cells) == 1
                found.append((-hits, prose, not fits, len(cells) == 1, index, rank))
    if not found:
        return None
    *_, index, rank = min(found)
    return index, delimiters[rank]


def _layout(path: str, sample: list[str], delimiters: list[str]) -> tuple[int, str]:
    """Return the table's first line, below any title or comments, and its delimiter."""
    body = [line for line in sample if not line.lstrip().startswith("#")] or sample
    delimiter = delimiters[0] if len(delimiters) == 1 else _delimiter(path, body)
    width = Counter(len(_split(line, delimiter)) for line in reversed(body)).most_common(1)[0][0]
    for index, line in enumerate(sample[:-1]):
        first, *rest = (cell.strip() for cell in _split(line, delimiter) or [""])
        if first.startswith("#"):
            # AFNI writes its header as a comment, right above the values.
            above_values = any(map(is_number, _split(sample[index + 1], delimiter)))
            if above_values and len(rest) + 1 == width and all(rest) and first != "#":
                return index, delimiter
        elif width == 1 or any(rest) or is_number(first) or first.lower() in _MISSING:
            return index, delimiter
    return len(sample) - 1, delimiter


def _delimiter(path: str, body: list[str]) -> str:
    words = body[-1].split()
    if len(words) > 1 and "\t" not in body[-1].strip() and all(map(is_number, words)):
        return " "
    if all(re.fullmatch(r"\s*-?\d+,\d+\s*", line) for line in body):
        raise InputError(
            f"{path}: '{body[0].strip()}' may be two numbers, or one with a decimal comma. "
            "Use decimal points, and tabs between columns."
        )

    def agreement(delimiter: str) -> int:
        widths = Counter(len(_split(line, delimiter)) for line in body)
        single = widths.pop(1, 0)
        # Marks in a title, or in a few cells of a single column, separate nothing.
        splits_last_line = len(_split(body[-1], delimiter)) > 1
        common = single < widths.total() or (splits_last_line and widths.total() > 1)
        return max(widths.values(), default=0) if common else 0

    best = max("\t;,", key=agreement)
    if agreement(best):
        return best
    return " " if agreement(" ") else "\t"


def _rows(path: str, lines: list[str], start: int, delimiter: str) -> list[_Row]:
    rows = []
    lines = lines[start:]
    if delimiter == " " or not any('"' in line for line in lines):
        rows = [(number, _split(line, delimiter)) for number, line in enumerate(lines, start + 1)]
    else:
        # Only a quote that is never closed takes in the extra last line.
        ended = [*(line + "\n" for line in lines), "\n"]
        reader = csv.reader(ended, delimiter=delimiter, skipinitialspace=True)
        number = start + 1
        try:
            for cells in reader:
                if cells and reader.line_num == len(ended):
                    raise csv.Error
                rows.append((number, cells))
                number = start + reader.line_num + 1
        except csv.Error:
            raise InputError(
                f'{path}, line {number}: a quote (") is not closed. Close or remove it.'
            ) from None
    rows = [(number, cells) for number, cells in rows if any(map(str.strip, cells))]
    if not rows:
        raise InputError(f"{path} has only empty cells. Check the step that wrote it.")
    return rows


def _starts_with_names(rows: list[_Row]) -> bool:
    first = [cell.strip() for cell in rows[0][1]]
    second = [cell.strip() for cell in rows[1][1]] if len(rows) > 1 else first
    numbers = [cell for cell in first if is_number(cell)]
    words = {i for i, c in enumerate(first) if c.lower() not in _MISSING and not is_number(c)}
    if not numbers:
        return bool(words)
    if not all(cell.isdecimal() for cell in numbers):
        return False
    if words:
        return any(is_number(cell) for i, cell in enumerate(second) if i in words)
    # Ascending integers above fractions are the labels of regions.
    labels = [float(cell) for cell in numbers]
    fractions = any("." in cell or "," in cell for cell in second)
    return fractions and len(labels) > 2 and labels == sorted(set(labels))


def _table(path: str, rows: list[_Row], has_header: bool, delimiter: str) -> Table:
    first_line, first = rows[0]
    width = max(index for index, cell in enumerate(first, 1) if cell.strip())
    check_limit(path, len(first) * len(rows), TABLE_CELLS, "cells")
    for line, cells in rows:
        if len(cells) < width or any(map(str.strip, cells[len(first) :])):
            raise InputError(
                f"{path}, line {line}, has {len(cells)} cells, and line {first_line} has "
                f"{len(first)}. Give every row one cell per column, with n/a for a missing value "
                f"and quotes around a cell that holds {_DELIMITERS.get(delimiter, delimiter)}."
            )
    body = rows[1:] if has_header else rows
    padded = (cells + [""] * (len(first) - len(cells)) for _, cells in body)
    values: Sequence[tuple[str, ...]] = list(zip(*padded, strict=False)) or [()] * len(first)
    columns, unnamed = {}, []
    for number, (cell, column) in enumerate(zip(first, values, strict=False), 1):
        if not cell.strip() and not any(map(str.strip, column)):
            continue
        name = cell.strip() if has_header else str(number)
        if not name:
            name = f"column {number}"
            unnamed.append(name)
        if name in columns:
            raise InputError(
                f"{path}, line {first_line}, has two columns named '{name}'. Rename or remove one."
            )
        columns[name] = column
    lines = tuple(line for line, _ in body)
    return Table(path, lines, has_header, columns, tuple(unnamed), delimiter)
