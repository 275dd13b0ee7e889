"""A stored run's tissues, surfaces and own atlas, as arrays."""

from collections.abc import Callable, Collection
from dataclasses import asdict
from functools import cache, partial
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from gpufc.errors import InputError
from gpufc.io.opened_scan import Scan
from gpufc.scan.data.anatomy import Anatomy
from gpufc.scan.data.mesh import Mesh
from gpufc.scan.data.parcellation import Parcellation, Parcels

_Read = Callable[[str], np.ndarray]


def pack_anatomy(anatomy: Anatomy) -> tuple[dict[str, np.ndarray], list[str]]:
    """Return arrays, and notes. Most jobs need none of them, so a missing file fails no run."""
    arrays, notes = dict[str, np.ndarray](), []
    for name, read in {**anatomy.tissues, **anatomy.meshes}.items():
        try:
            value = read()
        except InputError as error:
            notes.append(f"The store has no {name} for this run: {error}")
            continue
        if isinstance(value, Mesh):
            arrays |= {f"points-{name}": value.points_mm, f"triangles-{name}": value.triangles}
        else:
            arrays[f"tissue-{name}"] = np.asarray(value)
    return arrays, notes


def unpack_anatomy(names: Collection[str], read: _Read, source: str) -> Anatomy:
    def mesh(name: str) -> Mesh:
        return Mesh(source, read(f"points-{name}"), read(f"triangles-{name}"))

    kinds = [name.partition("-")[::2] for name in names]
    return Anatomy(
        {name: partial(read, f"{kind}-{name}") for kind, name in kinds if kind == "tissue"},
        {name: cache(partial(mesh, name)) for kind, name in kinds if kind == "points"},
    )


def pack_atlas(scan: Scan, name: str | None) -> tuple[dict[str, np.ndarray], dict[str, Any] | None]:
    if scan.atlas is None:
        return {}, None
    placed = scan.atlas()
    weights = placed.weights.tocoo()
    arrays = {
        "atlas": np.column_stack([*weights.coords, weights.data]),
        "parcels": np.column_stack([placed.sizes, placed.centroids_mm]),
    }
    return arrays, {"name": name, **asdict(placed.parcels)}


def unpack_atlas(described: dict[str, Any], read: _Read, elements: int) -> Parcellation:
    parcels = Parcels.from_lists(described)
    entries, facts = read("atlas"), read("parcels")
    weights = csr_array((entries[:, 2], entries[:, :2].T.astype(int)), (len(facts), elements))
    return Parcellation(parcels, weights, facts[:, 0], facts[:, 1:])
