"""The layout of a scan store, which is Zarr 3.

::

    STORE/                      attributes: format, version
      <form>/<run>/             attributes: a `Record`
        bold                    frames x elements of the mask, as stored in the image
        mask                    int64: the elements; absent if all are stored
        confounds               float64, columns x frames; absent if there are none
        members                 int64: each structure's vertices or voxels in turn; CIFTI only
        tissue-<name>           int64: the elements of wm, csf or gm, where the run has a map
        points-<structure>      float64, vertices x 3, where the run has a surface
        triangles-<structure>   int64, triangles x 3
        atlas                   float64, weights x 3: parcel, element, weight of its own atlas
        parcels                 float64, parcels x 4: the size and centroid of each

The form is volume, surface or regions.
A run's path gives its entities and its form, so listing a store opens no file per run. Each array
is one shard of checksummed chunks. A run is written under a hidden name by one job and renamed
into place, so a run that can be seen was finished.
"""

from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
import orjson

from gpufc.scan.geometry import Geometry, Grayordinates, Grid, Regions, Structure

FORMAT, VERSION = "gpufc-scans", 1
FORMS = ("volume", "surface", "regions")
BOLD, MASK, CONFOUNDS, MEMBERS = "bold", "mask", "confounds", "members"


def axes_of(array: str) -> int:
    return 1 if array in (MASK, MEMBERS) or array.startswith("tissue-") else 2


@dataclass(frozen=True)
class Record:
    """The attributes of a run's group."""

    signature: str  # of the files that the run came from
    tr: float | None
    slope: float  # a value is stored * slope + intercept
    intercept: float
    grid: dict[str, Any] | None  # shape, affine
    structures: list[dict[str, Any]] | None  # name, count, mesh_size; None for a volume
    confounds: dict[str, Any] | None  # source, columns, components
    sources: list[str]
    notes: list[str]
    shard_bytes: dict[str, int]  # by array; tells a store that was copied in part
    regions: list[str] | None  # the columns of a regional series
    atlas: dict[str, Any] | None  # name, labels, names, networks


def pack_grid(geometry: Geometry) -> dict[str, Any] | None:
    grid = geometry.grid if isinstance(geometry, Grayordinates) else geometry
    if not isinstance(grid, Grid):
        return None
    return {"shape": list(map(int, grid.shape)), "affine": grid.affine.tolist()}


def pack_structures(geometry: Geometry) -> list[dict[str, Any]] | None:
    if not isinstance(geometry, Grayordinates):
        return None
    return [
        {"name": one.name, "count": len(one.members), "mesh_size": one.mesh_size}
        for one in geometry.structures
    ]


def unpack_geometry(record: Record, members: np.ndarray | None) -> Geometry:
    """Return a record's geometry; equal ones are the same object."""
    if record.regions:
        return Regions(tuple(record.regions))
    description = orjson.dumps([record.grid, record.structures])
    return _geometry(description, b"" if members is None else members.tobytes())


@lru_cache(8)
def _geometry(description: bytes, members: bytes) -> Geometry:
    grid, described = orjson.loads(description)
    if grid is not None:
        x, y, z = grid["shape"]
        grid = Grid((x, y, z), np.array(grid["affine"], np.float64).reshape(4, 4))
    if described is None:
        if grid is None:
            raise ValueError("it has no geometry")
        return grid
    counts = [one["count"] for one in described]
    parts = np.split(np.frombuffer(members, np.int64), np.cumsum(counts)[:-1])
    if list(map(len, parts)) != counts:
        raise ValueError("its structures do not fit their members")
    pairs = zip(described, parts, strict=True)
    return Grayordinates(tuple(Structure(s["name"], p, s["mesh_size"]) for s, p in pairs), grid)
