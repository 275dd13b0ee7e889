"""Digests by which a file is known again, wherever it lies."""

import hashlib
import math
import os
from contextlib import suppress

_SAMPLES, _SAMPLE_BYTES = 61, 2**16  # a prime, so that they do not fall on one part of each frame
_SMALL_SCAN_BYTES = 2**23


def file_signature(path: str) -> tuple[str, int, int]:
    """Return a file's name, size and time. Its folder is left out, as mount points vary."""
    try:
        status = os.stat(path)
    except OSError:
        return os.path.basename(path), -1, -1
    return os.path.basename(path), status.st_size, status.st_mtime_ns


def content_digest(path: str, sample_bytes: int = _SAMPLE_BYTES) -> str:
    """Return a digest of a file's size and of samples from all over it; "" if it cannot be read."""
    try:
        with open(path, "rb") as file:
            size = os.fstat(file.fileno()).st_size
            found = hashlib.sha256(str(size).encode())
            for start in range(0, size, max(size // _SAMPLES, sample_bytes)):
                file.seek(start)
                found.update(file.read(sample_bytes))
    except OSError:
        return ""
    return found.hexdigest()[:16]


def whole_digest(path: str) -> str:
    """Return a digest of all of a file; "" if it cannot be read."""
    try:
        with open(path, "rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()[:16]
    except OSError:
        return ""


def scan_digest(path: str) -> str:
    """Return what a scan is known by, without reading much of it; "" if it cannot be read.

    A .nii.gz ends in the checksum of its content. Another large scan has none, and samples could
    miss an edit, so it is known by its time as well.
    """
    _, size, time = file_signature(path)
    if checksum := _gzip_checksum(path):
        return checksum
    if size <= _SMALL_SCAN_BYTES:
        return whole_digest(path)
    samples = content_digest(path, 2**9)
    return samples and f"{samples} at {time}"


def _gzip_checksum(path: str) -> str | None:
    """A file of several gzip members, as bgzip writes, ends in the checksum of the last alone."""
    if not path.lower().endswith(".nii.gz"):
        return None
    import nibabel

    with suppress(Exception), open(path, "rb") as file:  # whatever is wrong, reading it will say
        stored = nibabel.load(path).dataobj  # type: ignore[attr-defined]
        inflated_bytes = stored.offset + math.prod(map(int, stored.shape)) * stored.dtype.itemsize
        file.seek(-8, os.SEEK_END)
        trailer = file.read()
        if int.from_bytes(trailer[4:], "little") == inflated_bytes % 2**32:
            return trailer.hex()
    return None
