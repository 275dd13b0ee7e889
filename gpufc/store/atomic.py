"""Writing so that a file or folder is either whole or absent, whenever the job dies."""

import errno
import logging
import os
import secrets
import shutil
import zlib
from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

PARTIAL = ".partial-"


def _prefix(name: str) -> str:
    return f"{PARTIAL}{zlib.crc32(os.fsencode(name)):08x}"


def _sibling(path: Path) -> Path:
    # The name keeps its ending, which tells nibabel and Matplotlib the format.
    path.parent.mkdir(parents=True, exist_ok=True)
    ending = "".join(path.suffixes[-2:])
    return path.with_name(f"{_prefix(path.name)}-{secrets.token_hex(6)}{ending}")


@contextmanager
def atomic_file(path: str | Path) -> Iterator[Path]:
    """Yield a hidden path to write to; it takes the place of `path` on success."""
    partial = _sibling(Path(path))
    try:
        yield partial
        if partial.is_dir():  # a Zarr group
            remove(path)
        os.replace(partial, path)
    except BaseException:
        remove(partial)
        raise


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
        old = _hide(path)
        partial.rename(path)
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


def sweep(paths: Iterable[str | Path]) -> None:
    """Remove what killed jobs left of their attempts to write these paths."""
    prefixes = defaultdict(set)
    for path in paths:
        folder, name = os.path.split(path)
        prefixes[folder].add(_prefix(name))
    for folder, wanted in prefixes.items():
        with suppress(FileNotFoundError):
            for name in os.listdir(folder):
                if name[: len(PARTIAL) + 8] in wanted:
                    remove(Path(folder, name))


@contextmanager
def folder_lock(folder: Path) -> Iterator[None]:
    """Wait until no other job is summing up this folder, so that the last word is the latest."""
    import locket

    with ExitStack() as stack:
        try:
            stack.enter_context(locket.lock_file(str(folder / ".lock")))
        except OSError as error:
            if error.errno not in (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP):
                raise
            logging.getLogger("gpufc").warning(
                "%s has no file locks. If jobs share it, run one of them again when all have "
                "ended, to complete runs.tsv.",
                folder,
            )
        yield
