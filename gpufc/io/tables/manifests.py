"""Manifests: tables with a row for each run."""

import math
import os
import re
import unicodedata
from dataclasses import dataclass
from difflib import get_close_matches

from gpufc.errors import InputError, join_some
from gpufc.io.names import safe_label
from gpufc.io.runs import COMPANIONS
from gpufc.io.tables.delimited import Table, fold, read_table
from gpufc.io.text import read_text

_ENTITY_COLUMNS = {"subject": "sub", "session": "ses", "task": "task", "run": "run"}
PATH_COLUMNS = ("bold", *COMPANIONS)
COLUMNS = (*PATH_COLUMNS, *_ENTITY_COLUMNS, "tr", "motion_format")
_SYNONYMS = {
    **dict.fromkeys(("sub", "subj", "participant", "id"), "subject"),
    **dict.fromkeys(("func", "fmri", "scan", "image", "file", "path"), "bold"),
    "ses": "session",
    "repetitiontime": "tr",
    "regressors": "confounds",
    "brainmask": "mask",
}
_FILLERS = ("id", "file", "filename", "path", "name", "label", "number", "s", "sec", "seconds")


@dataclass(frozen=True, slots=True)
class ManifestRow:
    """One run of a manifest, with safe labels and absolute paths."""

    line: int
    entities: dict[str, str]
    bold: str
    files: dict[str, str]  # of the columns in COMPANIONS
    tr: float | None
    motion_format: str | None


def is_manifest(path: str) -> bool:
    """Tell a manifest from a regional series, whose second and later rows are all numbers."""
    if path.lower().endswith(".npy"):
        return False
    rows = [line for line in read_text(path).split("\n", 200)[:200] if line.strip('\t;, "')]
    numeric = re.compile(r"(?i)([-+\d.,;eE\s\"]|n/?a|nan)*")
    return len(rows) < 2 or not numeric.fullmatch(rows[-1])


def read_manifest(path: str) -> list[ManifestRow]:
    """Read a manifest, whose files need not exist."""
    table = read_table(path, expect=("bold", "subject"))
    _check_columns(table)
    if not len(table):
        raise InputError(f"{path} has a header but no rows. Add a row for each run.")
    cells: dict[str, list[str | None]] = {
        name: table.text(name) if table.find(name) else [None] * len(table) for name in COLUMNS
    }
    for name in ("bold", "subject"):
        if None in cells[name]:
            raise InputError(
                f"{path}, line {table.lines[cells[name].index(None)]}, has no {name}. "
                "Fill it in, or remove the row."
            )
    labels = {key: _labels(table, name, cells[name]) for name, key in _ENTITY_COLUMNS.items()}
    trs = table.numbers("tr").tolist() if table.find("tr") else [math.nan] * len(table)
    folder = os.path.dirname(os.path.abspath(path))
    rows = []
    for index, line in enumerate(table.lines):
        files = {
            column: _path(folder, cell) for column in PATH_COLUMNS if (cell := cells[column][index])
        }
        entities = {key: label for key in labels if (label := labels[key][index])}
        tr = None if math.isnan(trs[index]) else trs[index]
        rows.append(
            ManifestRow(line, entities, files.pop("bold"), files, tr, cells["motion_format"][index])
        )
    return rows


def _check_columns(table: Table) -> None:
    """Refuse a column that was probably meant for gpufc. Others, such as notes, are ignored."""
    absent = [name for name in COLUMNS if not table.find(name)]
    for column in table.columns:
        if fold(column) in COLUMNS:
            continue
        words = re.findall(r"[a-z0-9]+", fold(column))
        word = "".join(words[:1] + [word for word in words[1:] if word not in _FILLERS])
        if near := get_close_matches(_SYNONYMS.get(word, word), absent, n=1, cutoff=0.76):
            raise InputError(
                f"{table.path} has the unknown column '{column}'. Did you mean '{near[0]}'? "
                "Rename it, or remove it."
            )
    for name in ("bold", "subject"):
        if name in absent:
            raise InputError(
                f"{table.path} has no column '{name}', only {join_some(table.columns)}. A manifest "
                "has a header with at least bold and subject, and a row for each run."
            )


def _labels(table: Table, column: str, cells: list[str | None]) -> list[str | None]:
    labels: list[str | None] = []
    spellings: dict[str, str] = {}
    for line, cell in zip(table.lines, cells, strict=True):
        if cell is None:
            labels.append(None)
            continue
        text = re.sub(rf"(?i)^{_ENTITY_COLUMNS[column]}-", "", cell.removeprefix("'"))
        text = unicodedata.normalize("NFKC", text)
        # pandas writes whole numbers as 1.0 in a column that has gaps.
        text = re.sub(r"^(\d+)[.,]0{1,2}$", r"\1", text)
        where = f"{table.path}, line {line}: the {column} '{cell}'"
        if not any(map(str.isalnum, text)):
            raise InputError(f"{where} has no letter or digit. Give a label, or leave it empty.")
        if re.fullmatch(r"\d[.,]\d+[eE]\+\d+", text):
            raise InputError(f"{where} was rounded by a spreadsheet. Enter it again, as text.")
        label = safe_label(text)
        # Many file systems ignore letter case.
        other = spellings.setdefault(label.lower(), text)
        if other != text:
            raise InputError(
                f"{where} cannot be told from '{other}' in a file's name. Spell them alike if "
                "they are the same, and else make their letters or digits differ."
            )
        labels.append(label)
    return labels


def _path(folder: str, cell: str) -> str:
    try:
        os.fsencode(cell)
    except UnicodeEncodeError:
        # Batch jobs may have an ASCII locale, while the names on disk are UTF-8.
        cell = os.fsdecode(cell.encode())
    path = os.path.join(folder, os.path.expanduser(cell.replace("\\", "/")))
    if ".." in path.split("/"):
        # Going up from a linked folder leads to the parent of its target.
        return os.path.join(os.path.realpath(os.path.dirname(path)), os.path.basename(path))
    return os.path.normpath(path)
