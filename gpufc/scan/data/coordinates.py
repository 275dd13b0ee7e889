"""Where elements and parcels lie, in millimetres."""

import numpy as np
from scipy.sparse import sparray

from gpufc.scan.data.anatomy import Anatomy
from gpufc.scan.data.geometry import Geometry, Grayordinates, Grid


def places_mm(geometry: Geometry, elements: np.ndarray, anatomy: Anatomy) -> np.ndarray:
    """Return elements x 3 coordinates; NaN for regions, and for vertices with no surface."""
    if isinstance(geometry, Grid):
        return geometry.places_mm(elements)
    places = np.full((geometry.size, 3), np.nan)
    if isinstance(geometry, Grayordinates):
        for structure, span in geometry.spans():
            if structure.mesh_size is None and geometry.grid:
                places[span] = geometry.grid.places_mm(structure.members)
            elif structure.name in anatomy.meshes:
                mesh = anatomy.mesh(structure, "Placing vertices")
                places[span] = mesh.points_mm[structure.members]
    return places[elements]


def centroids(weights: sparray, geometry: Geometry, anatomy: Anatomy | None = None) -> np.ndarray:
    """Return the weighted mean place of each row of parcels x elements weights."""
    used = np.flatnonzero(weights.sum(axis=0))
    sums = weights[:, used] @ places_mm(geometry, used, anatomy or Anatomy())
    total = weights.sum(axis=1)[:, None]
    return sums / np.where(total > 0, total, np.nan)
