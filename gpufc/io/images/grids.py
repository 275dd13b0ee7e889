"""Where a volume's header places its voxels, in millimetres."""

from typing import TYPE_CHECKING

import numpy as np

from gpufc.errors import InputError
from gpufc.scan.data.geometry import Grid

if TYPE_CHECKING:
    from nibabel import Nifti1Header

_METRES, _MICROMETRES = 1, 3  # by the space bits of xyzt_units
_LARGEST_VOXEL_MM, _LARGEST_FIELD_MM = 50, 1000


def nifti_grid(
    path: str, header: "Nifti1Header", shape: tuple[int, int, int]
) -> tuple[Grid, list[str]]:
    """Return the grid, and notes for the user."""
    from nibabel.spatialimages import HeaderDataError

    notes = []
    if not header["sform_code"] and not header["qform_code"]:
        notes.append(f"{path} states no orientation, so it is taken as LAS, centred on the origin.")
    pixdim = header["pixdim"]
    pixdim[0] = -1 if pixdim[0] < 0 else 1
    pixdim[1:4] = np.abs(pixdim[1:4])
    try:
        with np.errstate(all="ignore"):
            grid = checked_grid(path, shape, header.get_best_affine())
    except (HeaderDataError, ValueError):
        raise _misplaced(path) from None
    unit = int(header["xyzt_units"]) & 0x07
    if unit in (_METRES, _MICROMETRES):
        grid, note = _in_millimetres(path, grid, unit)
        notes.append(note)
    return grid, notes


def checked_grid(path: str, shape: tuple[int, int, int], affine: np.ndarray) -> Grid:
    if not np.isfinite(affine).all() or np.linalg.matrix_rank(affine[:3, :3]) < 3:
        raise _misplaced(path)
    return Grid(shape, np.array(affine, np.float64))


def _misplaced(path: str) -> InputError:
    return InputError(
        f"{path} has an affine that does not place its voxels in space. "
        "Repair its sform, for example with `fslcpgeom` from an image on the same grid."
    )


def _in_millimetres(path: str, grid: Grid, unit: int) -> tuple[Grid, str]:
    """Some converters state a unit and write millimetres, so the unit must fit a brain."""
    sizes = grid.voxel_mm
    if unit == _METRES:
        name, factor = "metres", 1000.0
        credible = sizes.max() * factor < _LARGEST_VOXEL_MM
    else:
        name, factor = "micrometres", 0.001
        credible = sizes.max() >= _LARGEST_VOXEL_MM or max(sizes * grid.shape) > _LARGEST_FIELD_MM
    stated = f"{path} states voxels of {'x'.join(f'{size:.4g}' for size in sizes)} {name}"
    if not credible:
        return grid, f"{stated}, which fits no scan, so they are taken as millimetres."
    # Rounded as a header in millimetres would be, so that 0.002 m is 2 mm.
    affine = (np.diag([factor, factor, factor, 1]) @ grid.affine).astype(np.float32)
    converted = checked_grid(path, grid.shape, affine.astype(np.float64))
    return converted, f"{stated}; its coordinates are converted to millimetres."
