"""The schema of results.zarr, and the only code that reads or writes it.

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

import hashlib
import os
import secrets
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass, field
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import orjson

from gpufc.errors import InputError
from gpufc.scan.data.geometry import Geometry, fingerprint
from gpufc.scan.data.parcellation import Parcels
from gpufc.store.atomic import PARTIAL, atomic_folder, remove, write_bytes
from gpufc.store.zarr.location import Location
from gpufc.store.zarr.shards import StoredArray, write_array
from gpufc.store.zarr.stored_geometry import pack_geometry, unpack_geometry

FORMAT, VERSION = "gpufc-results", 1
_CHUNK_BYTES = 2**18  # the least that a reader has to decode


class EntryKey(NamedTuple):
    command: str
    atlas: str  # "" where the command uses none
    variant: str


@dataclass(slots=True)
class RunRecord:
    """What became of one run in one entry; runs.tsv is made of these."""

    run: str
    entities: dict[str, str]
    status: str = "ok"  # or "excluded", or "failed"
    reason: str = ""
    frames: int | None = None
    frames_kept: int | None = None
    mean_fd: float | None = None
    dof: int | None = None
    seconds: float = 0.0
    notes: list[str] = field(default_factory=list)


@dataclass(slots=True)
class Entry:
    key: EntryKey
    status: str
    inputs: str  # digests, which tell whether the entry is still what is asked for
    settings: str
    rows: list[RunRecord]
    info: dict[str, Any] = field(default_factory=dict)  # as in the JSON sidecars
    parcels: str | None = None  # a digest
    files: list[str] = field(default_factory=list)  # relative to OUT
    arrays: dict[str, tuple[int, list[int]]] = field(default_factory=dict)  # offset and shape
    geometry: str | None = None  # a digest, where the entry has maps
    # Set by the store:
    name: str = ""
    entities: dict[str, str] = field(default_factory=dict)
    pack: str = ""


def digest(value: object) -> str:
    return hashlib.sha256(orjson.dumps(value, option=orjson.OPT_SORT_KEYS)).hexdigest()[:16]


def pack_matrix(matrix: np.ndarray) -> np.ndarray:
    """Return a symmetric matrix as its edges, row by row above the diagonal, then the diagonal."""
    return np.concatenate([matrix[~np.tri(len(matrix), dtype=bool)], matrix.diagonal()])


def unpack_matrix(packed: np.ndarray) -> np.ndarray:
    n = int(np.sqrt(2 * len(packed)))
    matrix, upper = np.diag(packed[len(packed) - n :]), ~np.tri(n, dtype=bool)
    matrix[upper] = matrix.T[upper] = packed[: len(packed) - n]
    return matrix


def pack_elements(elements: np.ndarray, size: int) -> np.ndarray:
    flags = np.zeros(-(-size // 16) * 16, bool)
    flags[elements] = True
    return np.packbits(flags).view(">u2")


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

    def create(self) -> None:
        if not self.exists():
            for group in ("parcels", "geometries", "results"):
                _write_group(self.path / group, {})
            _write_group(self.path, {"format": FORMAT, "version": VERSION})

    def file(self, relative: str) -> Path:
        """Return the path of one of an entry's files."""
        if os.path.isabs(relative) or ".." in Path(relative).parts:
            raise _damaged(self.path, f"it names a file outside its folder, {relative}")
        return self.out / relative

    def names(self) -> list[str]:
        return _children(self.path / "results")

    def changed_since(self, time_ns: int) -> bool:
        with os.scandir(self.path / "results") as folders:
            return any(folder.stat().st_mtime_ns >= time_ns for folder in folders)

    def entries(self, name: str) -> dict[EntryKey, Entry]:
        """Return the current entries of one result; none if it has not been computed."""
        return {entry.key: entry for entry in self._history(name)}

    def __iter__(self) -> Iterator[Entry]:
        for name in self.names():
            yield from self.entries(name).values()

    def _history(self, name: str) -> list[Entry]:
        folder, history = f"{self.path}/results/{name}", []
        for pack in _children(folder):
            try:
                attributes = _attributes(f"{folder}/{pack}")
            except FileNotFoundError:
                if os.path.exists(f"{folder}/{pack}"):
                    raise _damaged(f"{folder}/{pack}", "it has no zarr.json") from None
                return self._history(name)  # another job has just replaced it
            for stored in attributes["entries"]:
                stored |= {
                    "key": EntryKey(*stored["key"]),
                    "rows": [RunRecord(**r) for r in stored["rows"]],
                }
                history.append(
                    Entry(**stored, name=name, entities=attributes["entities"], pack=pack)
                )
        return history

    def commit(
        self,
        name: str,
        entities: Mapping[str, str],
        made: Sequence[tuple[Entry, Mapping[str, np.ndarray]]],
    ) -> None:
        """Add entries with their arrays, all or none, and remove the packs that they replace."""
        offsets: dict[int, int] = {}  # an array that entries share is stored once
        pieces, size = [], 0
        for entry, arrays in made:
            for label, array in arrays.items():
                if id(array) not in offsets:
                    offsets[id(array)], size = size, size + array.size
                    pieces.append(array.ravel())
                entry.arrays[label] = offsets[id(array)], list(array.shape)
        stored = [_stored(entry) for entry, _ in made]
        folder = self.path / "results" / name
        packs = _children(folder)
        if not (folder / "zarr.json").exists():
            _write_group(folder, {})
        number = int(packs[-1].split("-")[0]) + 1 if packs else 0
        with atomic_folder(folder / f"{number:06d}-{secrets.token_hex(4)}") as partial:
            write_array(
                Location(str(partial)),
                (max(size, 1),),
                np.dtype(np.float32),
                pieces if size else [np.full(1, np.nan)],
                chunk_bytes=_CHUNK_BYTES,
                compress=False,  # such floats hardly do
                attributes={"entities": dict(entities), "entries": stored},
            )
        if packs:
            self._prune(name)

    def _prune(self, name: str) -> None:
        # A failure may pass, as when a disk is not mounted, so it never deletes what it hides.
        history = self._history(name)
        current = {entry.key: entry.pack for entry in history}
        hidden = {entry.key: entry.pack for entry in history if entry.status != "failed"}
        for pack in {entry.pack for entry in history} - {*current.values(), *hidden.values()}:
            remove(self.path / "results" / name / pack)

    def sweep(self, name: str, before: float) -> None:
        """Remove the unfinished packs of jobs that were killed before a time."""
        for path in (self.path / "results" / name).glob(f"{PARTIAL}*"):
            with suppress(FileNotFoundError):
                if path.stat().st_mtime < before:
                    remove(path)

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

    def add_geometry(self, geometry: Geometry) -> str:
        name = digest(fingerprint(geometry).hex())
        if not (self.path / "geometries" / name / "zarr.json").exists():
            described, members = pack_geometry(geometry)
            listed = {"members": None if members is None else members.tolist()}
            _write_group(self.path / "geometries" / name, described | listed)
        return name

    def geometry(self, entry: Entry) -> Geometry:
        return _geometry(f"{self.path}/geometries/{entry.geometry}")

    def add_parcels(self, parcels: Parcels) -> str:
        """Store a list of parcels once for all results, and return its digest."""
        name = digest(parcels)
        if not (self.path / "parcels" / name / "zarr.json").exists():
            _write_group(self.path / "parcels" / name, asdict(parcels))
        return name

    def parcels(self, name: str) -> Parcels:
        stored = _attributes(self.path / "parcels" / name)
        return Parcels(*(tuple(stored[key]) for key in ("labels", "names", "networks")))


@lru_cache(8)
def _geometry(path: str) -> Geometry:
    described = _attributes(path)
    members = described.pop("members")
    return unpack_geometry(described, members and np.array(members, np.int64))


def _stored(entry: Entry) -> dict[str, Any]:
    # Through JSON and back, since Zarr's attributes take neither NumPy scalars nor NaN.
    plain = orjson.loads(orjson.dumps(entry, default=list, option=orjson.OPT_SERIALIZE_NUMPY))
    return {key: value for key, value in plain.items() if key not in ("name", "entities", "pack")}


# Metadata is read and groups are written as plain files: resuming a cohort reads tens of
# thousands of them, and going through zarr-python costs fifty times as much.
def _write_group(path: Path, attributes: dict[str, Any]) -> None:
    metadata = {"zarr_format": 3, "node_type": "group", "attributes": attributes}
    write_bytes(path / "zarr.json", orjson.dumps(metadata))


def _attributes(path: str | Path) -> dict[str, Any]:
    with open(f"{path}/zarr.json", "rb") as file:
        try:
            return orjson.loads(file.read())["attributes"]
        except (ValueError, KeyError, TypeError):
            raise _damaged(path, "its zarr.json cannot be read") from None


def _children(folder: str | Path) -> list[str]:
    try:
        return sorted(name for name in os.listdir(folder) if name[0] != "." and name != "zarr.json")
    except FileNotFoundError:
        return []


def _damaged(path: str | Path, cause: str) -> InputError:
    return InputError(f"{path} is damaged: {cause}. Delete that folder and run the command again.")
