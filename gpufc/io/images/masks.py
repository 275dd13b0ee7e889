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
    source, values = _read_single_map(path)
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
        source, values = _read_single_map(path)
        # Maps in percent or in bytes have many values above 1; a mask has one.
        top = np.nanmax(values)
        graded = top > 1.5 and len(np.unique(values[values > 0])) > 50
        full_scale = 1
        if graded and top <= 255:
            full_scale = 100 if top <= 100 else 255
        return _covered(values > full_scale / 2, source, geometry, (path, scan), "above 0.5")
    image = open_image(path)
    maps, _ = read_labels(image)
    labels = maps[0]
    chosen = [(labels >= low) & (labels <= high) for low, high in ranges]
    return _covered(np.any(chosen, axis=0), image.geometry, geometry, (spec, scan), "labelled so")


def _read_single_map(path: str) -> tuple[Geometry, np.ndarray]:
    image = open_image(path)
    if image.frames != 1:
        raise InputError(f"{path} has {image.frames} frames. Give a mask with one.")
    return image.geometry, read_values(image)[0]


def _covered(
    inside: np.ndarray, source: Geometry, target: Geometry, paths: tuple[str, str], rule: str
) -> np.ndarray:
    source_elements = None
    if isinstance(source, Grid) and isinstance(target, Grid):
        if source.shape != target.shape or not np.array_equal(source.affine, target.affine):
            source_elements = nearest_voxels(source, target)
    elif isinstance(source, Grayordinates) and isinstance(target, Grayordinates):
        source_elements = same_grayordinates(source, target, inside, paths)
    else:
        raise InputError(
            f"The mask {paths[0]} is {FORM_WORDS[form_of(source)]}, and the run {paths[1]} is "
            f"{FORM_WORDS[form_of(target)]}. Give a mask of the run's form, or none."
        )
    if source_elements is not None:
        inside = inside[source_elements] & (source_elements >= 0)
    if not inside.any():
        raise InputError(
            f"The mask {paths[0]} is empty: none of the run's voxels is {rule} in it. "
            "Check the step that made it, or give another."
        )
    return np.flatnonzero(inside).astype(np.int64, copy=False)


FORM_WORDS = {"volume": "a volume", "surface": "CIFTI or GIFTI", "regions": "a regional series"}
