"""The values of an atlas: whole labels, or probability maps."""

import numpy as np
from scipy.sparse import csr_array, vstack

from gpufc.errors import InputError
from gpufc.io import limits
from gpufc.io.images.frames import read_frames, read_values
from gpufc.io.images.header import Image
from gpufc.scan.data.geometry import Regions

_ROUNDING = 0.01  # how far from a whole number a stored label may lie
_LARGEST_LABEL = 2**53
_STEPS = (127, 254, 255, 32_767, 65_534, 65_535)  # over which programs spread a range of values


def is_probabilistic(image: Image) -> bool:
    maps = image.kind in ("volume", "scalars") and not isinstance(image.geometry, Regions)
    return maps and (image.frames > 1 or "probseg" in image.path.rsplit("_", 1)[-1])


def read_probabilities(image: Image) -> csr_array:
    """Return maps x elements weights, of which few are held at a time."""
    limits.check_limit(image.path, image.frames, limits.PARCELS, "maps")
    rows = []
    for block in read_frames(image, np.arange(image.geometry.size)):
        values = np.nan_to_num(block * np.float64(image.slope) + image.intercept, nan=0, posinf=-1)
        if image.dtype.kind != "f" and image.intercept:  # 0 is then only stored to half a step
            values[np.abs(values) <= 0.51 * abs(image.slope)] = 0
        if not 0 <= values.min() <= values.max() <= 255:
            raise InputError(
                f"{image.path} has {image.frames} volumes, so it is taken as probability maps, but "
                f"its values run from {values.min():g} to {values.max():g}. Give maps from 0 to 1 "
                "or 100 (`fslmaths -thr 0` clears negative values), or one volume of labels."
            )
        rows.append(csr_array(values))
        limits.check_limit(image.path, sum(row.nnz for row in rows), limits.WHOLE_VALUES, "weights")
    return vstack(rows, format="csr")


def read_labels(image: Image) -> tuple[np.ndarray, list[str]]:
    """Return int64 labels as maps x elements, with 0 for none, and notes for the user."""
    path = image.path
    notes = []
    if isinstance(image.geometry, Regions):
        raise InputError(f"{path} is a table of regions, not an image. Give a label image.")
    if image.kind not in ("volume", "labels"):
        raise InputError(
            f"{path} holds CIFTI {image.kind}, not labels. Give a .dlabel.nii; "
            "`wb_command -cifti-label-import` makes one."
        )
    values = read_values(image)
    if values.dtype.kind == "f":
        missing = np.isnan(values)
        if missing.any():
            values[missing] = 0
            notes.append(f"{path} has {missing.sum():,} NaN values, which count as background.")
        # Integers with a slope miss a label by up to half a step.
        scaled = image.dtype.kind != "f" and abs(image.slope) < 0.25
        tolerance = max(_ROUNDING, 0.51 * abs(image.slope) if scaled else 0)
        stored, values = values, np.rint(values)
        with np.errstate(invalid="ignore"):
            wrong = ~(np.abs(stored - values) <= tolerance)
        if wrong.any() and _were_scaled_labels(stored):
            notes.append(
                f"{path} has values such as {stored[wrong][0]:g}, as labels do that were once "
                "stored as scaled integers. They are rounded."
            )
        elif wrong.any():
            raise InputError(
                f"{path} has values that are not whole numbers, such as {stored[wrong][0]:g}. If "
                "it was resampled, do that again with nearest-neighbour interpolation; if it is a "
                "probability map, threshold it."
            )
    if values.min() < 0 or values.max() > _LARGEST_LABEL:
        raise InputError(
            f"{path} has labels from {values.min():g} to {values.max():g}. Number the parcels from "
            "1, and set all else to 0; `fslmaths -thr 0` clears negative values."
        )
    return values.astype(np.int64), notes


def _were_scaled_labels(values: np.ndarray) -> bool:
    """Scaling gives each label one value, on the nearest of even steps; interpolation many."""
    levels = np.unique(values).astype(np.float64)
    labels = np.rint(levels)
    if not np.isfinite(levels).all() or len(np.unique(labels)) < len(levels) or len(levels) < 2:
        return False
    for step in np.ptp(levels) / np.array(_STEPS):
        counts = (levels - levels[0]) / step
        on_steps = np.abs(counts - np.rint(counts)).max() < 0.02
        if step < 0.95 and on_steps and np.abs(levels - labels).max() <= 0.51 * step:
            return True
    return False
