"""Matrices of streamline counts from tractography."""

import numpy as np

from gpufc.errors import InputError
from gpufc.io.atlases.atlas import Atlas
from gpufc.io.atlases.label_names import make_parcels
from gpufc.io.images import open_image, read_values
from gpufc.io.tables.delimited import is_number, read_table
from gpufc.scan.data.geometry import Grid
from gpufc.scan.data.parcellation import Parcels
from gpufc.scan.measures.graphs import normalise_structural, symmetric


def read_structural(path: str, atlas: Atlas | None) -> tuple[np.ndarray, Parcels]:
    """Return a matrix, normalised by the atlas's distances and volumes if there is an atlas."""
    if path.lower().endswith(".npy"):
        counts = read_values(open_image(path))
    else:
        table = read_table(path, header=None)
        first, *names = table.columns
        # A symmetric matrix's own first row equals its first column too.
        corner = first.lower() in ("column 1", "node") or not any(map(is_number, names))
        named = table.has_header and corner and table.text(first) == names
        if table.has_header and not named and any(map(is_number, table.columns)):
            raise InputError(
                f"The first row of {path} is neither all numbers nor all names. Give counts "
                "alone, or the same names in the first row and the first column."
            )
        columns = names if named else table.columns
        counts = np.transpose([table.numbers(column) for column in columns])
    try:
        counts = symmetric(counts)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    if atlas is None:
        return counts, make_parcels(range(1, len(counts) + 1), {})
    if not isinstance(atlas.geometry, Grid) or len(atlas.parcels.labels) != len(counts):
        raise InputError(
            f"{path} has {len(counts)} nodes, and {atlas.path} has {len(atlas.parcels.labels)} "
            "labels. Give the volume of labels that the tractography used."
        )
    sizes = atlas.on(atlas.geometry, space=atlas.template, mask=None, scan=path).sizes
    volumes = sizes * abs(np.linalg.det(atlas.geometry.affine))
    return normalise_structural(counts, atlas.centroids_mm, volumes), atlas.parcels
