"""What a report needs of a scan: three small slices to show its registration, and a carpet."""

import math

import numpy as np

from gpufc.scan.data.geometry import Geometry, Grid
from gpufc.scan.data.parcellation import Parcellation

_PIXELS = 64
_FRAMES = 16


def slice_voxels(geometry: Geometry, mask: np.ndarray | None) -> np.ndarray:
    """Return the voxel, or -1, at each pixel of a sagittal, a coronal and an axial slice.

    Rows run from the top or the front, and columns to the right or the front.
    """
    if not isinstance(geometry, Grid):
        return np.empty((0, 0, 0), np.int64)
    inside = np.arange(geometry.size) if mask is None else mask
    places = geometry.places_mm(inside[:: len(inside) // 2000 + 1])
    low, high = places.min(axis=0), places.max(axis=0)
    steps = np.linspace(-0.55, 0.55, min(max(geometry.shape), _PIXELS)) * (high - low).max()
    points = np.empty((3, len(steps), len(steps), 3))
    points[:] = (low + high) / 2
    points[0, ..., 0] += (high - low)[0] / 8  # off the midline, which few parcels reach
    for plane, (across, up) in zip(points, ((1, 2), (0, 2), (0, 1)), strict=True):
        plane[..., across] += steps
        plane[..., up] -= steps[:, None]
    inverse = np.linalg.inv(geometry.affine)
    indices = np.rint(points @ inverse[:3, :3].T + inverse[:3, 3]).astype(np.int64)
    voxels = indices @ np.cumprod([1, *geometry.shape[:2]])
    in_grid = ((indices >= 0) & (indices < geometry.shape)).all(axis=-1)
    return np.where(in_grid, voxels, -1)


class MeanSlices:
    """The mean of a scan's first frames at some pixels, from blocks of frames x `elements`."""

    def __init__(self, pixels: np.ndarray, elements: np.ndarray) -> None:
        columns = np.searchsorted(elements, pixels).clip(max=len(elements) - 1)
        self._in_mask = elements[columns] == pixels
        self._columns, self._frames = columns[self._in_mask], list[np.ndarray]()

    def add(self, block: np.ndarray) -> None:
        self._frames += (frame[self._columns] for frame in block[: _FRAMES - len(self._frames)])

    def image(self) -> np.ndarray:
        """Return the slices, with NaN outside the mask."""
        image = np.full(self._in_mask.shape, np.nan, np.float32)
        if self._frames:
            with np.errstate(all="ignore"):
                image[self._in_mask] = np.mean(self._frames, axis=0)
        return image


def label_slices(parcellation: Parcellation, pixels: np.ndarray) -> np.ndarray:
    """Return the number, from 1, of the heaviest parcel at each pixel."""
    entries = parcellation.weights.tocoo()
    order = np.argsort(entries.data, kind="stable")
    numbers = np.zeros(parcellation.weights.shape[1] + 1, np.uint16)  # the last is for pixels of -1
    numbers[entries.col[order]] = entries.row[order] + 1
    return numbers[pixels]


def carpet_parcels(series: np.ndarray) -> np.ndarray:
    """Return up to 100 columns, at even steps."""
    step = math.ceil(series.shape[1] / 100)
    return series[:, ::step]
