"""Telling whether files have changed, without reading them whole."""

import hashlib
import os

_SAMPLES, _SAMPLE_BYTES = 61, 2**16  # a prime, so that they do not fall on one part of each frame


def file_signature(path: str) -> tuple[str, int, int]:
    """Return a file's name, size and time. Its folder is left out, as mount points vary."""
    try:
        status = os.stat(path)
    except OSError:
        return os.path.basename(path), -1, -1
    return os.path.basename(path), status.st_size, status.st_mtime_ns


def content_digest(path: str) -> str:
    """Return a digest of a file's size and of samples from all over it; "" if it cannot be read."""
    try:
        with open(path, "rb") as file:
            size = os.fstat(file.fileno()).st_size
            found = hashlib.sha256(str(size).encode())
            for start in range(0, size, max(size // _SAMPLES, _SAMPLE_BYTES)):
                file.seek(start)
                found.update(file.read(_SAMPLE_BYTES))
    except OSError:
        return ""
    return found.hexdigest()[:16]
