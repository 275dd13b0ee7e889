"""The schema of results.zarr, and its reader. `packs` writes it.

::

    results.zarr/                   attributes: format, version
      parcels/<digest>/             attributes: labels, names, networks
      geometries/<digest>/          attributes: a description of the grid or mesh, and its members
      results/<name>/<pack>/        a float32 vector; attributes: entities, entries

A *result* is a run, or several joined runs. An *entry* is what one command made of it with one
atlas and variant; it says where each of its arrays lies in the vector. A *pack* holds the entries
that were computed together, so a result costs three files however many variants it has.

The last axis of a map runs over some elements of its entry's geometry. The array `elements` flags
them, sixteen to a value.

A pack is written under a hidden name by one worker, renamed into place, and never changed. So no
shard has two writers, and a pack that can be seen is whole. Packs are numbered, and the last entry
for a key is the current one.
"""

import os
from collections.abc import Iterator
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
import orjson

from gpufc.errors import InputError
from gpufc.scan.data.geometry import Geometry
from gpufc.scan.data.parcellation import Parcels
from gpufc.store.derivatives import file_name, result_stem
from gpufc.store.results.entries import Entry, EntryKey, RunRecord
from gpufc.store.zarr.location import Location
from gpufc.store.zarr.shards import StoredArray
from gpufc.store.zarr.stored_geometry import unpack_geometry

FORMAT, VERSION = "gpufc-results", 1


class ResultStore:
    """The results.zarr of one OUT. It holds only a path, so workers can be sent it."""

    def __init__(self, out: str | os.PathLike[str]) -> None:
        self.out = Path(out).absolute()
        self.path = self.out / "results.zarr"

    def exists(self) -> bool:
        """Tell whether the store is there, and refuse one that this version cannot read."""
        if not (self.path / "zarr.json").exists():
            return False
        attributes = _attributes(self.path)
        if attributes.get("format") != FORMAT:
            raise InputError(f"{self.path} was not written by gpufc. Choose another folder.")
        if attributes["version"] > VERSION:
            raise InputError(
                f"{self.path} has format version {attributes['version']}, and this gpufc reads "
                f"up to {VERSION}. Upgrade gpufc."
            )
        return True

    def file(self, relative: str) -> Path:
        """Return the path of one of an entry's files."""
        if os.path.isabs(relative) or ".." in Path(relative).parts:
            raise _damaged(self.path, f"it names a file outside its folder, {relative}")
        return self.out / relative

    def names(self) -> list[str]:
        return children(self.path / "results")

    def changed_since(self, time_ns: int) -> bool:
        with os.scandir(self.path / "results") as folders:
            return any(folder.stat().st_mtime_ns >= time_ns for folder in folders)

    def entries(self, name: str) -> dict[EntryKey, Entry]:
        """Return the current entries of one result; none if it has not been computed."""
        return {entry.key: entry for entry in self.history_of(name)}

    def __iter__(self) -> Iterator[Entry]:
        for name in self.names():
            yield from self.entries(name).values()

    def history_of(self, name: str) -> list[Entry]:
        """Return every entry in a result's packs, the oldest first."""
        folder, history = f"{self.path}/results/{name}", []
        for pack in children(folder):
            try:
                attributes = _attributes(f"{folder}/{pack}")
            except FileNotFoundError:
                if os.path.exists(f"{folder}/{pack}"):
                    raise _damaged(f"{folder}/{pack}", "it has no zarr.json") from None
                return self.history_of(name)  # another job has just replaced it
            for stored in attributes["entries"]:
                stored |= {
                    "key": EntryKey(*stored["key"]),
                    "rows": [RunRecord(**r) for r in stored["rows"]],
                }
                entry = Entry(**stored, name=name, entities=attributes["entities"], pack=pack)
                history.append(self._with_unlisted_files(entry))
        return history

    def _with_unlisted_files(self, entry: Entry) -> Entry:
        """A graph's entry may have its two tables without listing them."""
        if entry.key.command == "graph" and not entry.files:
            entities = {"atlas": entry.key.atlas, "stat": "graph"}
            files = [
                f"{result_stem(entry.entities)}_{file_name(entities, entry.key.variant, ending)}"
                for ending in ("nodes.tsv", "networks.tsv")
            ]
            entry.files = files if any(self.file(file).exists() for file in files) else []
        return entry

    def read(self, entry: Entry, label: str, span: slice = slice(None)) -> np.ndarray:
        """Return one of an entry's arrays, or a span of its first axis."""
        offset, shape = entry.arrays[label]
        start, stop, _ = span.indices(shape[0])
        width = int(np.prod(shape[1:]))
        path = f"{self.path}/results/{entry.name}/{entry.pack}"
        try:
            values = StoredArray(Location(path)).span(offset + start * width, offset + stop * width)
        except FileNotFoundError:
            if os.path.exists(path):
                raise _damaged(path, "its data file is missing") from None
            raise InputError(
                f"{path} has been replaced by a later job. Open the results again."
            ) from None
        except (ValueError, LookupError, TypeError) as error:
            raise _damaged(path, str(error).rstrip(".")) from None
        return values.reshape(stop - start, *shape[1:])

    def read_map(self, entry: Entry, label: str, span: slice = slice(None)) -> np.ndarray:
        """Return maps over the whole of their geometry, with NaN where they have no value."""
        flags, values = self.read_flags(entry, "elements"), self.read(entry, label, span)
        maps = np.full((*values.shape[:-1], len(flags)), np.nan, np.float32)
        maps[..., flags] = values
        return maps

    def read_flags(self, entry: Entry, label: str) -> np.ndarray:
        """Undo `pack_elements`."""
        packed = self.read(entry, label).astype(">u2").view(np.uint8)
        return np.unpackbits(packed, count=self.geometry(entry).size) > 0

    def geometry(self, entry: Entry) -> Geometry:
        return _geometry(f"{self.path}/geometries/{entry.geometry}")

    def parcels(self, name: str) -> Parcels:
        stored = _attributes(self.path / "parcels" / name)
        return Parcels(*(tuple(stored[key]) for key in ("labels", "names", "networks")))


@lru_cache(8)
def _geometry(path: str) -> Geometry:
    described = _attributes(path)
    members = described.pop("members")
    return unpack_geometry(described, members and np.array(members, np.int64))


# Metadata is read as plain files: resuming a cohort reads tens of thousands of them, and going
# through zarr-python costs fifty times as much.
def _attributes(path: str | Path) -> dict[str, Any]:
    with open(f"{path}/zarr.json", "rb") as file:
        try:
            return orjson.loads(file.read())["attributes"]
        except (ValueError, KeyError, TypeError):
            raise _damaged(path, "its zarr.json cannot be read") from None


def children(folder: str | Path) -> list[str]:
    try:
        return sorted(name for name in os.listdir(folder) if name[0] != "." and name != "zarr.json")
    except FileNotFoundError:
        return []


def _damaged(path: str | Path, cause: str) -> InputError:
    return InputError(f"{path} is damaged: {cause}. Delete that folder and run the command again.")
