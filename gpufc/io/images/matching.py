"""Finding, for each element of one geometry, the element of another that lies in its place."""

from itertools import product

import numpy as np

from gpufc.errors import InputError
from gpufc.scan.data.geometry import Geometry, Grayordinates, Grid

_TIE_VOXELS = 1e-4  # more than the rounding of an affine that was stored as float32
_SAME_GRID_VOXELS = 0.02  # how far the corners of two grids may lie apart


def describe(grid: Grid) -> str:
    sizes = grid.voxel_mm
    return (
        f"{'x'.join(map(str, grid.shape))} voxels of {'x'.join(f'{mm:.3g}' for mm in sizes)} mm "
        f"from ({', '.join(f'{mm:.5g}' for mm in grid.affine[:3, 3])})"
    )


def is_oblique(geometry: Geometry) -> bool:
    if not isinstance(geometry, Grid):
        return False
    axes = np.abs(geometry.affine[:3, :3])
    return bool((axes.max(axis=0) < np.cos(np.radians(0.5)) * np.linalg.norm(axes, axis=0)).any())


def same_voxels(a: Grid, b: Grid) -> bool:
    """Tell whether two grids are one, but for the order and the direction of their axes."""
    mapping = np.linalg.solve(a.affine, b.affine)[:3]
    permutation = np.abs(np.rint(mapping[:, :3]))
    if (
        not np.array_equal(permutation @ permutation.T, np.eye(3))
        or tuple(permutation @ b.shape) != a.shape
    ):
        return False
    corners = np.array(list(product(*((0, n - 1) for n in b.shape), [1]))).T
    exact = np.rint(mapping) @ corners
    inside = (exact >= 0).all() and np.less(exact.T, a.shape).all()
    return bool(inside and np.abs(mapping @ corners - exact).max() < _SAME_GRID_VOXELS)


def nearest_voxels(source: Grid, target: Grid, voxels: np.ndarray | None = None) -> np.ndarray:
    """Return the nearest source voxel of each target voxel (or of some), and -1 beyond the grid.

    A tie goes to the right, the front or the top, however the source's axes are stored.
    """
    if voxels is None:
        x, y, z = target.shape
        k, j, i = np.ogrid[:z, :y, :x]
    else:
        i, j, k = np.unravel_index(voxels, target.shape, order="F")
    mapping = np.linalg.solve(source.affine, target.affine)
    found = np.int64(0)
    inside = np.True_
    stride = 1
    for axis, length in enumerate(source.shape):
        direction = source.affine[:3, axis]
        a, b, c, d = mapping[axis]
        nudge = _TIE_VOXELS * np.sign(direction[np.abs(direction).argmax()])
        index = np.floor(a * i + (b * j + (c * k + (d + 0.5 + nudge))))
        inside = inside & (index >= 0) & (index < length)
        found = found + index.clip(0, length).astype(np.int64) * stride
        stride *= length
    return np.where(inside, found, -1).ravel()


def same_grayordinates(
    source: Grayordinates, target: Grayordinates, used: np.ndarray, paths: tuple[str, str]
) -> np.ndarray:
    """Return the source element with each target element's structure and vertex or voxel, or -1.

    Structures with no `used` source element are left out, so their meshes need not agree.
    """
    sources = {
        (structure.name, structure.mesh_size is None): (structure, span.start)
        for structure, span in source.spans()
        if used[span].any()
    }
    pieces = []
    for structure in target.structures:
        members = structure.members
        key = (structure.name, structure.mesh_size is None)
        if key not in sources:
            pieces.append(np.full(len(members), -1))
            continue
        source_structure, start = sources[key]
        if source_structure.mesh_size != structure.mesh_size:
            raise _mismatch_error(
                paths,
                source_structure.name,
                f"a mesh of {source_structure.mesh_size:,} vertices",
                f"one of {structure.mesh_size:,}",
            )
        if source_structure.mesh_size is None and source.grid and target.grid:
            if not same_voxels(source.grid, target.grid):
                raise _mismatch_error(
                    paths, source_structure.name, describe(source.grid), describe(target.grid)
                )
            members = nearest_voxels(source.grid, target.grid, members)
        order = np.argsort(source_structure.members)
        ranks = np.searchsorted(source_structure.members, members, sorter=order)
        positions = order[ranks.clip(max=len(order) - 1)]
        pieces.append(
            np.where(source_structure.members[positions] == members, start + positions, -1)
        )
    return np.concatenate(pieces)


def _mismatch_error(paths: tuple[str, str], structure: str, source: str, target: str) -> InputError:
    return InputError(
        f"{paths[0]} has {structure} on {source}, and {paths[1]} has it on {target}. "
        "Use a version at the run's density, or make one with `wb_command -cifti-resample`."
    )
