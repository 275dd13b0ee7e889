"""Where a store's keys are kept."""

import os
from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from io import BufferedReader
from typing import Any, Protocol, Self

import orjson

from gpufc.errors import InputError
from gpufc.store import atomic

METADATA = "zarr.json"


def is_remote(path: str | os.PathLike[str]) -> bool:
    return os.fspath(path).startswith("s3://")


class ByteWriter(Protocol):
    def write(self, content: bytes | memoryview, /) -> object: ...


@dataclass(frozen=True)
class Location:
    """A key of a store, or the common start of several; this class keeps them as files."""

    path: str

    @classmethod
    def of(cls, path: str | os.PathLike[str]) -> "Location":
        if is_remote(path):
            from gpufc.store.zarr.s3 import S3Location

            return S3Location(os.fspath(path).rstrip("/"))
        if "://" in os.fspath(path):
            raise InputError(
                f"{path} is a URL that gpufc cannot use. Give s3://BUCKET/PATH or a path."
            )
        return cls(os.path.abspath(os.path.expanduser(path)))

    def __truediv__(self, name: str) -> Self:
        return type(self)(f"{self.path}/{name}")

    def children(self) -> list[str]:
        """Return the names within, sorted, but for hidden ones such as unfinished runs."""
        try:
            return sorted(name for name in os.listdir(self.path) if not name.startswith("."))
        except FileNotFoundError:
            return []

    def finished(self) -> list[str]:
        """Return the names of the groups within that were written to the end."""
        return self.children()

    def size(self) -> int:
        return os.stat(self.path).st_size

    def reader(self) -> BufferedReader:
        return open(self.path, "rb")

    def writer(self) -> AbstractContextManager[ByteWriter]:
        os.makedirs(os.path.dirname(self.path), exist_ok=True)
        return open(self.path, "wb")

    def metadata(self) -> Any:
        with (self / METADATA).reader() as file:
            return orjson.loads(file.read())

    def write_metadata(self, node_type: str, **fields: Any) -> None:
        content = {"zarr_format": 3, "node_type": node_type, **fields}
        (self / METADATA).put(orjson.dumps(content))

    def put(self, content: bytes) -> None:
        atomic.write_bytes(self.path, content)

    @contextmanager
    def replacing(self) -> Iterator["Location"]:
        """Yield a place to fill, which becomes this one all at once on success."""
        with atomic.atomic_folder(self.path) as partial:
            yield Location(str(partial))

    def remove(self) -> None:
        atomic.remove(self.path)

    def sweep(self, names: Iterable[str]) -> None:
        """Remove what killed jobs left of their attempts to write these children."""
        atomic.sweep((self / name).path for name in names)
