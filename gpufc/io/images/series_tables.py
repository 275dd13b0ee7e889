"""Regional series in tables and NumPy files, with frames in rows."""

import re

import numpy as np

from gpufc.errors import InputError, join_some
from gpufc.io import limits
from gpufc.io.images.header import Image, holding
from gpufc.io.images.series_axes import sign_of_transposition
from gpufc.io.images.series_headers import starts_with_labels
from gpufc.io.images.stream import damaged, file_status
from gpufc.io.tables.delimited import Table, fold, is_number, read_table
from gpufc.scan.data.geometry import Regions

_COUNTERS = ("time", "frame", "volume", "index", "timepoint", "file", "sub-brick", "unnamed:_0")
_OF_REGIONS = ("region", "roi", "parcel", "label", "name", "node")
_TRANSPOSE = "If its regions are in rows, transpose it: frames go in rows."

_MARK = re.compile(r"^(#+|'(?=[-+=@]))")  # of a comment, or of a formula that is to stay text


def open_regional(path: str) -> Image:
    notes: list[str] = []
    if path.lower().endswith(".npy"):
        values = read_npy(path)
        regions = Regions.numbered(values.shape[1])
    else:
        regions, values, notes = _read_text(path)
    if values.size == 0:
        raise InputError(f"{path} holds no values. Give a row for each frame.")
    limits.check_limit(path, regions.size, limits.PARCELS, "regions")
    if sign := sign_of_transposition(values):
        notes.append(
            f"{path} is read as {len(values)} frames of {regions.size} regions, but seems "
            f"transposed: {sign}. {_TRANSPOSE}"
        )
    return holding(path, regions, values, notes=tuple(notes))


def _read_text(path: str) -> tuple[Regions, np.ndarray, list[str]]:
    table = read_table(path, header=None)
    _check_first_column(table)
    values = table.matrix()
    names = tuple(_MARK.sub("", name) for name in table.columns)
    if table.has_header and not all(map(is_number, table.columns)):
        return Regions(names), values, []
    if table.has_header:
        values = np.vstack([np.array(names, np.float64), values])
    labelled = starts_with_labels(values)
    if labelled is None:
        raise InputError(
            f"The first row of {path} holds whole numbers, which may be a header of labels or a "
            "frame. Put # before each label; or, if it is a frame, save the series as .npy or add "
            "a header of names."
        )
    if not labelled:
        regions = Regions.numbered(len(names)) if table.has_header else Regions(names, False)
        return regions, values, []
    notes = []
    if not table.has_header:
        names = tuple(str(int(label)) for label in values[0])
        if (np.diff(values[0]) < 0).any():
            notes.append(
                f"The first row of {path} ({join_some(names, 3)}) is taken as a header of labels."
            )
    return Regions(names), values[1:], notes


def _check_first_column(table: Table) -> None:
    path, column = table.path, table.columns[0]
    cells = [cell for cell in table.text(column) if cell]
    words = {cell for cell in cells if not is_number(cell)}
    heading = fold(column.lstrip("#"))
    if (len(words) > max(1, len(cells) / 2) and heading != "time") or heading in _OF_REGIONS:
        raise InputError(
            f"{path} starts with a column of names ({join_some(cells, 3)}), which is no region's "
            f"series. {_TRANSPOSE} Otherwise, remove that column."
        )
    # No series rises at every frame, as the numbers of rows and the labels of regions do.
    numbers = [float(cell) for cell in cells if re.fullmatch(r"\d+(\.0*)?", cell)]
    rises = len(numbers) == len(cells) >= 10 and (np.diff(numbers) > 0).all()
    if heading in _COUNTERS or rises:
        raise InputError(
            f"{path} starts with the column '{column}', which is no region. Remove "
            f"it: every column must be a region's series. {_TRANSPOSE}"
        )


def read_npy(path: str) -> np.ndarray:
    file_status(path)
    try:
        values = np.lib.format.open_memmap(path, "r")  # checks the size, and allocates nothing
    except Exception as error:  # its header is Python source, which fails in many ways
        raise damaged(path, f"it is no NumPy array of numbers ({error})") from None
    if values.ndim != 2 or values.dtype.kind not in "fiu":
        raise InputError(
            f"{path} holds {values.dtype} of shape {values.shape}. Save frames x regions numbers."
        )
    limits.check_limit(path, values.size, limits.WHOLE_VALUES, "values")
    return np.array(values, np.float64)
