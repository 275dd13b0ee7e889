"""A dense connectome as a Zarr group: `fisherz`, n x n, and the n `elements` that it joins."""

import shutil
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from gpufc.errors import StorageError
from gpufc.scan.data.geometry import Geometry
from gpufc.store.zarr.stored_geometry import pack_geometry

FORMAT, VERSION = "gpufc-dense", 1


def check_space(folder: Path, series: int) -> None:
    needed = 4 * series**2
    free = shutil.disk_usage(next(path for path in (folder, *folder.parents) if path.exists())).free
    if needed > free:
        raise StorageError(
            f"The dense connectome of {series:,} series needs {needed / 1e9:,.1f} GB, and {folder} "
            f"has {free / 1e9:,.1f} GB free. Free some space, or use a smaller mask."
        )


def write_dense(
    path: Path,
    geometry: Geometry,
    elements: np.ndarray,
    side: int,
    squares: Iterable[tuple[slice, slice, np.ndarray]],
) -> None:
    """Write the squares on and above the diagonal, and their mirror images."""
    import zarr
    from zarr.codecs import Crc32cCodec

    check_space(path, n := len(elements))
    described, members = pack_geometry(geometry)
    attributes = {"format": FORMAT, "version": VERSION, "geometry": described}
    # The path stays a Path, since Zarr would take a string that has "::" for a URL.
    group = zarr.create_group(path, attributes=attributes)
    group.create_array("elements", data=elements)
    if members is not None:
        group.create_array("members", data=members)
    matrix = group.create_array(
        "fisherz",
        shape=(n, n),
        chunks=(min(side, n),) * 2,
        dtype=np.float32,
        fill_value=np.nan,
        compressors=Crc32cCodec(),  # such floats hardly compress
    )
    for rows, columns, square in squares:
        matrix[rows, columns] = square
        if rows != columns:
            matrix[columns, rows] = square.T
