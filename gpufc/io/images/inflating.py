"""Inflating a whole image at once, which libdeflate does faster than any library can stream."""

import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace

import numpy as np

from gpufc.io.images.header import Image
from gpufc.io.images.stream import file_status, open_stream

_LEAST_BYTES = 2**23  # a smaller file is streamed before libdeflate is imported
_LEAD_BYTES = 2**20
# A job reuses its buffers: mapping a fresh gigabyte can take a third as long as inflating it.
_idle_buffers: dict[object, np.ndarray] = {}
_IDLE_SECONDS = 5  # after which one goes, as a worker may outlive the job


def is_compressed(image: Image) -> bool:
    if image.held is not None:
        return False
    with open_stream(image.data_file or image.path, 2**10) as stream:
        return stream.compressed


def release_buffers() -> None:
    _idle_buffers.clear()


@contextmanager
def inflated(image: Image, memory_bytes: int) -> Iterator[Image | None]:
    """Yield a volume with its values in memory, checked against the file's checksum.

    Yield None unless it fits, and is one gzip member that holds just the image. Streaming reads any
    other file, or says how it is damaged.
    """
    path, shape = image.data_file or image.path, (image.frames, image.geometry.size)
    content_bytes = image.offset + shape[0] * shape[1] * image.dtype.itemsize
    buffer_bytes = (
        max(content_bytes, file_status(path).st_size) + _LEAD_BYTES + content_bytes // 500
    )
    buffer = _take_buffer(buffer_bytes, memory_bytes) if image.kind == "volume" else None
    if buffer is None or not _fill(buffer, path, content_bytes):
        del buffer
        yield None
        return
    values = buffer[image.offset : content_bytes].view(image.dtype).reshape(shape)
    if not image.dtype.isnative:
        values = values.byteswap(inplace=True).view(image.dtype.newbyteorder("="))
    yield replace(image, held=values)
    _idle_buffers[token := object()] = buffer
    expiry = threading.Timer(_IDLE_SECONDS, _idle_buffers.pop, (token, None))
    expiry.daemon = True
    expiry.start()


def _take_buffer(least_bytes: int, most_bytes: int) -> np.ndarray | None:
    with suppress(KeyError):
        if least_bytes <= len(buffer := _idle_buffers.popitem()[1]) <= most_bytes:
            return buffer
        del buffer
    with suppress(MemoryError):
        if least_bytes <= most_bytes:  # with some room for the next file
            return np.empty(min(least_bytes + least_bytes // 16, most_bytes), np.uint8)
    return None


def _fill(buffer: np.ndarray, path: str, content_bytes: int) -> bool:
    """Inflate a file into the start of a buffer, and tell whether that has worked."""
    content = buffer[:content_bytes]
    if content_bytes < _LEAST_BYTES:
        with open_stream(path) as stream:
            stream.fill(content)
            stream.finish()
        return True
    from imagecodecs import DeflateError, gzip_decode

    with suppress(OSError, DeflateError), open(path, "rb") as file:
        file_bytes = file.seek(-4, os.SEEK_END) + 4
        last_member_bytes = int.from_bytes(file.read(4), "little")
        if last_member_bytes != content_bytes % 2**32 or file_bytes > len(buffer):
            return False
        # The file lies at the buffer's end, which halves the memory. Deflate expands data by far
        # less than the lead, so writing stays behind reading; and if not, the checksum fails.
        packed = buffer[-file_bytes:]
        file.seek(0)
        file.readinto(packed.data)
        return len(gzip_decode(packed, out=content)) == content_bytes  # type: ignore[arg-type]
    return False
