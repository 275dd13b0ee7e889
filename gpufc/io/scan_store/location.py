"""Where a store's keys are kept. Nothing else in the package touches the file system."""

import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from io import BufferedReader, BufferedWriter
from typing import Any

import orjson

from gpufc.io import atomic

METADATA = "zarr.json"


@dataclass(frozen=True, slots=True)
class Location:
    """A key of a store, or the common start of several."""

    path: str

    @classmethod
    def of(cls, path: str | os.PathLike[str]) -> "Location":
        return cls(os.path.abspath(path))

    def __truediv__(self, name: str) -> "Location":
        return Location(f"{self.path}/{name}")

    def children(self) -> list[str]:
        """Return the names within, sorted, but for hidden ones such as unfinished runs."""
        try:
            return sorted(name for name in os.listdir(self.path) if not name.startswith("."))
        except FileNotFoundError:
            return []

    def size(self) -> int:
        return os.stat(self.path).st_size

    def reader(self) -> BufferedReader:
        return open(self.path, "rb")

    def writer(self) -> BufferedWriter:
        os.makedirs(os.path.dirname(self.path), exist_ok=True)
        return open(self.path, "wb")

    def metadata(self) -> Any:
        with (self / METADATA).reader() as file:
            return orjson.loads(file.read())

    def write_metadata(self, node_type: str, **fields: Any) -> None:
        content = {"zarr_format": 3, "node_type": node_type, **fields}
        atomic.write_bytes((self / METADATA).path, orjson.dumps(content))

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
