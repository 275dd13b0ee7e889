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
    spellings = [name for names in _COLUMNS.values() for name in names]
    table = read_table(path or _PUBLISHED, expect=spellings)
    columns = [table.find(*names) for names in _COLUMNS.values()]
    if None in columns or not len(table):
        raise InputError(
            f"{table.path} needs a row for each ROI, and the columns {join_some(_COLUMNS)} "
            f"(ciftify's tvertex will do); it has {join_some(table.columns)}."
        )
    network_column, hemi_column, vertex_column = map(str, columns)
    networks = table.text(network_column)
    vertices = table.numbers(vertex_column)
    hemis = [_HEMIS.get((cell or "").lower()) for cell in table.text(hemi_column)]
    for line, *cells, vertex in zip(table.lines, networks, hemis, vertices, strict=True):
        if None in cells or not 0 <= vertex < 2**31 or vertex != np.rint(vertex):
            raise InputError(
                f"{table.path}, line {line}: give a network, L or R, and a vertex counted from 0."
            )
    name_column = table.find("name", "roiidx")
    cells = table.text(name_column) if name_column else [None] * len(table)
    return PintTemplate(
        table.path if path else "The built-in template",
        tuple(" ".join((cell or str(n)).split()) for n, cell in enumerate(cells, 1)),
        tuple(" ".join(str(cell).split()) for cell in networks),
        tuple(map(str, hemis)),
        tuple(map(int, vertices)),
        None if path else 32_492,
    )
