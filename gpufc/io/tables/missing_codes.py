"""Codes that stand for a missing value: those that users declare, and those that look so."""

import re
from collections.abc import Iterable

import numpy as np

from gpufc.io.tables.delimited import Table, fold, is_number

USUAL_CODE = "-9999"  # ABIDE's, which needs no declaring
# 9, 77, 999, 998 and the like, of either sign; and UK Biobank's -1, -3, -121 and -818.
_CODE_LIKE = re.compile(r"-?(9|(\d)\2+|9+[5-8])|-(\d|10|121|818)")


def _comparable(text: str) -> float | str:
    text = text.strip()
    if is_number(text):
        return float(text.replace(",", ".").replace("\u2212", "-"))
    return text.casefold()


def coded_rows(table: Table, column: str, codes: Iterable[str]) -> dict[str, set[int]]:
    """Return the rows of a column that have each code. A code may be COLUMN=CODE."""
    cells, found = [cell and _comparable(cell) for cell in table.text(column)], {}
    for code in codes:
        name, _, text = code.rpartition("=")
        if not name or fold(name) == fold(column):
            value = _comparable(text)
            found[code] = {row for row, cell in enumerate(cells) if cell == value}
    return found


def suspected_codes(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the distinct numbers that look like codes and lie far from the rest, and that rest."""
    distinct = np.unique(values[np.isfinite(values)])
    is_like = np.array([bool(_CODE_LIKE.fullmatch(f"{x:.15g}")) for x in distinct], bool)
    codes, rest = distinct[is_like], distinct[~is_like]
    if len(rest) < 2:
        return codes[:0], distinct
    gaps = np.maximum(rest[0] - codes, codes - rest[-1])
    # An age of 88 or an IQ of 55 is often real, so those must lie further off.
    share = np.where((codes > 0) & (codes < 555), 1, 0.5)
    far = codes[gaps > np.maximum(share * np.ptp(rest), 1)]
    return far, np.setdiff1d(distinct, far)
