"""What an image's header says, checked before anything is allocated for its values."""

import math
import os
import struct
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np

from gpufc.errors import InputError
from gpufc.io import limits
from gpufc.io.images.analyze import analyze_affine, analyze_scaling
from gpufc.io.images.cifti import parse_cifti
from gpufc.io.images.grids import checked_grid, nifti_grid
from gpufc.io.images.stream import Stream, damaged, file_status, open_stream
from gpufc.io.names import IMAGE_PAIRS, image_files
from gpufc.scan.data.geometry import Geometry

if TYPE_CHECKING:
    from nibabel import AnalyzeHeader

_NIFTI_1, _NIFTI_2 = 348, 540  # the sizes of their headers
CIFTI_EXTENSION = 32
# Matrices, vectors, colours and FSL's warps, whose components lie along the fifth axis.
_VECTOR_INTENTS = (*range(1004, 1012), 2003, 2004, *range(2006, 2010))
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
    held: np.ndarray | None = field(default=None, repr=False)  # the values, if read whole
    data_file: str | None = None  # where the values lie apart from the header


def holding(
    path: str,
    geometry: Geometry,
    values: np.ndarray,
    kind: str = "series",
    *,
    label_tables: tuple[dict[int, str], ...] = (),
    notes: tuple[str, ...] = (),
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
        notes=notes,
        held=values,
    )


def open_nifti(path: str) -> Image:
    """Read the header of a NIfTI or CIFTI file, or of a .hdr/.img pair, given either file."""
    from nibabel import Nifti1Header, Spm2AnalyzeHeader

    paired = path.lower().endswith(IMAGE_PAIRS)
    header_file, data_file, *matrix_files = _pair(path) if paired else (path, path)
    with open_stream(header_file, 2**15) as stream:
        header = _read_header(stream, paired)
        shape = _shape(path, header)
        dtype = _dtype(path, header)
        offset = _offset(path, header, paired)
        xml = _cifti_xml(stream, header, offset) if len(shape) > 4 and not paired else None
    if paired:
        with open_stream(data_file, 2**15) as stream:
            pass  # for its size
    if xml is None:
        x, y, z = (*shape, 1, 1)[:3]
        size = x * y * z
        frames, tr, notes = _time_axis(path, header, shape)
    else:
        frames, size = shape[4], math.prod(shape[5:])
    limits.check_limit(path, size, limits.ELEMENTS, "voxels or grayordinates")
    limits.check_limit(path, frames, limits.FRAMES, "frames")
    if offset + frames * size * dtype.itemsize > stream.most_bytes:
        raise damaged(data_file, "it is truncated, with less data than its header states")
    if xml is not None:
        geometry, kind, step, tables = parse_cifti(path, xml, frames, size)
        storage = dtype, *_scaling(path, header), offset
        return Image(path, geometry, frames, kind, *storage, step, True, tables)
    if isinstance(header, Nifti1Header):
        storage = dtype, *_scaling(path, header), offset
        grid, grid_notes = nifti_grid(path, header, (x, y, z))
    else:
        assert isinstance(header, Spm2AnalyzeHeader)
        storage = dtype, *analyze_scaling(header), offset
        affine, note = analyze_affine(path, header, next(iter(matrix_files), None))
        grid, grid_notes = checked_grid(path, (x, y, z), affine), [note]
    return Image(
        path,
        grid,
        frames,
        "volume",
        *storage,
        *tr,
        notes=(*grid_notes, *notes),
        data_file=data_file,
    )


def _pair(path: str) -> tuple[str, ...]:
    files = image_files(path)
    file_status(path)
    if absent := [file for file in files if not os.path.lexists(file)]:
        raise InputError(
            f"{path} is half of an image, and {absent[0]} does not exist. Keep the .hdr and the "
            ".img together, under one name."
        )
    return files


def _time_axis(
    path: str, header: "AnalyzeHeader", shape: tuple[int, ...]
) -> tuple[int, tuple[float | None, bool], list[str]]:
    """Return a volume's frames, its TR with whether that has a unit, and notes."""
    if math.prod(shape[4:]) == 1:
        return (*shape, 1, 1, 1)[3], _tr(header), []
    if shape[3] > 1 or math.prod(shape[5:]) > 1:
        raise InputError(
            f"{path} has the shape {shape}, and no CIFTI header. "
            "Give an image with three axes of space and at most one of time."
        )
    if shape[4] <= 3 or int(header.get("intent_code", 0)) in _VECTOR_INTENTS:
        raise InputError(
            f"{path} has the shape {shape}: a vector in each voxel, as a warp or a tensor has. "
            "Give an image with three axes of space and at most one of time."
        )
    tr = _tr(header)
    note = f"{path} has the shape {shape}, as AFNI writes, and its fifth axis is read as frames."
    # The fourth axis is unused, so a step of 1 along it is a default.
    return shape[4], (None, False) if tr[0] == 1 else tr, [note]


def _read_header(stream: Stream, paired: bool) -> "AnalyzeHeader":
    from nibabel import Nifti1Header, Nifti2Header, Spm2AnalyzeHeader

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
        magic = header["magic"].item()
        if magic in (b"n+1", b"n+2") or (paired and magic in (b"ni1", b"ni2")):
            return header
        if paired and size == _NIFTI_1:
            return Spm2AnalyzeHeader(block, order, check=False)
    if start.startswith((b"/annex/", b"version https://git-lfs")) or b".git/annex/" in start:
        raise InputError(
            f"{stream.path} only points to an image. "
            "Fetch it with `datalad get`, `git annex get` or `git lfs pull`."
        )
    if not start:
        raise damaged(stream.path, "it is empty")
    raise InputError(f"{stream.path} is not a NIfTI or CIFTI image. Convert it to .nii or .nii.gz.")


def _shape(path: str, header: "AnalyzeHeader") -> tuple[int, ...]:
    axes, *lengths = header["dim"].tolist()
    if not 1 <= axes <= 7 or min(lengths[:axes]) < 1:
        raise damaged(path, f"its header gives the dimensions {[axes, *lengths]}")
    return tuple(lengths[:axes])


def _dtype(path: str, header: "AnalyzeHeader") -> np.dtype:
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


def _offset(path: str, header: "AnalyzeHeader", paired: bool) -> int:
    offset = header["vox_offset"].item()
    if not math.isfinite(offset) or (paired and offset < 0):
        raise damaged(path, "its header does not say where the data start")
    limits.check_limit(path, int(offset), limits.HEADER_BYTES, "bytes of header")
    if paired:
        return int(offset)
    return max(int(offset), int(header["sizeof_hdr"]) + 4)  # as the standard reads a smaller one


def _scaling(path: str, header: "AnalyzeHeader") -> tuple[float, float]:
    slope, intercept = float(header["scl_slope"]), float(header["scl_inter"])
    if slope == 0 or not math.isfinite(slope):  # the ways to say that there is no scaling
        return 1.0, 0.0
    if not math.isfinite(intercept):
        raise damaged(path, f"its header gives the intercept {intercept}")
    return slope, intercept


def _tr(header: "AnalyzeHeader") -> tuple[float | None, bool]:
    step = header["pixdim"][4]
    unit = int(header.get("xyzt_units", 0)) & 0x38
    if header["dim"][0] < 4 or not 0 < step < math.inf:
        return None, False
    value = float(str(np.float32(step)))  # 0.72, not 0.7200000286
    if unit in _UNITS_PER_SECOND:
        return round(value / _UNITS_PER_SECOND[unit], 9), True
    # Libraries write 1 with no unit when they are told nothing.
    return (None if unit or value == 1 else value), False


def _cifti_xml(stream: Stream, header: "AnalyzeHeader", offset: int) -> bytes | None:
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
