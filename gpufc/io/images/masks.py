"""Masks, probability maps and sets of labels, as the elements of a run that they cover."""

import logging

import numpy as np

from gpufc.errors import InputError
from gpufc.io.images import Image, open_image, read_values
from gpufc.io.images.labels import read_labels
from gpufc.io.images.matching import describe, nearest_voxels, same_grayordinates, same_voxels
from gpufc.io.images.named_spaces import check_hinted_space
from gpufc.io.names import same_template, split_labels, template_of
from gpufc.scan.data.geometry import Geometry, Grayordinates, Grid, form_of

FORM_WORDS = {"volume": "a volume", "surface": "CIFTI or GIFTI", "regions": "a regional series"}
_ALMOST_EMPTY = 0.02  # of a run's elements; a brain fills about a fifth of its grid
log = logging.getLogger("gpufc")


def read_mask(
    path: str, geometry: Geometry, scan: str, notes: list[str] | None = None
) -> np.ndarray:
    """Return the ascending elements at which a run's own mask is above zero.

    Doubts about it are added to `notes`, or else logged.
    """
    image, values = _read_single_map(path)
    source = image.geometry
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
    doubts = [*image.notes, *_doubt_if_inverted(path, values > 0, source)]
    if not isinstance(source, Grid):  # a volume is vouched for by its grid
        doubts += check_hinted_space(path, source, scan, geometry, None)
    elements = _covered(values > 0, source, geometry, (path, scan), "above 0")
    if len(elements) < _ALMOST_EMPTY * geometry.size:
        doubts.append(
            f"The mask {path} is almost empty: it holds {len(elements):,} of the "
            f"{geometry.size:,} voxels or vertices of {scan}. Check that it is the brain mask."
        )
    _tell(doubts, notes)
    return elements


def read_region(
    spec: str, geometry: Geometry, space: str | None, scan: str, notes: list[str] | None = None
) -> np.ndarray:
    """Return the ascending elements of PATH:LABELS, or at which PATH is above 0.5.

    Doubts about it are added to `notes`, or else logged.
    """
    path, ranges = split_labels(spec)
    if space and (template := template_of(path)) and not same_template(template, space):
        raise InputError(
            f"{path} is in {template}, and {scan} is in {space}. Registration comes first: move "
            "it into the run's space with `antsApplyTransforms`, or choose the run with --space."
        )
    if not ranges:
        image, values = _read_single_map(path)
        # Maps in percent or in bytes have many values above 1; a mask has one.
        top = np.nanmax(values)
        graded = top > 1.5 and len(np.unique(values[values > 0])) > 50
        full_scale = 1
        if graded and top <= 255:
            full_scale = 100 if top <= 100 else 255
        inside, rule = values > full_scale / 2, "above 0.5"
        doubts = _doubt_if_inverted(path, inside, image.geometry)
    else:
        image = open_image(path)
        maps, doubts = read_labels(image)
        chosen = [(maps[0] >= low) & (maps[0] <= high) for low, high in ranges]
        inside, rule = np.any(chosen, axis=0), "labelled so"
    doubts += check_hinted_space(path, image.geometry, scan, geometry, space)
    elements = _covered(inside, image.geometry, geometry, (spec, scan), rule)
    _tell([*image.notes, *doubts], notes)
    return elements


def _tell(doubts: list[str], notes: list[str] | None) -> None:
    for doubt in doubts:
        (log.warning if notes is None else notes.append)(doubt)


def _doubt_if_inverted(path: str, inside: np.ndarray, geometry: Geometry) -> list[str]:
    """The corners of a grid are air, and its middle is brain."""
    if not isinstance(geometry, Grid):
        return []
    volume = inside.reshape(geometry.shape, order="F")
    corners = volume[np.ix_(*[[0, -1]] * 3)]
    middle = volume[tuple(slice(n // 3, n - n // 3) for n in geometry.shape)]
    if not corners.all() or middle.mean() >= 0.5:
        return []
    return [
        f"The mask {path} seems inverted: it holds the corners of its grid, and not the middle. "
        "If so, invert it with `fslmaths -binv`."
    ]


def _read_single_map(path: str) -> tuple[Image, np.ndarray]:
    image = open_image(path)
    if image.frames != 1:
        raise InputError(f"{path} has {image.frames} frames. Give a mask with one.")
    return image, read_values(image)[0]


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
