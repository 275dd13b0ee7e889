"""An image's values, streamed in order of time."""

import math
from collections.abc import Iterator

import numpy as np

from gpufc.backend import get_backend
from gpufc.io import limits
from gpufc.io.images.header import Image
from gpufc.io.images.stream import Stream, open_stream

BLOCK_BYTES = 2**22  # of a block that is yielded
SLAB_BYTES = 2**20  # read at once, so that it is still in the cache when it is gathered
PASS_BYTES = 2**28  # of a CIFTI file's frames that are transposed in one pass over it
_KERNEL_MIN_VALUES = 2**17  # for fewer, a kernel is not worth loading
_TILE = 256  # rows transposed at once: one cache line of each fits the first-level cache
_SEEK_BYTES = 2**15  # skipping less than this costs more than reading it


def read_frames(image: Image, elements: np.ndarray) -> Iterator[np.ndarray]:
    """Yield the stored values of ascending elements, as frames x elements in native byte order.

    A block may be overwritten by the next. The file is only known to
    be sound at the end.
    """
    elements = np.asarray(elements, np.intp)
    if len(elements) and not 0 <= elements[0] <= elements[-1] < image.geometry.size:
        raise IndexError(f"{image.path} has only {image.geometry.size} elements")
    if image.held is not None:
        return _from_memory(image.held, elements)
    if image.kind == "volume":
        return _volumes(image, elements)
    return _grayordinates(image, elements)


def time_runs_fastest(image: Image) -> bool:
    return image.held is None and image.kind != "volume"


def read_series(image: Image, elements: np.ndarray) -> Iterator[np.ndarray]:
    """Yield ascending elements of a CIFTI file as they lie in it: some elements x all frames."""
    with open_stream(image.data_file or image.path) as stream:
        for tile in _tiles(stream, image, elements, 0, image.frames):
            yield tile.astype(image.dtype.newbyteorder("="), copy=False)
        stream.finish()


def read_values(image: Image) -> np.ndarray:
    """Return all of a small image, scaled, as frames x elements."""
    if image.held is not None:
        return image.held.copy()
    size = image.geometry.size
    limits.check_limit(image.path, image.frames * size, limits.WHOLE_VALUES, "values")
    values = np.empty(image.frames * size, image.dtype)
    with open_stream(image.data_file or image.path) as stream:
        stream.seek(image.offset)
        stream.fill(values)
        stream.finish()
    values = values.astype(image.dtype.newbyteorder("="), copy=False)
    if (image.slope, image.intercept) != (1, 0):
        values = values * np.float64(image.slope) + image.intercept
    return values.reshape(image.frames, size, order="C" if image.kind == "volume" else "F")


def _rows_within(budget_bytes: int, row_bytes: int, max_rows: int) -> int:
    return min(max(budget_bytes // max(row_bytes, 1), 1), max_rows)


def _gather(frames: np.ndarray, elements: np.ndarray, out: np.ndarray) -> None:
    if frames.size < _KERNEL_MIN_VALUES or not frames.flags.aligned:
        # In its default mode, take writes to a temporary array and then copies.
        np.take(frames, elements, axis=1, out=out, mode="clip")
    else:
        get_backend("cpu", 1).gather(frames, elements, out)


def _from_memory(held: np.ndarray, elements: np.ndarray) -> Iterator[np.ndarray]:
    step = _rows_within(BLOCK_BYTES, len(elements) * held.itemsize, len(held))
    blocks = np.empty((step, len(elements)), held.dtype)
    for top in range(0, len(held), step):
        frames = held[top : top + step]
        _gather(frames, elements, blocks[: len(frames)])
        yield blocks[: len(frames)]


def _volumes(image: Image, elements: np.ndarray) -> Iterator[np.ndarray]:
    size = image.geometry.size
    dtype = image.dtype.newbyteorder("=")
    step = _rows_within(BLOCK_BYTES, len(elements) * dtype.itemsize, image.frames)
    blocks = np.empty((step, len(elements)), dtype)
    slab = np.empty((_rows_within(SLAB_BYTES, size * dtype.itemsize, step), size), dtype)
    with open_stream(image.data_file or image.path) as stream:
        stream.seek(image.offset)
        for start in range(0, image.frames, step):
            block = blocks[: image.frames - start]
            if len(elements) == size:
                stream.fill(block)
            else:
                for first in range(0, len(block), len(slab)):
                    part = block[first : first + len(slab)]
                    stream.fill(slab[: len(part)])
                    _gather(slab[: len(part)], elements, part)
            yield block if image.dtype.isnative else block.byteswap(inplace=True)
        stream.finish()


def _grayordinates(image: Image, elements: np.ndarray) -> Iterator[np.ndarray]:
    """Time runs fastest on disk, so every frame needs a piece of every part of the file."""
    frame_bytes = len(elements) * image.dtype.itemsize
    passes = math.ceil(image.frames / _rows_within(PASS_BYTES, frame_bytes, image.frames))
    span = math.ceil(image.frames / passes)
    step = _rows_within(BLOCK_BYTES, frame_bytes, image.frames)
    held = np.empty((span, len(elements)), image.dtype.newbyteorder("="))
    for start in range(0, image.frames, span):
        frames = held[: image.frames - start]
        column = 0
        with open_stream(image.data_file or image.path) as stream:
            for tile in _tiles(stream, image, elements, start, start + len(frames)):
                frames[:, column : column + len(tile)] = tile.T
                column += len(tile)
            stream.finish()
        for first in range(0, len(frames), step):
            yield frames[first : first + step]


def _tiles(
    stream: Stream, image: Image, elements: np.ndarray, start: int, stop: int
) -> Iterator[np.ndarray]:
    """Yield a span of frames for a few elements at a time, as elements x frames."""
    itemsize = image.dtype.itemsize
    row_bytes = image.frames * itemsize
    if (image.frames - (stop - start)) * itemsize >= _SEEK_BYTES:
        # Reading only the span keeps the time linear in the frames, however many passes it takes.
        tile_rows = _rows_within(8 * SLAB_BYTES, (stop - start) * itemsize, _TILE)
        tile = np.empty((tile_rows, stop - start), image.dtype)
        for first in range(0, len(elements), len(tile)):
            batch = elements[first : first + len(tile)].tolist()
            for row, element in zip(tile, batch, strict=False):
                stream.seek(image.offset + element * row_bytes + start * itemsize)
                stream.fill(row)
            yield tile[: len(batch)]
        return
    slab_rows = _rows_within(SLAB_BYTES, row_bytes, len(elements) + _TILE)
    slab = np.empty((slab_rows, image.frames), image.dtype)
    first = 0
    while first < len(elements):
        lowest = int(elements[first])
        rows = elements[first : np.searchsorted(elements, lowest + len(slab))] - lowest
        stream.seek(image.offset + lowest * row_bytes)
        stream.fill(slab[: rows[-1] + 1])
        for offset in range(0, len(rows), _TILE):
            batch = rows[offset : offset + _TILE]
            consecutive = batch[-1] - batch[0] == len(batch) - 1
            yield slab[slice(batch[0], batch[-1] + 1) if consecutive else batch, start:stop]
        first += len(rows)
