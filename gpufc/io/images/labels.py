"""The values of a label image, as whole numbers."""

import numpy as np

from gpufc.errors import InputError
from gpufc.io.images.frames import read_values
from gpufc.io.images.header import Image

_ROUNDING = 0.01  # how far from a whole number a stored label may lie
_LARGEST = 2**53


def read_labels(image: Image) -> tuple[np.ndarray, list[str]]:
    """Return int64 labels as maps x elements, with 0 for none, and notes for the user."""
    path, notes = image.path, []
    if image.kind not in ("volume", "labels"):
        raise InputError(
            f"{path} holds CIFTI {image.kind}, not labels. Give a .dlabel.nii; "
            "`wb_command -cifti-label-import` makes one."
        )
    if image.kind == "volume" and image.frames > 1:
        raise InputError(
            f"{path} has {image.frames} volumes, and an atlas of labels has one. If they are "
            "probability maps, label each voxel by the largest, as `find_the_biggest` of FSL does."
        )
    values = read_values(image)
    if values.dtype.kind == "f":
        if (missing := np.isnan(values)).any():
            values[missing] = 0
            notes.append(f"{path} has {missing.sum():,} NaN values, which count as background.")
        # Integers with a slope miss a label by up to half a step.
        scaled = image.dtype.kind != "f" and abs(image.slope) < 0.25
        tolerance = max(_ROUNDING, 0.51 * abs(image.slope) if scaled else 0)
        stored, values = values, np.rint(values)
        with np.errstate(invalid="ignore"):
            wrong = ~(np.abs(stored - values) <= tolerance)
        if wrong.any():
            raise InputError(
                f"{path} has values that are not whole numbers, such as {stored[wrong][0]:g}. If "
                "it was resampled, do that again with nearest-neighbour interpolation; if it is a "
                "probability map, threshold it."
            )
    if values.min() < 0 or values.max() > _LARGEST:
        raise InputError(
            f"{path} has labels from {values.min():g} to {values.max():g}. Number the parcels from "
            "1, and set all else to 0; `fslmaths -thr 0` clears negative values."
        )
    return values.astype(np.int64), notes
