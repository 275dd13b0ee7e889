"""Writing so that a file or folder is either whole or absent, whenever the job or its node dies."""

import errno
import logging
import os
import secrets
import shutil
import stat
import zlib
from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from functools import cache
from pathlib import Path

PARTIAL = ".partial-"


def _prefix(name: str) -> str:
    return f"{PARTIAL}{zlib.crc32(os.fsencode(name)):08x}"


def _sibling(path: Path) -> Path:
    # The name keeps its ending, which tells nibabel and Matplotlib the format.
    path.parent.mkdir(parents=True, exist_ok=True)
    ending = "".join(path.suffixes[-2:])
    return path.with_name(f"{_prefix(path.name)}-{secrets.token_hex(6)}{ending}")


def _sync(path: Path) -> None:
    """Put a file, or a folder's listing, on the disk. A rename can get there before its data."""
    try:
        descriptor = os.open(path, os.O_RDONLY if os.name == "posix" else os.O_RDWR)
    except PermissionError:  # Windows cannot open a folder
        return
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno not in (errno.EINVAL, errno.ENOTSUP):  # the file system has no such thing
            raise
    finally:
        os.close(descriptor)


def _sync_all(path: Path) -> None:
    for part in [*path.rglob("*"), path] if path.is_dir() else [path]:
        _sync(part)


@contextmanager
def staged_file(path: Path) -> Iterator[Path]:
    """Yield a hidden path to write to, which is removed unless it is `put_in_place`."""
    partial = _sibling(path)
    try:
        yield partial
    finally:
        remove(partial)


def put_in_place(partial: Path, path: Path) -> None:
    _sync_all(partial)
    if partial.is_dir():  # a Zarr group
        remove(path)
    os.replace(partial, path)


@contextmanager
def atomic_file(path: str | Path) -> Iterator[Path]:
    """Yield a hidden path to write to; it takes the place of `path` on success."""
    with staged_file(Path(path)) as partial:
        yield partial
        put_in_place(partial, Path(path))


def size_of(path: str | Path) -> int:
    """Return the bytes in a file or a folder; 0 if it is absent, or if any file is empty."""
    try:
        if not stat.S_ISDIR((status := os.stat(path)).st_mode):
            return status.st_size
        sizes = [file.stat().st_size for file in Path(path).rglob("*") if file.is_file()]
    except FileNotFoundError:
        return 0
    return sum(sizes) if all(sizes) else 0


def write_bytes(path: str | Path, data: bytes) -> None:
    with atomic_file(path) as partial:
        partial.write_bytes(data)


@contextmanager
def atomic_folder(path: str | Path) -> Iterator[Path]:
    """Yield a hidden, empty folder to fill; it takes the place of `path` on success."""
    path = Path(path)
    partial = _sibling(path)
    partial.mkdir()
    try:
        yield partial
        _sync_all(partial)
        old = _hide(path)
        partial.rename(path)
        _sync(path.parent)  # before anything that it replaces is removed
        if old:
            shutil.rmtree(old)
    except BaseException:
        shutil.rmtree(partial, ignore_errors=True)
        raise


def _hide(path: Path) -> Path | None:
    try:
        return path.rename(_sibling(path)) if path.exists() else None
    except FileNotFoundError:  # another job has just removed it
        return None


def remove(path: str | Path) -> None:
    """Remove a file, or a folder all at once, if it is there."""
    path = Path(path)
    if not path.is_dir():
        path.unlink(missing_ok=True)
    elif hidden := _hide(path):
        shutil.rmtree(hidden, ignore_errors=True)


def attempts_at(paths: Iterable[str | Path]) -> list[Path]:
    """Return the hidden files of attempts to write these paths, which a killed job leaves."""
    prefixes, found = defaultdict(set), []
    for path in paths:
        folder, name = os.path.split(path)
        prefixes[folder].add(_prefix(name))
    for folder, wanted in prefixes.items():
        with suppress(FileNotFoundError):
            names = os.listdir(folder)
            found += [Path(folder, name) for name in names if name[: len(PARTIAL) + 8] in wanted]
    return found


def sweep(paths: Iterable[str | Path]) -> None:
    """Remove what killed jobs left of their attempts to write these paths."""
    for path in attempts_at(paths):
        remove(path)


def folder_lock(folder: Path) -> AbstractContextManager[bool]:
    """Wait until no other job is summing up this folder, so that the last word is the latest."""
    return file_lock(folder / ".lock")


@contextmanager
def file_lock(path: Path, wait: bool = True) -> Iterator[bool]:
    """Hold a lock, which ends with its process. Yield False if, without `wait`, another has it."""
    import locket

    with ExitStack() as stack:
        is_free = True
        try:
            stack.enter_context(locket.lock_file(str(path), timeout=None if wait else 0))
            with suppress(PermissionError):  # whoever may write to the folder must be able to lock
                path.chmod(stat.S_IMODE(path.parent.stat().st_mode) & 0o666)
        except locket.LockError:
            is_free = False
        except OSError as error:
            if error.errno not in (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP):
                raise
            _warn_of_no_locks()
        yield is_free


@cache  # once
def _warn_of_no_locks() -> None:
    logging.getLogger("gpufc").warning(
        "The file system of OUT has no locks. Jobs that share it must be of different people. Run "
        "one of them again when all have ended, to complete runs.tsv."
    )
