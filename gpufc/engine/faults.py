"""Which errors belong to one run, and which stop the whole job."""

import errno
import logging
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from gpufc.backend.faults import device_faults
from gpufc.errors import DeviceError, Excluded, GpufcError, StorageError
from gpufc.store.results.entries import ScanOutcome

_FULL = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
log = logging.getLogger("gpufc")


def _storage_error(error: OSError, folder: object) -> StorageError:
    remedy = "Free some space" if error.errno in _FULL else "Make it writable, or choose another"
    return StorageError(
        f"Cannot write to {folder}: {error.strerror or error}. {remedy}, then run the same command "
        "again; finished work is kept."
    )


@contextmanager
def writing_to(folder: object) -> Iterator[None]:
    """Turn a failure to write into an error that stops the job."""
    try:
        yield
    except OSError as error:
        raise _storage_error(error, folder) from None


def status_and_reason(error: Exception, path: str) -> tuple[str, str]:
    """Return the status and reason of a run that met an error; raise one that no run can escape."""
    if isinstance(error, StorageError | DeviceError):
        raise error
    if isinstance(error, OSError) and error.errno in _FULL:
        raise _storage_error(error, "the scratch folder (TMPDIR) or the output") from None
    if isinstance(error, Excluded):
        return "excluded", str(error)
    if isinstance(error, GpufcError):
        reason = str(error)
    elif isinstance(error, MemoryError):
        reason = "Memory ran out. Lower --memory to what is really free, or use fewer --workers."
    elif isinstance(error, OSError):
        reason = f"{error}. Check the file, then run the same command again."
    else:
        log.debug("Unexpected error in %s", path, exc_info=error)
        reason = f"Unexpected {type(error).__name__}: {error}. Please report this as a bug."
    return "failed", reason if path in reason else f"{path}: {reason}"


@contextmanager
def recording_outcome(rows: Sequence[ScanOutcome], path: str) -> Iterator[None]:
    """Share a step's time among the rows that it serves, and record its error in them."""
    start = time.perf_counter()
    try:
        with device_faults():
            yield
    except Exception as error:
        status, reason = status_and_reason(error, path)
        for row in rows:
            row.status, row.reason = status, reason
    for row in rows:
        row.seconds += (time.perf_counter() - start) / len(rows)
