"""A geometry as both kinds of store keep it: a description, and the members of its structures."""

from functools import lru_cache
from typing import Any

import numpy as np
import orjson

from gpufc.scan.data.geometry import Geometry, Grayordinates, Grid, Regions, Structure


def pack_geometry(geometry: Geometry) -> tuple[dict[str, Any], np.ndarray | None]:
    if isinstance(geometry, Regions):
        stated = geometry.has_header != _seems_headed(geometry.names)
        header = {"header": geometry.has_header} if stated else {}
        return {"regions": list(geometry.names), **header}, None
    if isinstance(geometry, Grid):
        return {"shape": list(map(int, geometry.shape)), "affine": geometry.affine.tolist()}, None
    described = pack_geometry(geometry.grid)[0] if geometry.grid else {}
    described["structures"] = [
        {"name": structure.name, "count": len(structure.members), "mesh_size": structure.mesh_size}
        for structure in geometry.structures
    ]
    return described, np.concatenate([structure.members for structure in geometry.structures])


def _seems_headed(names: tuple[str, ...]) -> bool:
    """Unless a description says otherwise, the names 1, 2, 3 only count the columns."""
    return names != Regions.numbered(len(names)).names


def unpack_geometry(described: dict[str, Any], members: np.ndarray | None) -> Geometry:
    """Return a geometry; equal ones are the same object."""
    return _geometry(orjson.dumps(described), b"" if members is None else members.tobytes())


@lru_cache(8)
def _geometry(description: bytes, members: bytes) -> Geometry:
    described = orjson.loads(description)
    grid = None
    if "regions" in described:
        names = tuple(described["regions"])
        return Regions(names, described.get("header", _seems_headed(names)))
    if "shape" in described or "structures" not in described:
        x, y, z = described["shape"]
        grid = Grid((x, y, z), np.array(described["affine"], np.float64).reshape(4, 4))
        if "structures" not in described:
            return grid
    counts = [structure["count"] for structure in described["structures"]]
    parts = np.split(np.frombuffer(members, np.int64), np.cumsum(counts)[:-1])
    if list(map(len, parts)) != counts:
        raise ValueError("its structures do not fit their members")
    pairs = zip(described["structures"], parts, strict=True)
    return Grayordinates(
        tuple(
            Structure(structure["name"], part, structure["mesh_size"]) for structure, part in pairs
        ),
        grid,
    )
