"""PINT's templates: the published one, a user's table, or ciftify's CSV."""

import os
from pathlib import Path

import numpy as np

from gpufc.errors import InputError, join_some
from gpufc.io.tables.delimited import read_table
from gpufc.scan.measures.rois import PintTemplate

_PUBLISHED = Path(__file__).with_name("pint_template.tsv")
_COLUMNS = {
    "network": ("network",),
    "hemi": ("hemi", "hemisphere"),
    "vertex": ("template_vertex", "tvertex", "vertex"),
}
_HEMIS = {"l": "L", "lh": "L", "left": "L", "r": "R", "rh": "R", "right": "R"}


def read_template(path: str | os.PathLike[str] | None) -> PintTemplate:
    table = read_table(
        path or _PUBLISHED, expect=[name for names in _COLUMNS.values() for name in names]
    )
    columns = [table.find(*names) for names in _COLUMNS.values()]
    if None in columns or not len(table):
        raise InputError(
            f"{table.path} needs a row for each ROI, and the columns {join_some(_COLUMNS)} (ciftify's "
            f"tvertex will do); it has {join_some(table.columns)}."
        )
    network, hemi, vertex = map(str, columns)
    networks, vertices = table.text(network), table.numbers(vertex)
    hemis = [_HEMIS.get((cell or "").lower()) for cell in table.text(hemi)]
    for line, *cells, number in zip(table.lines, networks, hemis, vertices, strict=True):
        if None in cells or not 0 <= number < 2**31 or number != np.rint(number):
            raise InputError(
                f"{table.path}, line {line}: give a network, L or R, and a vertex counted from 0."
            )
    name = table.find("name", "roiidx")
    cells = table.text(name) if name else [None] * len(table)
    return PintTemplate(
        table.path if path else "The built-in template",
        tuple(" ".join((cell or str(n)).split()) for n, cell in enumerate(cells, 1)),
        tuple(" ".join(str(cell).split()) for cell in networks),
        tuple(map(str, hemis)),
        tuple(map(int, vertices)),
        None if path else 32_492,
    )
