"""Writing so that a file or folder is either whole or absent, whenever the job dies."""

import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

PARTIAL = ".partial-"


def _sibling(path: Path) -> Path:
    # The name keeps its ending, which tells nibabel and Matplotlib the format.
    path.parent.mkdir(parents=True, exist_ok=True)
    return path.with_name(f"{PARTIAL}{secrets.token_hex(6)}{''.join(path.suffixes[-2:])}")


@contextmanager
def atomic_file(path: str | Path) -> Iterator[Path]:
    """Yield a hidden path to write to; it takes the place of `path` on success."""
    partial = _sibling(Path(path))
    try:
        yield partial
        os.replace(partial, path)
    finally:
        partial.unlink(missing_ok=True)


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
        if path.exists():
            old = path.rename(_sibling(path))
            partial.rename(path)
            shutil.rmtree(old)
        else:
            partial.rename(path)
    finally:
        shutil.rmtree(partial, ignore_errors=True)
