"""The schema of results.zarr, and its reader. `packs` writes it.

::

    results.zarr/                   attributes: format, version
      parcels/<digest>/             attributes: labels, names, networks
      geometries/<digest>/          attributes: a description of the grid or mesh, and its members
      places/<digest>/              attributes: paths, where a named file has been since it moved
      results/, results/<run>/      attributes: what is known of the inputs; see `ledger`
      results/<name>/<pack>/        a float32 vector; attributes: version, entities, entries
      sweep/<pipeline>/             a pipeline's scores; see `sweep_scores`
      means/<run>/                  what a read of the run has left; see `stored_means`

A *result* is a run, or several joined runs. An *entry* is what one command made of it with one
atlas and variant; it says where each of its arrays lies in the vector. A *pack* holds the entries
that were computed together, so a result costs three files however many variants it has.

The last axis of a map runs over some elements of its entry's geometry. The array `elements` flags
them, sixteen to a value.

A pack is written under a hidden name by one worker, renamed into place, and never changed. So no
shard has two writers, and a pack that can be seen is whole. Packs are numbered, and the last entry
for a key is the current one; but a failure does not replace an entry that finished or was excluded.

A pack, and each run's means, say which version wrote them. Earlier ones are never rewritten:
`migration` turns them into today's records as they are read.
"""

import logging
import os
from collections.abc import Iterator
from contextlib import suppress
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
import orjson

from gpufc.errors import InputError
from gpufc.scan.data.geometry import Geometry
from gpufc.scan.data.parcellation import Parcels
from gpufc.store.atomic import size_of
from gpufc.store.results.entries import Entry, EntryKey, Origin, ScanOutcome, digest
from gpufc.store.results.migration import upgrade_entry
from gpufc.store.zarr.location import METADATA, Location
from gpufc.store.zarr.shards import StoredArray, plain_shard_bytes
from gpufc.store.zarr.stored_geometry import unpack_geometry

FORMAT, VERSION = "gpufc-results", 3


class ResultStore:
    """The results.zarr of one OUT. It holds only a path, so workers can be sent it."""

    def __init__(self, out: str | os.PathLike[str]) -> None:
        self.out = Path(out).absolute()
        self.path = self.out / "results.zarr"

    def exists(self) -> bool:
        """Tell whether the store is there, and refuse one that this version cannot read."""
        return self.version() > 0

    def version(self) -> int:
        """Return the store's format version, or 0 if there is no store."""
        if not size_of(self.path / "zarr.json"):
            return 0
        attributes = attributes_of(self.path)
        if attributes.get("format") != FORMAT:
            raise InputError(f"{self.path} was not written by gpufc. Choose another folder.")
        if attributes["version"] > VERSION:
            raise InputError(
                f"{self.path} has format version {attributes['version']}, and this gpufc reads "
                f"up to {VERSION}. Upgrade gpufc."
            )
        return attributes["version"]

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

    def entries(self, name: str, *, retired: bool = False) -> dict[EntryKey, Entry]:
        """Return the current entries of one result; none if it has not been computed."""
        current: dict[EntryKey, Entry] = {}
        for entry in self.history_of(name):
            earlier = current.get(entry.key)
            if entry.status == "failed" and earlier and earlier.status in ("ok", "excluded"):
                earlier.failure = entry
            else:
                current[entry.key] = entry
        return {
            key: entry for key, entry in current.items() if retired or entry.status != "retired"
        }

    def __iter__(self) -> Iterator[Entry]:
        for name in self.names():
            yield from self.entries(name).values()

    def history_of(self, name: str) -> list[Entry]:
        """Return every entry in a result's packs, the oldest first."""
        folder, history = f"{self.path}/results/{name}", list[Entry]()
        finished: dict[EntryKey, Entry] = {}
        for pack in children(folder):
            try:
                version, entries = _pack_entries(name, folder, pack)
            except (FileNotFoundError, InputError):
                if not os.path.exists(f"{folder}/{pack}"):
                    return self.history_of(name)  # another job has just replaced it
                _warn_once(
                    f"{folder}/{pack} is damaged, and its results are lost. Run their commands "
                    "again."
                )
                continue
            for entry in entries if version < VERSION else ():
                upgrade_entry(entry, finished, self.out)
                finished |= {} if entry.status == "failed" else {entry.key: entry}
            history += entries
        return history

    def is_whole(self, entry: Entry) -> bool:
        """Tell whether all that an entry wrote is there, at its full size."""
        shared = {"parcels": entry.parcels, "geometries": entry.geometry}
        groups = [f"{self.path}/{kind}/{name}/zarr.json" for kind, name in shared.items() if name]
        if entry.damaged or not all(map(size_of, groups)):
            return False
        sizes = {file: size_of(self.out / file) for file in entry.files}
        return all(
            size and size == entry.file_bytes.get(file, size) for file, size in sizes.items()
        )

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

    def places(self, origin: Origin) -> list[str]:
        """Return where the file behind a name was last seen, with its copies."""
        with suppress(OSError, InputError):
            return attributes_of(self.path / "places" / digest([*origin]))["paths"]
        return [origin.path]

    def parcels(self, name: str) -> Parcels:
        return Parcels.from_lists(attributes_of(self.path / "parcels" / name))


def _pack_entries(name: str, folder: str, pack: str) -> tuple[int, list[Entry]]:
    metadata = _metadata(f"{folder}/{pack}")
    attributes = metadata["attributes"]
    try:
        damaged = os.stat(f"{folder}/{pack}/0").st_size != plain_shard_bytes(metadata)
    except FileNotFoundError:
        if not os.path.exists(f"{folder}/{pack}"):
            raise
        damaged = True
    entries = []
    for stored in attributes["entries"]:
        stored["key"] = EntryKey(*stored["key"])
        stored["rows"] = [ScanOutcome(**row) for row in stored["rows"]]
        stored["origins"] = {of: Origin(*row) for of, row in stored.get("origins", {}).items()}
        entities = attributes["entities"]
        entries.append(Entry(**stored, name=name, entities=entities, pack=pack, damaged=damaged))
    return attributes.get("version", 2), entries


@lru_cache(1024)
def _warn_once(message: str) -> None:
    logging.getLogger("gpufc").warning(message)


@lru_cache(8)
def _geometry(path: str) -> Geometry:
    described = attributes_of(path)
    members = described.pop("members")
    return unpack_geometry(described, members and np.array(members, np.int64))


# Metadata is read as plain files: resuming a cohort reads tens of thousands of them, and going
# through zarr-python costs fifty times as much.
def _metadata(path: str | Path) -> dict[str, Any]:
    with open(f"{path}/zarr.json", "rb") as file, suppress(ValueError, TypeError):
        if "attributes" in (metadata := orjson.loads(file.read())):
            return metadata
    raise _damaged(path, "its zarr.json cannot be read")


def attributes_of(path: str | Path) -> dict[str, Any]:
    return _metadata(path)["attributes"]


def children(folder: str | Path) -> list[str]:
    """Return the sorted names of a group's finished members."""
    return [name for name in Location(str(folder)).children() if name != METADATA]


def _damaged(path: str | Path, cause: str) -> InputError:
    return InputError(f"{path} is damaged: {cause}. Delete that folder and run the command again.")
