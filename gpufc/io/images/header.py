"""What an image's header says, checked before anything is allocated for its values."""

import math
import struct
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np

from gpufc.errors import InputError
from gpufc.io import limits
from gpufc.io.images.cifti import parse_cifti
from gpufc.io.images.stream import Stream, damaged, open_stream
from gpufc.scan.data.geometry import Geometry, Grid

if TYPE_CHECKING:
    from nibabel import Nifti1Header

_NIFTI_1, _NIFTI_2 = 348, 540  # the sizes of their headers
CIFTI_EXTENSION = 32
_UNITS_PER_SECOND = {8: 1, 16: 1000, 24: 1_000_000}  # by the time bits of xyzt_units


@dataclass(frozen=True, eq=False)
class Image:
    """An image of `frames` frames or maps, each with a value per element of its geometry."""

    path: str
    geometry: Geometry
    frames: int
    kind: str  # "volume", or for CIFTI what its maps are: "series", "labels" or "scalars"
    dtype: np.dtype  # as stored, in the file's byte order
    slope: float
    intercept: float
    offset: int  # of the values
    tr: float | None  # seconds
    tr_has_unit: bool  # without a unit, `tr` is the header's number as it stands
    label_tables: tuple[dict[int, str], ...] = field(default=(), repr=False)  # one per map
    notes: tuple[str, ...] = ()
    held: np.ndarray | None = field(default=None, repr=False)  # of a format that is read whole


def holding(
    path: str,
    geometry: Geometry,
    values: np.ndarray,
    kind: str = "series",
    *,
    label_tables: tuple[dict[int, str], ...] = (),
) -> Image:
    """Return the image of frames x elements values that have been read already."""
    limits.check_limit(path, len(values), limits.FRAMES, "frames")
    values = np.ascontiguousarray(values, values.dtype.newbyteorder("="))
    return Image(
        path,
        geometry,
        len(values),
        kind,
        values.dtype,
        slope=1.0,
        intercept=0.0,
        offset=0,
        tr=None,
        tr_has_unit=False,
        label_tables=label_tables,
        held=values,
    )


def open_nifti(path: str) -> Image:
    """Read an image's header."""
    with open_stream(path, 2**15) as stream:
        header = _read_header(stream)
        shape = _shape(path, header)
        dtype = _dtype(path, header)
        offset = _offset(path, header)
        xml = _cifti_xml(stream, header, offset) if len(shape) > 4 else None
    if xml is None:
        if math.prod(shape[4:]) > 1:
            raise InputError(
                f"{path} has the shape {shape}, and no CIFTI header. "
                "Give an image with three axes of space and at most one of time."
            )
        x, y, z, frames = (*shape, 1, 1, 1)[:4]
        size = x * y * z
    else:
        frames, size = shape[4], math.prod(shape[5:])
    limits.check_limit(path, size, limits.ELEMENTS, "voxels or grayordinates")
    limits.check_limit(path, frames, limits.FRAMES, "frames")
    if offset + frames * size * dtype.itemsize > stream.most_bytes:
        raise damaged(path, "it is truncated, with less data than its header states")
    storage = dtype, *_scaling(path, header), offset
    if xml is not None:
        geometry, kind, tr, tables = parse_cifti(path, xml, frames, size)
        return Image(path, geometry, frames, kind, *storage, tr, True, tables)
    notes = []
    if not header["sform_code"] and not header["qform_code"]:
        notes.append(f"{path} states no orientation, so it is taken as LAS, centred on the origin.")
    grid = Grid((x, y, z), _affine(path, header))
    return Image(path, grid, frames, "volume", *storage, *_tr(header), notes=tuple(notes))


def _read_header(stream: Stream) -> "Nifti1Header":
    from nibabel import Nifti1Header, Nifti2Header

    start = stream.read(_NIFTI_1)
    for order in "<>":
        size = struct.unpack(f"{order}i", start[:4].ljust(4))[0]
        if size not in (_NIFTI_1, _NIFTI_2):
            continue
        block = start + stream.read(size - _NIFTI_1)
        if len(block) < size:
            raise damaged(stream.path, "it is truncated within its header")
        # Unchecked, because nibabel refuses quirks that do no harm, such as a CIFTI pixdim of 0.
        header = (Nifti1Header if size == _NIFTI_1 else Nifti2Header)(block, order, check=False)
        if header["magic"].item() in (b"n+1", b"n+2"):
            return header
    if start.startswith((b"/annex/", b"version https://git-lfs")) or b".git/annex/" in start:
        raise InputError(
            f"{stream.path} only points to an image. "
            "Fetch it with `datalad get`, `git annex get` or `git lfs pull`."
        )
    if not start:
        raise damaged(stream.path, "it is empty")
    raise InputError(f"{stream.path} is not a NIfTI or CIFTI image. Convert it to .nii or .nii.gz.")


def _shape(path: str, header: "Nifti1Header") -> tuple[int, ...]:
    axes, *lengths = header["dim"].tolist()
    if not 1 <= axes <= 7 or min(lengths[:axes]) < 1:
        raise damaged(path, f"its header gives the dimensions {[axes, *lengths]}")
    return tuple(lengths[:axes])


def _dtype(path: str, header: "Nifti1Header") -> np.dtype:
    try:
        dtype = header.get_data_dtype()
    except KeyError:
        raise damaged(path, f"its header gives the data type {header['datatype']}") from None
    if dtype.kind not in "iuf" or dtype.itemsize > 8:
        raise InputError(
            f"{path} holds values of type {header.get_value_label('datatype')}. "
            "Convert it to integers, float32 or float64."
        )
    return dtype


def _offset(path: str, header: "Nifti1Header") -> int:
    offset = header["vox_offset"].item()
    if not math.isfinite(offset):
        raise damaged(path, "its header does not say where the data start")
    limits.check_limit(path, int(offset), limits.HEADER_BYTES, "bytes of header")
    return max(int(offset), int(header["sizeof_hdr"]) + 4)  # as the standard reads a smaller one


def _scaling(path: str, header: "Nifti1Header") -> tuple[float, float]:
    slope, intercept = float(header["scl_slope"]), float(header["scl_inter"])
    if slope == 0 or not math.isfinite(slope):  # the ways to say that there is no scaling
        return 1.0, 0.0
    if not math.isfinite(intercept):
        raise damaged(path, f"its header gives the intercept {intercept}")
    return slope, intercept


def _affine(path: str, header: "Nifti1Header") -> np.ndarray:
    from nibabel.spatialimages import HeaderDataError

    pixdim = header["pixdim"]
    pixdim[0] = -1 if pixdim[0] < 0 else 1
    pixdim[1:4] = np.abs(pixdim[1:4])
    try:
        with np.errstate(all="ignore"):
            affine = np.array(header.get_best_affine(), np.float64)
        if np.isfinite(affine).all() and np.linalg.matrix_rank(affine[:3, :3]) == 3:
            return affine
    except (HeaderDataError, ValueError):
        pass
    raise InputError(
        f"{path} has an affine that does not place its voxels in space. "
        "Repair its sform, for example with `fslcpgeom` from an image on the same grid."
    )


def _tr(header: "Nifti1Header") -> tuple[float | None, bool]:
    step = header["pixdim"][4]
    unit = int(header["xyzt_units"]) & 0x38
    if header["dim"][0] < 4 or not 0 < step < math.inf:
        return None, False
    value = float(str(np.float32(step)))  # 0.72, not 0.7200000286
    if unit in _UNITS_PER_SECOND:
        return round(value / _UNITS_PER_SECOND[unit], 9), True
    # Libraries write 1 with no unit when they are told nothing.
    return (None if unit or value == 1 else value), False


def _cifti_xml(stream: Stream, header: "Nifti1Header", offset: int) -> bytes | None:
    position = int(header["sizeof_hdr"]) + 4
    if offset > stream.most_bytes:
        raise damaged(stream.path, "it is truncated within its header")
    stream.seek(position)
    while position + 8 <= offset and len(start := stream.read(8)) == 8:
        size, code = struct.unpack(f"{header.endianness}ii", start)
        if not 8 <= size <= offset - position:
            break
        if code == CIFTI_EXTENSION:
            return stream.read(size - 8).rstrip(b"\0")
        position += size
        stream.seek(position)
    return None
