"""The XML of a CIFTI-2 file."""

import re
import threading
from functools import lru_cache
from typing import TYPE_CHECKING
from xml.etree import ElementTree
from xml.parsers.expat import ExpatError

import numpy as np

from gpufc.errors import InputError
from gpufc.io import limits
from gpufc.io.images.stream import damaged
from gpufc.scan.data.geometry import Geometry, Grayordinates, Grid, Regions, Structure

if TYPE_CHECKING:
    from nibabel.cifti2 import Cifti2Matrix, Cifti2Volume

_VERSION_1 = re.compile(rb"<CIFTI\b[^>]*\bVersion\s*=\s*[\"']1")
_SPATIAL_MAP = re.compile(rb"<MatrixIndicesMap\b[^>]*CIFTI_INDEX_TYPE_(BRAIN_MODELS|PARCELS)")
_MAP_END = b"</MatrixIndicesMap>"
_lock = threading.Lock()


def parse_cifti(
    path: str, xml: bytes, frames: int, size: int
) -> tuple[Geometry, str, float | None, tuple[dict[int, str], ...]]:
    """Return the geometry, the kind of the maps, the TR in seconds, and the label tables."""
    from nibabel.cifti2 import Cifti2HeaderError

    if _VERSION_1.search(xml, 0, 4096):
        raise InputError(
            f"{path} is CIFTI-1. Convert it with "
            "`wb_command -file-convert -cifti-version-convert OLD 2 NEW`."
        )
    found = _SPATIAL_MAP.search(xml)
    if not found:
        raise InputError(
            f"{path} is a CIFTI file of neither grayordinates nor parcels. "
            "Give a .dtseries.nii, a .ptseries.nii or a .dlabel.nii."
        )
    try:
        # The brain models are nearly all of the XML and the same in every run of a study,
        # while the rest, with its provenance, differs. So the two are parsed apart.
        start, stop = found.start(), xml.index(_MAP_END, found.end()) + len(_MAP_END)
        with _lock:
            geometry, axes = _geometry(xml[start:stop])
        if axes != [1]:
            raise InputError(
                f"{path} does not have one row per grayordinate and one column per frame or map. "
                "Give a .dtseries.nii or a .dlabel.nii; `wb_command -cifti-transpose` may help."
            )
        maps = _matrix(xml[:start] + xml[stop:]).get_index_map(0)
        kind = maps.indices_map_to_data_type.removeprefix("CIFTI_INDEX_TYPE_").lower()
        tr = None
        tables = []
        count = frames
        if kind == "series":
            count = maps.number_of_series_points
            if maps.series_unit.upper() == "SECOND" and maps.series_step > 0:
                tr = float(str(np.float32(maps.series_step * 10.0**maps.series_exponent)))
        elif kind == "labels":
            for named_map in maps.named_maps:
                tables.append({key: label.label for key, label in named_map.label_table.items()})
            count = len(tables)
    except InputError:
        raise
    except (
        Cifti2HeaderError,
        ExpatError,
        ElementTree.ParseError,
        ArithmeticError,
        AttributeError,
        LookupError,
        TypeError,
        ValueError,
    ) as error:
        raise damaged(path, f"its CIFTI header cannot be read ({error})") from None
    if (count, geometry.size) != (frames, size):
        raise damaged(
            path,
            f"its CIFTI header describes {count} x {geometry.size} values, "
            f"and its NIfTI header {frames} x {size}",
        )
    return geometry, kind, tr, tuple(tables)


def _matrix(xml: bytes) -> "Cifti2Matrix":
    from nibabel.cifti2 import Cifti2Extension

    return Cifti2Extension("cifti", xml).get_content().matrix


def _without_indices(element: bytes) -> tuple[bytes, list[dict[str, np.ndarray]]]:
    """Take each brain model's indices out of the XML, since nibabel would add them one by one."""
    root, indices = ElementTree.fromstring(element), []
    for model in root.iter("BrainModel"):
        indices.append({part.tag: np.array((part.text or "").split(), np.int64) for part in model})
        del model[:]
    return ElementTree.tostring(root), indices


@lru_cache(8)
def _geometry(element: bytes) -> tuple[Geometry, list[int]]:
    rest, indices = _without_indices(element)
    [models] = _matrix(b'<CIFTI Version="2"><Matrix>' + rest + b"</Matrix></CIFTI>")
    if names := tuple(parcel.name for parcel in models.parcels):
        return Regions(names), list(models.applies_to_matrix_dimension)
    grid = None if models.volume is None else _grid(models.volume)
    structures, offset = [], 0
    pairs = zip(models.brain_models, indices, strict=True)
    for model, own in sorted(pairs, key=lambda pair: pair[0].index_offset):
        name = model.brain_structure.removeprefix("CIFTI_STRUCTURE_")
        mesh_size = None
        if model.model_type == "CIFTI_MODEL_TYPE_SURFACE":
            mesh_size = model.surface_number_of_vertices
            members = own["VertexIndices"]
            if not 0 <= members.min() <= members.max() < mesh_size <= limits.ELEMENTS:
                raise ValueError(f"the vertices of {name} do not fit a mesh of {mesh_size}")
        elif grid is None:
            raise ValueError(f"{name} has voxels but no volume")
        else:
            voxels = own["VoxelIndicesIJK"].reshape(-1, 3)
            places = np.ravel_multi_index(tuple(voxels.T), grid.shape, order="F")
            members = np.asarray(places, np.int64)
        if (model.index_offset, model.index_count) != (offset, len(members)):
            raise ValueError(f"the offset or the count of {name} is wrong")
        members.flags.writeable = False
        structures.append(Structure(name, members, mesh_size))
        offset += len(members)
    return Grayordinates(tuple(structures), grid), list(models.applies_to_matrix_dimension)


def _grid(volume: "Cifti2Volume") -> Grid:
    transform = volume.transformation_matrix_voxel_indices_ijk_to_xyz
    affine = np.array(transform.matrix, np.float64).reshape(4, 4)
    affine[:3] *= 10.0 ** (transform.meter_exponent + 3)
    x, y, z = map(int, volume.volume_dimensions)
    if x * y * z > limits.ELEMENTS or np.linalg.matrix_rank(affine) < 4:
        raise ValueError(f"its volume of {x} x {y} x {z} voxels is too large, or has no affine")
    return Grid((x, y, z), affine)
