"""Telling whether files have changed, without reading them."""

import os


def file_signature(path: str) -> tuple[str, int, int]:
    """Return a file's name, size and time. Its folder is left out, as mount points vary."""
    try:
        status = os.stat(path)
    except OSError:
        return os.path.basename(path), -1, -1
    return os.path.basename(path), status.st_size, status.st_mtime_ns
