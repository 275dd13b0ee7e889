"""Regional series in tables and NumPy files, with frames in rows."""

import numpy as np

from gpufc.errors import InputError
from gpufc.io import limits
from gpufc.io.images.header import Image, holding
from gpufc.io.images.stream import damaged, file_status
from gpufc.io.tables.delimited import fold, read_table
from gpufc.scan.data.geometry import Regions

_COUNTERS = ("time", "frame", "volume", "index", "timepoint", "file", "sub-brick", "unnamed:_0")


def open_regional(path: str) -> Image:
    if path.lower().endswith(".npy"):
        values = _read_npy(path)
        names = [str(number + 1) for number in range(values.shape[1])]
    else:
        table = read_table(path, header=None)
        if fold(table.columns[0].lstrip("#")) in _COUNTERS:
            raise InputError(
                f"{path} starts with the column '{table.columns[0]}', which is no region. Remove "
                "it: every column must be a region's series."
            )
        values = table.matrix()
        names = [name.lstrip("#") for name in table.columns]
    if values.size == 0:
        raise InputError(f"{path} holds no values. Give a row for each frame.")
    limits.check_limit(path, len(names), limits.PARCELS, "regions")
    return holding(path, Regions(tuple(names)), values)


def _read_npy(path: str) -> np.ndarray:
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
