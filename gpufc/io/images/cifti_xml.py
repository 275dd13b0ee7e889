"""The XML of the CIFTI-2 files that gpufc writes. nibabel's axes take seconds for each file."""

from collections.abc import Iterable, Mapping, Sequence
from functools import lru_cache
from html import escape

import numpy as np

from gpufc.scan.data.geometry import Geometry, Grayordinates, Grid
from gpufc.scan.data.parcellation import Parcellation


def _tag(name: str, content: str | Iterable[str] = "", **attributes: object) -> str:
    words = "".join(f' {key}="{escape(str(value))}"' for key, value in attributes.items())
    return f"<{name}{words}>{content if isinstance(content, str) else ''.join(content)}</{name}>"


def _map(axes: str, kind: str, content: Iterable[str] = "", /, **attributes: object) -> str:
    stated = {"AppliesToMatrixDimension": axes, "IndicesMapToDataType": f"CIFTI_INDEX_TYPE_{kind}"}
    return _tag("MatrixIndicesMap", content, **stated, **attributes)


def _numbers(values: np.ndarray) -> str:
    # One format for all takes a third of the time of joining them.
    return ("%s " * values.size % tuple(values.ravel().tolist()))[:-1]


def _volume(grid: Grid) -> str:
    affine = _tag(
        "TransformationMatrixVoxelIndicesIJKtoXYZ", _numbers(grid.affine), MeterExponent=-3
    )
    return _tag("Volume", affine, VolumeDimensions=",".join(map(str, grid.shape)))


def _voxels(grid: Grid | None, voxels: np.ndarray) -> str:
    assert grid is not None
    return _tag(
        "VoxelIndicesIJK", _numbers(np.column_stack(np.unravel_index(voxels, grid.shape, "F")))
    )


def document(*maps: str) -> bytes:
    return _tag("CIFTI", _tag("Matrix", maps), Version=2).encode()


def series(frames: int, tr: float | None) -> str:
    timing = {"SeriesExponent": 0, "SeriesStart": 0, "SeriesStep": tr or 0, "SeriesUnit": "SECOND"}
    return _map("0", "SERIES", NumberOfSeriesPoints=frames, **timing)


def named(
    names: Sequence[str], table: Mapping[int, tuple[str, Sequence[float]]] | None = None
) -> str:
    """Describe scalar maps; or, with each key's name and red, green and blue, maps of labels."""
    labels = [
        _tag("Label", escape(name), Key=key, Red=red, Green=green, Blue=blue, Alpha=int(key > 0))
        for key, (name, (red, green, blue)) in {0: ("???", (1, 1, 1)), **(table or {})}.items()
    ]
    legend = _tag("LabelTable", labels) if table else ""
    maps = (_tag("NamedMap", _tag("MapName", escape(name)) + legend) for name in names)
    return _map("0", "LABELS" if table else "SCALARS", maps)


@lru_cache(4)
def brain_models(geometry: Geometry) -> str:
    assert isinstance(geometry, Grayordinates)
    parts = [_volume(geometry.grid)] if geometry.grid else []
    for structure, span in geometry.spans():
        attributes = {
            "IndexOffset": span.start,
            "IndexCount": len(structure.members),
            "BrainStructure": f"CIFTI_STRUCTURE_{structure.name}",
        }
        if structure.mesh_size is None:
            content = _voxels(geometry.grid, structure.members)
            attributes["ModelType"] = "CIFTI_MODEL_TYPE_VOXELS"
        else:
            content = _tag("VertexIndices", _numbers(structure.members))
            attributes |= {
                "ModelType": "CIFTI_MODEL_TYPE_SURFACE",
                "SurfaceNumberOfVertices": structure.mesh_size,
            }
        parts.append(_tag("BrainModel", content, **attributes))
    return _map("1", "BRAIN_MODELS", parts)


def parcels(axes: str, geometry: Geometry, placed: Parcellation) -> str:
    spans = list(geometry.spans()) if isinstance(geometry, Grayordinates) else []
    grid = geometry.grid if isinstance(geometry, Grayordinates) else geometry
    assert grid is None or isinstance(grid, Grid)
    parts = [_volume(grid)] if grid else []
    parts += [
        _tag(
            "Surface",
            BrainStructure=f"CIFTI_STRUCTURE_{structure.name}",
            SurfaceNumberOfVertices=structure.mesh_size,
        )
        for structure, _ in spans
        if structure.mesh_size
    ]
    parcel_elements = np.split(placed.weights.indices, placed.weights.indptr[1:-1])
    for name, elements in zip(placed.parcels.names, parcel_elements, strict=True):
        content = []
        voxels = elements[:0] if spans else elements
        for structure, span in spans:
            in_span = (elements >= span.start) & (elements < span.stop)
            members = structure.members[elements[in_span] - span.start]
            if structure.mesh_size is None:
                voxels = np.append(voxels, members)
            elif len(members):
                content.append(
                    _tag(
                        "Vertices",
                        _numbers(members),
                        BrainStructure=f"CIFTI_STRUCTURE_{structure.name}",
                    )
                )
        if len(voxels):
            content.append(_voxels(grid, voxels))
        parts.append(_tag("Parcel", content, Name=name))
    return _map(axes, "PARCELS", parts)
