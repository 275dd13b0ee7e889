"""One run of a store: writing it, and opening it as the Scan that it was."""

import math
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict
from functools import partial
from os import PathLike

import numpy as np

from gpufc.backend import get_backend
from gpufc.backend.checksums import Checksum
from gpufc.backend.interface import Staging
from gpufc.errors import InputError
from gpufc.io import limits
from gpufc.io.names import entities_of
from gpufc.io.opened_scan import Scan
from gpufc.io.runs import Run
from gpufc.scan.data.confounds import Confounds
from gpufc.scan.data.geometry import form_of
from gpufc.store.scans import schema
from gpufc.store.scans.root import RUN_NAME, open_root
from gpufc.store.scans.schema import BOLD, CONFOUNDS, FORMS, MASK, MEMBERS, ScanRecord
from gpufc.store.scans.stored_anatomy import pack_anatomy, pack_atlas, unpack_anatomy, unpack_atlas
from gpufc.store.zarr.location import Location
from gpufc.store.zarr.shards import StoredArray, shard_of, write_array
from gpufc.store.zarr.stored_geometry import pack_geometry, unpack_geometry

_DAMAGE = (
    FileNotFoundError,
    NotADirectoryError,
    ValueError,
    LookupError,
    TypeError,
    ArithmeticError,
)


def write_scan(store: str | PathLike[str], run: Run, scan: Scan, signature: str) -> None:
    """Store a run whole or not at all, in place of any other of its name."""
    if not RUN_NAME.fullmatch(run.name):
        raise InputError(f"{run.bold} cannot be stored as '{run.name}'. Give it a BIDS name.")
    root, geometry = open_root(store), scan.geometry
    form, confounds = form_of(geometry), None
    small, notes = pack_anatomy(scan.anatomy)
    placed, atlas = pack_atlas(scan, own_atlas_name(run))
    small |= placed
    if scan.mask is not None:
        small[MASK] = scan.mask
    described, members = pack_geometry(geometry)
    if members is not None:
        small[MEMBERS] = members
    if scan.confounds is not None:
        confounds = {
            "source": scan.confounds.source,
            "columns": list(scan.confounds.columns),
            "components": dict(scan.confounds.components),
        }
        if scan.confounds.columns:
            small[CONFOUNDS] = np.array(list(scan.confounds.columns.values()), np.float64)
    elements = np.arange(geometry.size) if scan.mask is None else scan.mask
    with (root / form / run.name).replacing() as group:
        sizes = {
            name: write_array(group / name, a.shape, a.dtype, [a]) for name, a in small.items()
        }
        shape = scan.frames, len(elements)
        sizes[BOLD] = write_array(group / BOLD, shape, scan.dtype, scan.read(elements))
        record = ScanRecord(
            signature=signature,
            tr=None if scan.tr is None else float(scan.tr),
            slope=float(scan.slope),
            intercept=float(scan.intercept),
            geometry=described,
            confounds=confounds,
            sources=list(scan.sources),
            notes=[*scan.notes, *notes],
            shard_bytes=sizes,
            atlas=atlas,
        )
        group.write_metadata("group", attributes=asdict(record))
    for other in set(FORMS) - {form}:
        (root / other / run.name).remove()


def stored_record(store: str | PathLike[str], name: str) -> ScanRecord | None:
    """Return what a run was stored with, or None unless all of it is there."""
    root = Location.of(store)
    for form in FORMS:
        with suppress(OSError, *_DAMAGE):
            return _record(root / form / name)
    return None


def stated_signature(run: Run) -> str | None:
    """Return a stored run's signature from one small read, which checks nothing else."""
    with suppress(OSError, *_DAMAGE):
        return (Location.of(run.bold) / run.form / run.name).metadata()["attributes"]["signature"]
    return None


def own_atlas_name(run: Run) -> str | None:
    """Return the name in the results of a run's own atlas or regions; None if it has neither."""
    if run.stored:
        with _reading(group := Location.of(run.bold) / run.form / run.name):
            atlas = _record(group).atlas
        return atlas["name"] if atlas else None
    if run.atlas_name:
        return run.atlas_name
    if not run.atlas and run.form != "regions":
        return None
    entities = entities_of((run.atlas or run.bold).rpartition("/")[2])
    return entities.get("atlas") or entities.get("seg") or ("native" if run.atlas else "regions")


def _record(group: Location) -> ScanRecord:
    record = ScanRecord(**group.metadata()["attributes"])
    for name, expected in record.shard_bytes.items():
        (group / name).metadata()
        shard = shard_of(group / name, schema.axes_of(name))
        if (size := shard.size()) != expected:
            raise ValueError(f"{shard.path} has {size:,} bytes of {expected:,}")
    return record


@contextmanager
def _reading(group: Location) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except _DAMAGE as error:
        cause = f"{error.filename} is missing" if isinstance(error, OSError) else error
        raise InputError(
            f"The stored run {group.path} is damaged: {cause}. "
            "Remove that folder, and run `gpufc ingest` again."
        ) from None
    except OSError as error:
        raise InputError(
            f"{group.path} cannot be read: {error.strerror}. Check its permissions and its disk."
        ) from None


def open_stored(run: Run) -> Scan:
    """Open a run of a store. A TR that is given wins over the stored one."""
    group = open_root(run.bold) / run.form / run.name
    with _reading(group):
        record = _record(group)
        names = record.shard_bytes.keys()
        small = {name: _whole(group, name) for name in names & {MASK, MEMBERS, CONFOUNDS}}
        geometry, mask = unpack_geometry(record.geometry, small.get(MEMBERS)), small.get(MASK)
        bold = StoredArray(group / BOLD)
        frames, width = bold.shape
        limits.check_limit(group.path, frames, limits.FRAMES, "frames")
        limits.check_limit(group.path, geometry.size, limits.ELEMENTS, "voxels or grayordinates")
        if width != (geometry.size if mask is None else len(mask)):
            raise ValueError("its values do not fit its mask")
        confounds = None
        if stored := record.confounds:
            columns = dict(zip(stored["columns"], small.get(CONFOUNDS, ()), strict=True))
            if any(len(column) != frames for column in columns.values()):
                raise ValueError("its confounds do not fit its frames")
            components = {key: tuple(names) for key, names in stored["components"].items()}
            confounds = Confounds(stored["source"], columns, components)
    notes = tuple(record.notes)
    if run.tr and record.tr and not math.isclose(run.tr, record.tr, rel_tol=1e-4):
        notes += (f"The TR is {run.tr:g} s, as given, although the store says {record.tr:g} s.",)
    return Scan(
        geometry=geometry,
        frames=frames,
        tr=record.tr if run.tr is None else float(run.tr),
        mask=mask,
        confounds=confounds,
        sources=tuple(record.sources),
        notes=notes,
        dtype=bold.dtype,
        slope=record.slope,
        intercept=record.intercept,
        read=partial(_read, group, record.signature, bold, mask),
        read_into=partial(_chunks, group, record.signature, bold),
        is_raw=not bold.is_compressed,
        anatomy=unpack_anatomy(names, whole := partial(_whole, group), group.path),
        atlas=partial(unpack_atlas, record.atlas, whole, geometry.size) if record.atlas else None,
    )


def _whole(group: Location, name: str) -> np.ndarray:
    with _reading(group):
        return StoredArray(group / name).whole()


def _read(
    group: Location,
    signature: str,
    bold: StoredArray,
    mask: np.ndarray | None,
    elements: np.ndarray,
) -> Iterator[np.ndarray]:
    columns, width = np.asarray(elements, np.intp), bold.shape[1]
    if mask is not None and np.array_equal(mask, columns):
        columns = np.arange(width)
    elif mask is not None:
        columns = np.searchsorted(mask, columns)
        if not np.array_equal(mask.take(columns, mode="clip"), elements):
            raise IndexError(f"{group.path} holds only the elements within its mask")
    elif len(columns) and not 0 <= columns[0] <= columns[-1] < width:
        raise IndexError(f"{group.path} has only {width} elements")
    for chunk in _chunks(group, signature, bold):
        if len(columns) == width:
            yield chunk
            continue
        block = np.empty((len(chunk), len(columns)), bold.dtype)
        get_backend("cpu", 1).gather(chunk, columns, block)
        yield block


def _chunks(
    group: Location,
    signature: str,
    bold: StoredArray,
    staging: Staging | None = None,
    unchecked: Checksum | None = None,
) -> Iterator[np.ndarray]:
    with _reading(group):
        yield from bold.chunks(staging=staging, unchecked=unchecked)
        if _record(group).signature != signature:
            raise InputError(f"{group.path} was ingested again while it was read. Try again.")
