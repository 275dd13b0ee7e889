"""Zarr 3 arrays of one shard, chunked along the first axis, written and read as streams.

Any Zarr library reads them. They are not read through zarr-python here, because it checks and
copies every chunk on one event-loop thread that all of a process's readers share, reads a
missing chunk as the fill value, and holds a whole shard in memory to write it.

Faults in the bytes are raised as ValueError, for the caller to say which run they belong to.
"""

import math
from collections.abc import Iterable, Iterator
from io import BufferedReader
from typing import TYPE_CHECKING, Any

import numpy as np
from google_crc32c import value as crc32c

from gpufc.backend.checksums import Checksum
from gpufc.backend.interface import Staging
from gpufc.io import limits
from gpufc.store.zarr.location import Location

if TYPE_CHECKING:
    from numcodecs import Blosc

CHUNK_BYTES = 2**22
# Brain voxels are mostly noise: LZ4 saves little on them and halves the speed of reading. So an
# array is compressed only if its first chunk shrinks to this share, as with an empty background.
_WORTH_COMPRESSING = 0.5
_BYTES = {"name": "bytes", "configuration": {"endian": "little"}}
_CRC = {"name": "crc32c"}


def _layout(shape: list[int], dtype: np.dtype, rows: int, compressed: bool) -> dict[str, Any]:
    options = {"cname": "lz4", "clevel": 5, "shuffle": "shuffle", "blocksize": 0}
    blosc = {"name": "blosc", "configuration": options | {"typesize": dtype.itemsize}}
    sharding = {
        "chunk_shape": [rows, *shape[1:]],
        "codecs": [_BYTES, blosc, _CRC] if compressed else [_BYTES, _CRC],
        "index_codecs": [_BYTES, _CRC],
        "index_location": "end",
    }
    shard = [-(-shape[0] // rows) * rows, *shape[1:]]
    return {
        "shape": shape,
        "data_type": dtype.name,
        "chunk_grid": {"name": "regular", "configuration": {"chunk_shape": shard}},
        "chunk_key_encoding": {"name": "v2", "configuration": {"separator": "."}},
        "fill_value": "NaN" if dtype.kind == "f" else 0,
        "codecs": [{"name": "sharding_indexed", "configuration": sharding}],
    }


def plain_shard_bytes(metadata: dict[str, Any]) -> int:
    """Return the size of the shard of an array that is not compressed."""
    chunk = metadata["codecs"][0]["configuration"]["chunk_shape"]
    chunks = -(-metadata["shape"][0] // chunk[0])
    # A chunk has a checksum of 4 bytes and 16 bytes in the index, which has a checksum too.
    return chunks * (math.prod(chunk) * np.dtype(metadata["data_type"]).itemsize + 4 + 16) + 4


def shard_of(array: Location, axes: int) -> Location:
    return array / ".".join("0" * axes)


def _blosc() -> "Blosc":
    from numcodecs import Blosc, blosc

    blosc.use_threads = False  # as zarr-python sets it; the scheduler decides on threads
    return Blosc("lz4", 5, Blosc.SHUFFLE)


def _bytes_of(array: np.ndarray) -> np.ndarray:
    return array.reshape(-1).view(np.uint8)


def write_array(
    array: Location,
    shape: tuple[int, ...],
    dtype: np.dtype,
    blocks: Iterable[np.ndarray],
    *,
    chunk_bytes: int | None = None,
    compress: bool = True,
    **metadata: Any,
) -> int:
    """Store an array that comes as blocks of rows, and return the size of its shard."""
    most_rows = max((chunk_bytes or CHUNK_BYTES) // (math.prod(shape[1:]) * dtype.itemsize), 1)
    rows = math.ceil(shape[0] / math.ceil(shape[0] / most_rows))
    index: list[tuple[int, int]] = []
    compressed = False
    with shard_of(array, len(shape)).writer() as file:

        def put(content: np.ndarray) -> None:
            file.write(content.data)
            file.write(crc32c(content).to_bytes(4, "little"))

        buffer = np.empty((rows, *shape[1:]), dtype.newbyteorder("<"))
        for chunk in _rechunked(blocks, buffer, shape[0]):
            content = _bytes_of(chunk)
            if compressed or (compress and not index):
                packed = _blosc().encode(chunk)
                compressed = compressed or len(packed) <= _WORTH_COMPRESSING * chunk.nbytes
                content = np.frombuffer(packed, np.uint8) if compressed else content
            index.append((sum(index[-1]) if index else 0, len(content) + 4))
            put(content)
        put(_bytes_of(np.array(index, "<u8")))
    layout = _layout(list(map(int, shape)), dtype, rows, compressed)
    array.write_metadata("array", **layout, **metadata)
    return sum(index[-1]) + 16 * len(index) + 4


def _rechunked(
    blocks: Iterable[np.ndarray], buffer: np.ndarray, total: int
) -> Iterator[np.ndarray]:
    seen = 0
    for block in blocks:
        while len(block):
            filled = seen % len(buffer)
            part, block = block[: len(buffer) - filled], block[len(buffer) - filled :]
            buffer[filled : filled + len(part)] = part
            seen += len(part)
            if seen % len(buffer) == 0:
                yield buffer
    if seen != total:
        raise ValueError(f"{seen} rows were given for an array of {total}")
    if seen % len(buffer):
        buffer[seen % len(buffer) :] = 0  # Zarr stores the last chunk at full size
        yield buffer


class StoredArray:
    """An array that `write_array` made."""

    def __init__(self, array: Location) -> None:
        metadata = array.metadata()
        self.attributes: dict[str, Any] = metadata.get("attributes", {})
        sharding = metadata["codecs"][0]["configuration"]
        self.shape = tuple(metadata["shape"])
        self.dtype = np.dtype(metadata["data_type"])
        self._rows = sharding["chunk_shape"][0]
        self.is_compressed = len(sharding["codecs"]) == 3
        self._shard = shard_of(array, len(self.shape))
        expected = _layout(list(self.shape), self.dtype, self._rows, self.is_compressed)
        if any(metadata[key] != value for key, value in expected.items()):
            raise ValueError(f"{array.path} is not chunked and encoded as gpufc writes it")
        if self.dtype.kind not in "iuf" or not 0 < self._rows <= self.shape[0]:
            raise ValueError(f"{array.path} has an impossible type or chunk shape")
        values = self._rows * math.prod(self.shape[1:])
        limits.check_limit(array.path, values, limits.ELEMENTS, "values in a chunk")

    def whole(self) -> np.ndarray:
        limits.check_limit(self._shard.path, math.prod(self.shape), limits.WHOLE_VALUES, "values")
        return self.span(0, self.shape[0])

    def span(self, start: int, stop: int) -> np.ndarray:
        if not 0 <= start <= stop <= self.shape[0]:
            raise ValueError(f"{self._shard.path} lacks the rows {start} to {stop}")
        out = np.empty((stop - start, *self.shape[1:]), self.dtype)
        filled = 0
        for chunk in self.chunks(start, stop):
            out[filled : filled + len(chunk)] = chunk
            filled += len(chunk)
        return out

    def chunks(
        self,
        first: int = 0,
        stop: int | None = None,
        staging: Staging | None = None,
        unchecked: Checksum | None = None,
    ) -> Iterator[np.ndarray]:
        """Yield the rows chunk by chunk: in one buffer, which may be changed, or in `staging`.

        The check of an array that is read whole, and is not compressed, can be left `unchecked`.
        """
        stop = self.shape[0] if stop is None else stop
        starts = range(0, self.shape[0], self._rows)
        size = self._shard.size()
        shape = self._rows, *self.shape[1:]
        raw_bytes = math.prod(shape) * self.dtype.itemsize
        # Blosc adds at most its header of 16 bytes.
        min_bytes, max_bytes = (
            (16, raw_bytes + 16) if self.is_compressed else (raw_bytes, raw_bytes)
        )
        index_start = size - 16 * len(starts) - 4
        if index_start < 0:
            raise ValueError(f"{self._shard.path} is truncated")
        buffer = np.empty(max_bytes, np.uint8)
        unpacked: np.ndarray = np.empty(raw_bytes, np.uint8) if self.is_compressed else buffer
        with self._shard.reader() as file:
            index = np.empty(16 * len(starts), np.uint8)
            index = self._checked(file, index_start, index).view("<u8")
            for start, (offset, length) in zip(starts, index.reshape(-1, 2).tolist(), strict=True):
                if not first - self._rows < start < stop:
                    continue
                if not min_bytes <= length - 4 <= max_bytes or offset + length > index_start:
                    raise ValueError(f"{self._shard.path} lacks the chunk at row {start}")
                unpacked = staging(raw_bytes) if staging else unpacked
                room = buffer[: length - 4] if self.is_compressed else unpacked
                content = self._checked(file, offset, room, unchecked)
                if self.is_compressed:
                    if int.from_bytes(content[4:8].tobytes(), "little") != raw_bytes:
                        raise ValueError(f"{self._shard.path} has a chunk of the wrong size")
                    _blosc().decode(content, out=unpacked)
                chunk = unpacked.view(self.dtype.newbyteorder("<")).reshape(shape)
                if unchecked:
                    unchecked.padding = chunk[stop - start :].tobytes()
                yield chunk[max(first - start, 0) : stop - start].astype(self.dtype, copy=False)

    def _checked(
        self,
        file: BufferedReader,
        offset: int,
        content: np.ndarray,
        unchecked: Checksum | None = None,
    ) -> np.ndarray:
        """Fill an array of bytes, which their checksum follows."""
        file.seek(offset)
        whole = file.readinto(content.data) == len(content)
        stated = int.from_bytes(file.read(4), "little")
        if whole and unchecked:
            unchecked.add(stated, len(content))
        elif not whole or stated != crc32c(content):
            raise ValueError(f"{self._shard.path} fails its checksum at byte {offset}")
        return content
