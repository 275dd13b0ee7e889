"""Writing results.zarr, which only the engine does. `result_store` has the schema."""

import os
import secrets
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
import orjson

from gpufc.grouping import grouped
from gpufc.scan.data.geometry import Geometry, fingerprint
from gpufc.scan.data.parcellation import Parcels
from gpufc.store.atomic import atomic_folder, remove, size_of, sweep
from gpufc.store.results.entries import NOT_STORED, Entry, Origin, digest
from gpufc.store.results.ledger import Ledger
from gpufc.store.results.result_store import FORMAT, VERSION, ResultStore, children
from gpufc.store.results.stored_means import StoredMeans, means_folder, packed
from gpufc.store.results.sweep_scores import PipelineScores
from gpufc.store.zarr.location import Location
from gpufc.store.zarr.shards import write_array
from gpufc.store.zarr.stored_geometry import pack_geometry

_CHUNK_BYTES = 2**18  # the least that a reader has to decode


def create_store(store: ResultStore) -> None:
    """Make an empty store, or mark an older one as of this version."""
    if store.version() < VERSION:
        for group in ("parcels", "geometries", "results", "means", "sweep"):
            if not size_of(store.path / group / "zarr.json"):
                _write_group(store.path / group)
        _write_group(store.path, format=FORMAT, version=VERSION)


def add_geometry(store: ResultStore, geometry: Geometry) -> str:
    """Store a geometry once for all results, and return its digest."""
    name = digest(fingerprint(geometry).hex())
    if not size_of(store.path / "geometries" / name / "zarr.json"):
        described, members = pack_geometry(geometry)
        listed = None if members is None else members.tolist()
        _write_group(store.path / "geometries" / name, **described, members=listed)
    return name


def add_parcels(store: ResultStore, parcels: Parcels) -> str:
    """Store a list of parcels once for all results, and return its digest."""
    name = digest(parcels)
    if not size_of(store.path / "parcels" / name / "zarr.json"):
        _write_group(store.path / "parcels" / name, **asdict(parcels))
    return name


def add_place(store: ResultStore, origin: Origin, path: str) -> None:
    """Record that a file has moved, or has been copied."""
    known = store.places(origin)
    paths = list(dict.fromkeys([*filter(os.path.lexists, known), path]))
    if paths != known:
        _write_group(store.path / "places")
        _write_group(store.path / "places" / digest([*origin]), paths=paths)


def remove_places(store: ResultStore, origin: Origin) -> None:
    remove(store.path / "places" / digest([*origin]))


def write_ledger(store: ResultStore, run: str, ledger: Ledger) -> None:
    _write_group(store.path / "results" / run, inputs=ledger)


def write_replaced_atlases(store: ResultStore, replaced: Mapping[str, list[str]]) -> None:
    _write_group(store.path / "results", replaced=replaced)


def add_pack(
    store: ResultStore,
    name: str,
    entities: Mapping[str, str],
    entries: Sequence[tuple[Entry, Mapping[str, np.ndarray]]],
    number: int | None = None,
) -> None:
    """Add entries with their arrays, all or none: after the others, or as the pack `number`."""
    offsets: dict[int, int] = {}  # an array that entries share is stored once
    pieces, size = [], 0
    for entry, arrays in entries:
        for label, array in arrays.items():
            if id(array) not in offsets:
                offsets[id(array)] = size
                size += array.size
                pieces.append(array.ravel())
            entry.arrays[label] = offsets[id(array)], list(array.shape)
    folder = store.path / "results" / name
    packs = children(folder)
    if not size_of(folder / "zarr.json"):
        _write_group(folder)
    if number is None:
        number = _number(packs[-1]) + 1 if packs else 0
    described = [_as_json(entry) for entry, _ in entries]
    attributes = {"version": VERSION, "entities": dict(entities), "entries": described}
    with atomic_folder(folder / f"{number:06d}-{secrets.token_hex(4)}") as partial:
        write_array(
            Location(str(partial)),
            (max(size, 1),),
            np.dtype(np.float32),
            pieces if size else [np.full(1, np.nan)],
            chunk_bytes=_CHUNK_BYTES,
            compress=False,  # such floats hardly do
            attributes=attributes,
        )


def _number(pack: str) -> int:
    return int(pack.split("-")[0])


def drop_entries(store: ResultStore, name: str, is_dropped: Callable[[Entry], bool]) -> None:
    """Erase some of a result's entries, by writing the packs that hold them again."""
    for entries in grouped(store.history_of(name), lambda entry: entry.pack):
        kept, pack = [entry for entry in entries if not is_dropped(entry)], entries[0].pack
        if len(kept) == len(entries):
            continue
        if kept and not kept[0].damaged:
            stored = [(e, {label: store.read(e, label) for label in e.arrays}) for e in kept]
            add_pack(store, name, kept[0].entities, stored, _number(pack))
        remove(store.path / "results" / name / pack)


def write_means(store: ResultStore, means: StoredMeans) -> None:
    attributes, pieces = packed(means)
    sweep([folder := means_folder(store, means.run)])
    with atomic_folder(folder) as partial:
        shape, dtype = (sum(map(len, pieces)),), np.dtype(np.uint8)
        write_array(
            Location(str(partial)), shape, dtype, pieces, compress=False, attributes=attributes
        )


def write_scores(folder: Path, scores: PipelineScores) -> None:
    _write_group(folder, **vars(scores))


def spent_packs(store: ResultStore, name: str) -> list[Path]:
    """Return the packs that hold no current entry, and those that cannot be read."""
    packs = children(folder := store.path / "results" / name)
    if len(packs) < 2:
        return []
    current = store.entries(name, retired=True).values()
    needed = {entry.pack for entry in current} | {e.failure.pack for e in current if e.failure}
    return [folder / pack for pack in packs if pack not in needed]


def _as_json(entry: Entry) -> dict[str, Any]:
    return {key: value for key, value in _plain(entry).items() if key not in NOT_STORED}


def _plain(value: object) -> Any:
    # Through JSON and back, since Zarr's attributes take neither NumPy scalars nor NaN.
    return orjson.loads(orjson.dumps(value, default=list, option=orjson.OPT_SERIALIZE_NUMPY))


def _write_group(path: Path, **attributes: object) -> None:
    Location(str(path)).write_metadata("group", attributes=_plain(attributes))
