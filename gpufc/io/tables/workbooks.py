"""Excel workbooks."""

import csv
import io
from contextlib import closing

from gpufc.errors import InputError
from gpufc.io.limits import TABLE_CELLS, check_limit


def sheet_text(path: str) -> str:
    """Return a workbook's first sheet as tab-separated text, with the values of its formulas."""
    from openpyxl import load_workbook

    cells = 0
    try:
        with closing(load_workbook(path, read_only=True, data_only=True)) as book:
            sheet = book.worksheets[0]
            sheet.reset_dimensions()  # some programs state them wrongly
            rows = []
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
    width = max(map(len, rows), default=0)
    check_limit(path, width * len(rows), TABLE_CELLS, "cells")
    text = io.StringIO()
    writer = csv.writer(text, delimiter="\t", lineterminator="\n")
    writer.writerows(row + [None] * (width - len(row)) for row in rows)
    return text.getvalue()
