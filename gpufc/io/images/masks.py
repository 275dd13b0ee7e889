"""Masks, probability maps and sets of labels, as the elements of a run that they cover."""

import numpy as np

from gpufc.errors import InputError
from gpufc.io.images import open_image, read_values
from gpufc.io.images.labels import read_labels
from gpufc.io.images.matching import describe, nearest_voxels, same_grayordinates, same_voxels
from gpufc.io.names import same_template, split_labels, template_of
from gpufc.scan.data.geometry import Geometry, Grayordinates, Grid, form_of


def read_mask(path: str, geometry: Geometry, scan: str) -> np.ndarray:
    """Return the ascending elements at which a run's own mask is above zero."""
    source, values = _one_map(path)
    if (
        isinstance(source, Grid)
        and isinstance(geometry, Grid)
        and not same_voxels(source, geometry)
    ):
        raise InputError(
            f"The mask {path} is not on the grid of {scan}: it has {describe(source)}, "
            f"and the run has {describe(geometry)}. Give the run's own mask, or resample this "
            "one, for example with `antsApplyTransforms -n NearestNeighbor`."
        )
    return _covered(values > 0, source, geometry, (path, scan), "above 0")


def read_region(spec: str, geometry: Geometry, space: str | None, scan: str) -> np.ndarray:
    """Return the ascending elements of PATH:LABELS, or at which PATH is above 0.5."""
    path, ranges = split_labels(spec)
    if space and (template := template_of(path)) and not same_template(template, space):
        raise InputError(
            f"{path} is in {template}, and {scan} is in {space}. Registration comes first: move "
            "it into the run's space with `antsApplyTransforms`, or choose the run with --space."
        )
    if not ranges:
        source, values = _one_map(path)
        # Maps in percent or in bytes have many values above 1; a mask has one.
        graded = (top := np.nanmax(values)) > 1.5 and len(np.unique(values[values > 0])) > 50
        whole = 1 if not graded or top > 255 else 100 if top <= 100 else 255
        return _covered(values > whole / 2, source, geometry, (path, scan), "above 0.5")
    labels = read_labels(image := open_image(path))[0][0]
    chosen = [(labels >= low) & (labels <= high) for low, high in ranges]
    return _covered(np.any(chosen, axis=0), image.geometry, geometry, (spec, scan), "labelled so")


def _one_map(path: str) -> tuple[Geometry, np.ndarray]:
    if (image := open_image(path)).frames != 1:
        raise InputError(f"{path} has {image.frames} frames. Give a mask with one.")
    return image.geometry, read_values(image)[0]


def _covered(
    inside: np.ndarray, source: Geometry, target: Geometry, paths: tuple[str, str], rule: str
) -> np.ndarray:
    found = None
    if isinstance(source, Grid) and isinstance(target, Grid):
        if source.shape != target.shape or not np.array_equal(source.affine, target.affine):
            found = nearest_voxels(source, target)
    elif isinstance(source, Grayordinates) and isinstance(target, Grayordinates):
        found = same_grayordinates(source, target, inside, paths)
    else:
        raise InputError(
            f"The mask {paths[0]} is {FORM_WORDS[form_of(source)]}, and the run {paths[1]} is "
            f"{FORM_WORDS[form_of(target)]}. Give a mask of the run's form, or none."
        )
    if not (inside := inside if found is None else inside[found] & (found >= 0)).any():
        raise InputError(
            f"The mask {paths[0]} is empty: none of the run's voxels is {rule} in it. "
            "Check the step that made it, or give another."
        )
    return np.flatnonzero(inside).astype(np.int64, copy=False)


FORM_WORDS = {"volume": "a volume", "surface": "CIFTI or GIFTI", "regions": "a regional series"}
