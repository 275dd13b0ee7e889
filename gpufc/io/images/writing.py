"""Writing NIfTI and CIFTI files. Series are streamed, and carry their true TR."""

import struct
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

import numpy as np

from gpufc.errors import InputError
from gpufc.io.images import cifti_xml as xml
from gpufc.io.images.header import CIFTI_EXTENSION
from gpufc.scan.data.geometry import Geometry, Grid, Regions
from gpufc.scan.data.parcellation import Parcellation
from gpufc.scan.data.voxels import Voxels


def extension(geometry: Geometry, cifti: str = "dscalar") -> str:
    if isinstance(geometry, Regions):
        raise InputError("Regional series have no voxels to map. Give images, or leave maps out.")
    return ".nii.gz" if isinstance(geometry, Grid) else f".{cifti}.nii"


def write_maps(path: Path, geometry: Geometry, maps: np.ndarray, names: Sequence[str]) -> None:
    """Write maps x elements."""
    if isinstance(geometry, Grid):
        _write_volumes(path, geometry, len(maps), None, np.arange(geometry.size), [maps])
    else:
        _write_cifti(path, maps, "ConnDenseScalar", xml.named(names), xml.brain_models(geometry))


def write_labels(
    path: Path,
    geometry: Geometry,
    maps: dict[str, np.ndarray],
    table: Mapping[int, tuple[str, Sequence[float]]],
) -> None:
    """Write a dlabel; the table gives each label's name, and its red, green and blue."""
    axes = xml.named(list(maps), table), xml.brain_models(geometry)
    _write_cifti(path, np.array(list(maps.values())), "ConnDenseLabel", *axes)


def write_series(path: Path, voxels: Voxels, tr: float | None) -> None:
    """Write a scan, with 0 in the elements that the voxels lack."""
    geometry, frames = voxels.geometry, voxels.frames
    download = voxels.backend.download
    if isinstance(geometry, Grid):
        blocks = (download(block) for _, block in voxels.blocks())
        _write_volumes(path, geometry, frames, tr, voxels.elements, blocks)
        return
    axes = xml.series(frames, tr), xml.brain_models(geometry)
    with path.open("wb") as file:
        start = file.write(_cifti_header((frames, geometry.size), "ConnDenseSeries", axes))
        file.truncate(start + 4 * frames * geometry.size)
        for span, tile in voxels.tiles(copies=2):
            elements = voxels.elements[span].tolist()
            for element, series in zip(elements, download(tile).T, strict=True):
                file.seek(start + 4 * frames * element)
                file.write(series.tobytes())


def write_parcel_series(
    path: Path, series: np.ndarray, geometry: Geometry, placed: Parcellation, tr: float | None
) -> None:
    axes = xml.series(len(series), tr), xml.parcels("1", geometry, placed)
    _write_cifti(path, series, "ConnParcelSries", *axes)


def write_parcel_matrix(
    path: Path, matrix: np.ndarray, geometry: Geometry, placed: Parcellation
) -> None:
    _write_cifti(path, matrix, "ConnParcels", xml.parcels("0,1", geometry, placed))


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


def _write_cifti(path: Path, values: np.ndarray, intent: str, *axes: str) -> None:
    path.write_bytes(
        _cifti_header(values.shape, intent, axes) + values.astype(np.float32).tobytes("F")
    )


def _cifti_header(shape: tuple[int, ...], intent: str, axes: Sequence[str]) -> bytes:
    from nibabel import Nifti2Header, cifti2  # noqa: F401  (the second registers the intents)

    text = xml.document(*axes)
    text += bytes(-(len(text) + 8) % 16)
    header = Nifti2Header()
    header.set_data_shape((1, 1, 1, 1, *shape))
    header.set_intent(intent, name=intent)
    header.set_xyzt_units("mm", "sec")
    header.set_data_offset(len(header.binaryblock) + 12 + len(text))
    extension_start = struct.pack("=ii", len(text) + 8, CIFTI_EXTENSION)
    return header.binaryblock + b"\1\0\0\0" + extension_start + text
