"""A file's bytes, inflated if need be, read forwards into the caller's buffers."""

import os
import stat
from collections.abc import Iterator
from contextlib import contextmanager
from gzip import BadGzipFile
from io import BufferedIOBase, FileIO

import numpy as np
from isal import igzip, isal_zlib

from gpufc.errors import InputError

_BEST_DEFLATE_RATIO = 1032


def damaged(path: str, cause: object) -> InputError:
    return InputError(
        f"{path} is damaged: {str(cause).rstrip('.')}. Copy, download or compute it again."
    )


def file_status(path: str) -> os.stat_result:
    """Return the status of a regular file, or say why there is none."""
    try:
        status = os.stat(path)
    except FileNotFoundError:
        if not os.path.islink(path):
            raise InputError(f"{path} does not exist. Check the path.") from None
        raise InputError(
            f"{path} is a link to a file that is not there. In a DataLad or git-annex dataset, "
            "fetch it with `datalad get` or `git annex get`."
        ) from None
    except OSError as error:
        raise _unreadable(path, error) from None
    if not stat.S_ISREG(status.st_mode):
        raise InputError(f"{path} is not a file. Give the path of the file itself.")
    return status


def _unreadable(path: str, error: OSError) -> InputError:
    return InputError(
        f"{path} cannot be read: {error.strerror or error}. Check its permissions and its disk."
    )


def _gzip_reader(file: FileIO, input_bytes: int) -> BufferedIOBase:
    # IGzipFile wraps this private class. Used bare, it inflates straight into the given buffer
    # without the GIL; the wrapper allocates and copies every block.
    bare_reader = getattr(isal_zlib, "_GzipReader", None)
    if bare_reader is None:
        return igzip.IGzipFile(fileobj=file, mode="rb")
    return bare_reader(file, input_bytes)


class Stream:
    """Positions count inflated bytes."""

    def __init__(self, path: str, file: FileIO, size: int, input_bytes: int) -> None:
        self.path = path
        # The data of a pair have no header, so their first value may spell gzip's mark.
        self.compressed = file.read(2) == b"\x1f\x8b" and not path.lower().endswith(".img")
        self.most_bytes = size * (_BEST_DEFLATE_RATIO if self.compressed else 1)
        file.seek(0)
        self._source = _gzip_reader(file, input_bytes) if self.compressed else file

    def read(self, size: int) -> bytes:
        """Return the next bytes, or fewer at the end of the file."""
        return self._source.read(size)

    def seek(self, position: int) -> None:
        self._source.seek(position, os.SEEK_SET)

    def fill(self, array: np.ndarray) -> None:
        """Fill a contiguous array with the next bytes."""
        rest = array.reshape(-1).view(np.uint8).data
        while rest:
            if not (count := self._source.readinto(rest)):
                raise damaged(self.path, "it is truncated, with less data than its header states")
            rest = rest[count:]

    def finish(self) -> None:
        """Inflate to the end, since a gzip member's checksum and length follow its data."""
        while self.compressed and self._source.read(2**16):
            pass


@contextmanager
def open_stream(path: str, input_bytes: int = 2**20) -> Iterator[Stream]:
    """Open a file, and turn every failure to read it into an InputError."""
    size = file_status(path).st_size
    try:
        with FileIO(path) as file:
            yield Stream(path, file, size, input_bytes)
    except EOFError:
        raise damaged(path, "it is truncated, and its gzip stream has no end") from None
    except (BadGzipFile, isal_zlib.error) as error:  # type: ignore[misc]
        raise damaged(path, f"its gzip stream is corrupt ({error})") from None
    except OSError as error:
        raise _unreadable(path, error) from None
