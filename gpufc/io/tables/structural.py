"""Matrices of streamline counts from tractography."""

import logging

import numpy as np

from gpufc.errors import InputError, join_some
from gpufc.io.atlases.atlas import Atlas
from gpufc.io.atlases.label_names import make_parcels
from gpufc.io.atlases.series_columns import match_columns
from gpufc.io.images.series_tables import read_npy
from gpufc.io.tables.delimited import Table, fold, is_number, read_table
from gpufc.scan.data.geometry import Grid, Regions
from gpufc.scan.data.parcellation import Parcels
from gpufc.scan.measures.graphs import normalise_structural, symmetric

log = logging.getLogger("gpufc")


def read_structural(path: str, atlas: Atlas | None) -> tuple[np.ndarray, Parcels]:
    """Return a matrix, normalised by the atlas's distances and volumes if there is an atlas."""
    header: tuple[str, ...] = ()
    if path.lower().endswith(".npy"):
        counts = read_npy(path)
    else:
        counts, header = _counts(read_table(path, header=None))
    try:
        counts = symmetric(counts)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    if len(counts) > 8 and np.array_equal(np.diff(counts[0, 1:]), np.ones(len(counts) - 2)):
        raise InputError(
            f"The first row and column of {path} count upwards, as labels do. Remove them."
        )
    if atlas is None:
        return counts, make_parcels(range(1, len(counts) + 1), {})
    if not isinstance(atlas.geometry, Grid) or len(atlas.parcels.labels) != len(counts):
        raise InputError(
            f"{path} has {len(counts)} nodes, and {atlas.path} has {len(atlas.parcels.labels)} "
            "labels. Give the volume of labels that the tractography used."
        )
    if header:
        places, notes = match_columns(Regions(header), atlas.parcels, path, atlas.path)
        counts = counts[np.ix_(*[np.argsort(places)] * 2)]
        for note in notes:
            log.warning(note)
    sizes = atlas.on(atlas.geometry, space=atlas.template, mask=None, scan=path).sizes
    volumes = sizes * abs(np.linalg.det(atlas.geometry.affine))
    return normalise_structural(counts, atlas.centroids_mm, volumes), atlas.parcels


def _counts(table: Table) -> tuple[np.ndarray, tuple[str, ...]]:
    """Return a table's numbers, and the names of its nodes if it has any."""
    first, *names = table.columns
    rows = [fold(cell or "") for cell in table.text(first)]
    by_name = {fold(name): name for name in names}
    # A symmetric matrix's own first row equals its first column too.
    corner = first.lower() in ("column 1", "node") or not any(map(is_number, names))
    if table.has_header and corner and rows and sorted(rows) == sorted(map(fold, names)):
        columns = tuple(names if len(by_name) < len(names) else map(by_name.__getitem__, rows))
    elif table.has_header and any(map(is_number, table.columns)):
        raise InputError(
            f"The first row of {table.path} is neither all numbers nor all names. Give counts "
            "alone, or the same names in the first row and the first column."
        )
    elif table.has_header and any(rows) and not any(map(is_number, rows)):
        raise InputError(
            f"The rows and the columns of {table.path} differ in their names "
            f"({join_some(sorted(set(rows) ^ set(by_name)))}). Give the same names in the first "
            "row and the first column, and nothing but counts besides."
        )
    else:
        columns = table.columns
    counts = np.transpose([table.numbers(column) for column in columns])
    return counts, columns if table.has_header else ()
