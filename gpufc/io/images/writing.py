"""Writing NIfTI and CIFTI files. Series are streamed, and carry their true TR."""

from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from gpufc.errors import InputError
from gpufc.scan.geometry import Geometry, Grayordinates, Grid, Regions
from gpufc.scan.parcellation import Parcellation
from gpufc.scan.voxels import Voxels


def extension(geometry: Geometry, cifti: str = "dscalar") -> str:
    if isinstance(geometry, Regions):
        raise InputError("Regional series have no voxels to map. Give images, or leave maps out.")
    return ".nii.gz" if isinstance(geometry, Grid) else f".{cifti}.nii"


def write_maps(path: Path, geometry: Geometry, maps: np.ndarray, names: Sequence[str]) -> None:
    """Write maps x elements."""
    if isinstance(geometry, Grid):
        _write_volumes(path, geometry, len(maps), None, np.arange(geometry.size), [maps])
    else:
        from nibabel.cifti2 import ScalarAxis

        _save(path, maps, ScalarAxis(names), _models(geometry), "ConnDenseScalar")


def write_labels(
    path: Path, geometry: Geometry, maps: dict[str, np.ndarray], table: dict[int, tuple]
) -> None:
    """Write a dlabel; the table gives each label's name and its red, green, blue and alpha."""
    from nibabel.cifti2 import LabelAxis

    axis = LabelAxis(list(maps), [{0: ("???", (1.0, 1.0, 1.0, 0.0)), **table}] * len(maps))
    _save(path, np.array(list(maps.values())), axis, _models(geometry), "ConnDenseLabel")


def write_series(path: Path, voxels: Voxels, tr: float | None) -> None:
    """Write a scan, with 0 in the elements that the voxels lack."""
    geometry, download = voxels.geometry, voxels.backend.download
    if isinstance(geometry, Grid):
        blocks = (download(block) for _, block in voxels.blocks())
        _write_volumes(path, geometry, voxels.frames, tr, voxels.elements, blocks)
        return
    zeros = np.broadcast_to(np.float32(0), (voxels.frames, geometry.size))
    _save(path, zeros, _time(voxels.frames, tr), _models(geometry), "ConnDenseSeries")
    with path.open("r+b") as file:
        start = file.seek(-zeros.nbytes, 2)
        for span, tile in voxels.tiles(copies=2):
            for element, series in zip(
                voxels.elements[span].tolist(), download(tile).T, strict=True
            ):
                file.seek(start + 4 * voxels.frames * element)
                file.write(series.tobytes())


def write_parcel_series(path: Path, series: np.ndarray, parcels: Any, tr: float | None) -> None:
    _save(path, series, _time(len(series), tr), parcels, "ConnParcelSries")


def write_parcel_matrix(path: Path, matrix: np.ndarray, parcels: Any) -> None:
    _save(path, matrix, parcels, parcels, "ConnParcels")


def parcels_axis(geometry: Geometry, placed: Parcellation) -> Any:
    """Return CIFTI's description of the parcels."""
    from nibabel.cifti2 import ParcelsAxis

    models = _models(geometry)
    voxels, vertices = [], []
    for members in np.split(placed.weights.indices, placed.weights.indptr[1:-1]):
        voxels.append(models.voxel[members[models.vertex[members] < 0]])
        on_mesh = {name: members[models.name[members] == name] for name in models.nvertices}
        vertices.append({name: models.vertex[own] for name, own in on_mesh.items() if len(own)})
    affine, shape = (models.affine, models.volume_shape) if any(map(len, voxels)) else (None, None)
    return ParcelsAxis(placed.parcels.names, voxels, vertices, affine, shape, models.nvertices)


def _write_volumes(
    path: Path,
    grid: Grid,
    frames: int,
    tr: float | None,
    elements: np.ndarray,
    blocks: Iterable[np.ndarray],
) -> None:
    from isal import igzip
    from nibabel import Nifti1Header, Nifti2Header

    header = (Nifti1Header if max(frames, *grid.shape) < 2**15 else Nifti2Header)()
    header.set_data_shape(grid.shape if frames == 1 else (*grid.shape, frames))
    header.set_qform(grid.affine, "aligned")
    header.set_sform(grid.affine, "aligned")
    header.set_xyzt_units("mm", "sec" if tr else None)
    header["pixdim"][4] = tr or 0
    header.set_data_offset(len(header.binaryblock) + 4)
    volume = np.zeros(grid.size, np.float32)
    with path.open("wb") as raw, igzip.IGzipFile("", "wb", 1, raw, mtime=0) as file:
        file.write(header.binaryblock + bytes(4))
        for frame in (frame for block in blocks for frame in block):
            volume[elements] = frame
            file.write(volume.data)


def _time(frames: int, tr: float | None) -> Any:
    from nibabel.cifti2 import SeriesAxis

    return SeriesAxis(0, tr or 0, frames)


def _models(geometry: Geometry) -> Any:
    from nibabel.cifti2 import BrainModelAxis

    def of_voxels(name: str, members: np.ndarray, grid: Grid) -> Any:
        indices = np.column_stack(np.unravel_index(members, grid.shape, order="F"))
        return BrainModelAxis(name, indices, affine=grid.affine, volume_shape=grid.shape)

    if isinstance(geometry, Grid):
        return of_voxels("OTHER", np.arange(geometry.size), geometry)
    assert isinstance(geometry, Grayordinates)
    first, *rest = (
        of_voxels(one.name, one.members, geometry.grid)
        if one.mesh_size is None and geometry.grid
        else BrainModelAxis.from_surface(one.members, one.mesh_size, one.name)
        for one in geometry.structures
    )
    return sum(rest, first)


def _save(path: Path, values: np.ndarray, rows: Any, columns: Any, intent: str) -> None:
    from nibabel import Cifti2Image

    image = Cifti2Image(values.astype(np.float32, copy=False), (rows, columns))
    image.nifti_header.set_intent(intent)
    image.to_filename(path)
