"""GIFTI: pairs of series or labels, and surfaces."""

import os
from functools import lru_cache
from typing import TYPE_CHECKING

import numpy as np

from gpufc.errors import InputError
from gpufc.io import limits
from gpufc.io.images.header import Image, holding
from gpufc.io.images.stream import damaged, file_status
from gpufc.io.names import hemispheres
from gpufc.scan.data.geometry import CORTEX, Grayordinates, Structure
from gpufc.scan.data.mesh import Mesh

if TYPE_CHECKING:
    from nibabel import GiftiImage

_LABELS, _POINTS, _TRIANGLES = 1002, 1008, 1009  # intent codes
_STRUCTURE_NAMES = {"CortexLeft": CORTEX["L"], "CortexRight": CORTEX["R"]}


def _load(path: str, structure: str) -> "GiftiImage":
    from nibabel import GiftiImage

    limits.check_limit(path, file_status(path).st_size, limits.GIFTI_BYTES, "bytes of GIFTI")
    try:
        image = GiftiImage.from_filename(path)
        if any(array.data is None for array in image.darrays) or not image.darrays:
            raise ValueError("it has no data")
    except MemoryError:
        raise
    except Exception as error:  # XML, base64, zlib and NumPy each have their own
        raise damaged(path, f"it cannot be read as GIFTI ({error})") from None
    for meta in (image.meta, image.darrays[0].meta):
        stated = _STRUCTURE_NAMES.get(meta.get("AnatomicalStructurePrimary"), structure)
        if stated != structure:
            raise InputError(
                f"{path} is given as {structure}, but says that it is {stated}. The hemispheres "
                "are swapped: exchange the two files."
            )
    return image


def open_pair(path: str) -> Image:
    """Read both hemispheres, given either, as one image."""
    paths = hemispheres(path)
    if len(paths) != 2:
        raise InputError(
            f"{path} names no hemisphere, so its other half cannot be found. Name the two files "
            "alike, with hemi-L and hemi-R, .L. and .R., or lh and rh."
        )
    images = [_load(file, name) for file, name in zip(paths, CORTEX.values(), strict=True)]
    left, right = map(_frames, paths, images)
    if len(left) != len(right):
        raise InputError(
            f"{paths[0]} has {len(left)} frames, and {paths[1]} has {len(right)}. Give the two "
            "halves of one run."
        )
    sizes = zip(CORTEX.values(), (left.shape[1], right.shape[1]), strict=True)
    geometry = Grayordinates(tuple(Structure(name, np.arange(n), n) for name, n in sizes), None)
    if images[0].darrays[0].intent != _LABELS and not path.lower().endswith(".label.gii"):
        return holding(path, geometry, np.hstack([left, right]))
    values, table = _joined_labels([left[0], right[0]], images)
    return holding(path, geometry, values[None], "labels", label_tables=(table,))


def _frames(path: str, image: "GiftiImage") -> np.ndarray:
    arrays = [array.data for array in image.darrays]
    if image.darrays[0].intent in (_POINTS, _TRIANGLES) or len({a.shape for a in arrays}) > 1:
        raise InputError(f"{path} holds no value for each vertex. Give a .func.gii or .label.gii.")
    return np.vstack([array.reshape(len(array), -1).T for array in arrays])


def _joined_labels(
    sides: list[np.ndarray], images: list["GiftiImage"]
) -> tuple[np.ndarray, dict[int, str]]:
    """Where both sides use a number, the right side's follow on from the left's."""
    sides = [np.maximum(np.rint(np.nan_to_num(side)).astype(np.int64), 0) for side in sides]
    tables = [image.labeltable.get_labels_as_dict() for image in images]
    used = [set(np.unique(side).tolist()) - {0} for side in sides]
    if not used[0] & used[1]:
        used_on_left = {key: name for key, name in tables[0].items() if key in used[0]}
        return np.concatenate(sides), tables[0] | tables[1] | used_on_left
    shift = max([*used[0], *tables[0]])
    table = {key: name for key, name in tables[0].items() if key > 0}
    table |= {key + shift: name for key, name in tables[1].items() if key > 0}
    if tables[0] == tables[1]:
        # One table serves both sides, so each keeps the labels that it uses, named for the side.
        sided = {}
        for key, name in table.items():
            side, is_used = ("R", key - shift in used[1]) if key > shift else ("L", key in used[0])
            if is_used:
                sided[key] = name if name == "???" else f"{side}_{name}"
        table = sided
    return np.concatenate([sides[0], np.where(sides[1] > 0, sides[1] + shift, 0)]), table


def read_mesh(path: str, structure: str) -> Mesh:
    """Return a surface, or the same object as before if the file is unchanged."""
    status = file_status(path)
    return _mesh(os.fspath(path), structure, status.st_size, status.st_mtime_ns)


@lru_cache(4)
def _mesh(path: str, structure: str, *_: int) -> Mesh:
    arrays = {array.intent: array.data for array in _load(path, structure).darrays}
    points, triangles = (arrays.get(intent, np.empty(0)) for intent in (_POINTS, _TRIANGLES))
    if points.shape[1:] != (3,) or triangles.shape[1:] != (3,) or not triangles.size:
        raise InputError(f"{path} is not a surface. Give a midthickness .surf.gii.")
    if not (np.isfinite(points).all() and 0 <= triangles.min() <= triangles.max() < len(points)):
        raise damaged(path, "its triangles do not fit its vertices")
    return Mesh(path, points.astype(np.float64), triangles.astype(np.int64))
