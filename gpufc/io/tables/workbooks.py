"""Excel workbooks."""

import csv
import io
from contextlib import closing

from gpufc.errors import InputError
from gpufc.io.limits import TABLE_CELLS, check_limit


def sheet_texts(path: str) -> dict[str, str]:
    """Return each sheet by its name, as tab-separated text with the values of its formulas."""
    from openpyxl import load_workbook

    cells, sheets = 0, dict[str, list[list[object]]]()
    try:
        with closing(load_workbook(path, read_only=True, data_only=True)) as book:
            for sheet in book.worksheets:
                sheet.reset_dimensions()  # some programs state them wrongly
                rows = sheets[sheet.title] = []
                for row in sheet.iter_rows(values_only=True):
                    cells += len(row) + 1
                    check_limit(path, cells, TABLE_CELLS, "cells")
                    rows.append(list(row))
    except InputError:
        raise
    except Exception as error:  # of zip, XML or openpyxl
        raise InputError(
            f"{path} cannot be read as a workbook ({error}). Save it again, or as CSV."
        ) from None
    return {name: _as_text(path, rows) for name, rows in sheets.items()}


def _as_text(path: str, rows: list[list[object]]) -> str:
    width = max(map(len, rows), default=0)
    check_limit(path, width * len(rows), TABLE_CELLS, "cells")
    text = io.StringIO()
    writer = csv.writer(text, delimiter="\t", lineterminator="\n")
    writer.writerows(row + [None] * (width - len(row)) for row in rows)
    return text.getvalue()
