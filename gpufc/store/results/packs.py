"""Writing results.zarr, which only the engine does. `result_store` has the schema."""

import os
import secrets
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
import orjson

from gpufc.scan.data.geometry import Geometry, fingerprint
from gpufc.scan.data.parcellation import Parcels
from gpufc.store.atomic import PARTIAL, atomic_folder, remove, size_of, sweep
from gpufc.store.results.entries import NOT_STORED, Entry, Origin, digest
from gpufc.store.results.result_store import FORMAT, VERSION, ResultStore, children
from gpufc.store.results.stored_means import RunMeans, means_folder, packed
from gpufc.store.results.sweep_scores import PipelineScores
from gpufc.store.zarr.location import Location
from gpufc.store.zarr.shards import write_array
from gpufc.store.zarr.stored_geometry import pack_geometry

_CHUNK_BYTES = 2**18  # the least that a reader has to decode


def create_store(store: ResultStore) -> None:
    """Make an empty store, or mark an older one as of this version."""
    if store.version() < VERSION:
        for group in ("parcels", "geometries", "results", "means", "sweep"):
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


def add_pack(
    store: ResultStore,
    name: str,
    entities: Mapping[str, str],
    entries: Sequence[tuple[Entry, Mapping[str, np.ndarray]]],
) -> None:
    """Add entries with their arrays, all or none, and remove the packs that they replace."""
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
    number = int(packs[-1].split("-")[0]) + 1 if packs else 0
    attributes = {"entities": dict(entities), "entries": [_as_json(entry) for entry, _ in entries]}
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
    if packs:
        _prune(store, name)


def write_means(store: ResultStore, means: RunMeans) -> None:
    attributes, pieces = packed(means)
    sweep([folder := means_folder(store, means.run)])
    with atomic_folder(folder) as partial:
        shape, dtype = (sum(map(len, pieces)),), np.dtype(np.uint8)
        write_array(
            Location(str(partial)), shape, dtype, pieces, compress=False, attributes=attributes
        )


def write_scores(folder: Path, scores: PipelineScores) -> None:
    _write_group(folder, **asdict(scores))


def _prune(store: ResultStore, name: str) -> None:
    """Remove the packs that hold no current entry, and those that cannot be read."""
    packs = children(store.path / "results" / name)  # listed first, as another job may add one
    current = store.entries(name, retired=True).values()
    needed = {entry.pack for entry in current} | {e.failure.pack for e in current if e.failure}
    for pack in set(packs) - needed:
        remove(store.path / "results" / name / pack)


def remove_partial_packs(store: ResultStore, name: str, before: float) -> None:
    """Remove the unfinished packs of jobs that were killed before a time."""
    for path in (store.path / "results" / name).glob(f"{PARTIAL}*"):
        with suppress(FileNotFoundError):
            if path.stat().st_mtime < before:
                remove(path)


def _as_json(entry: Entry) -> dict[str, Any]:
    # Through JSON and back, since Zarr's attributes take neither NumPy scalars nor NaN.
    plain = orjson.loads(orjson.dumps(entry, default=list, option=orjson.OPT_SERIALIZE_NUMPY))
    return {key: value for key, value in plain.items() if key not in NOT_STORED}


def _write_group(path: Path, **attributes: object) -> None:
    Location(str(path)).write_metadata("group", attributes=attributes)
