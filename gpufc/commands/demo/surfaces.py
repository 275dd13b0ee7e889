"""A few simulated scans on a surface, for PINT.

Each hemisphere is an ellipsoid with twelve patches, of three networks. The template has their usual
places, and each person's lie a few millimetres from those.
"""

from pathlib import Path

import numpy as np

from gpufc.commands.demo.simulation import NETWORKS, SESSIONS, TR
from gpufc.store.atomic import atomic_folder
from gpufc.store.derivatives import table_bytes

_PEOPLE, _FRAMES, _VERTICES, _PATCHES, _NETWORKS = 4, 100, 1000, 12, 3
_RADII_MM = np.array([22.0, 36.0, 26.0])
_PATCH_MM, _SHIFT_MM = 5.0, 3.0  # the SDs of a patch's shape, and of its place between people


def write_surface_scans(folder: Path) -> None:
    """Write the scans, their manifest and a template, unless they are there already."""
    if not folder.exists():
        with atomic_folder(folder) as partial:
            _write(partial)


def _spread_evenly(count: int) -> np.ndarray:
    """Return points on the ellipsoid, along a Fibonacci spiral."""
    height, angle = 1 - (2 * np.arange(count) + 1) / count, np.arange(count) * np.pi * (3 - 5**0.5)
    radius = np.sqrt(1 - height**2)
    return np.column_stack([radius * np.cos(angle), radius * np.sin(angle), height]) * _RADII_MM


def _write(folder: Path) -> None:
    import nibabel as nib
    from scipy.spatial import ConvexHull, KDTree

    rng, points = np.random.default_rng(2), _spread_evenly(_VERTICES)
    triangles = nib.gifti.GiftiDataArray(ConvexHull(points).simplices.astype(np.int32), "triangle")
    surfaces = [f"hemi-{side}_midthickness.surf.gii" for side in "LR"]
    for name, x_mm in zip(surfaces, (-25, 25), strict=True):
        moved = np.add(points, [x_mm, 0, 0]).astype(np.float32)
        arrays = [nib.gifti.GiftiDataArray(moved, "pointset"), triangles]
        nib.GiftiImage(darrays=arrays).to_filename(folder / name)

    nearest, networks = KDTree(points).query, np.arange(_PATCHES) % _NETWORKS
    _, usual = nearest(_spread_evenly(_PATCHES))
    rois = [(NETWORKS[n], side, v) for side in "LR" for n, v in zip(networks, usual, strict=True)]
    (folder / "template.tsv").write_bytes(table_bytes(("network", "hemi", "vertex"), rois))

    cortex = nib.cifti2.BrainModelAxis.from_surface
    left, right = (cortex(range(_VERTICES), _VERTICES, f"Cortex{s}") for s in ("Left", "Right"))
    axes, runs = (nib.cifti2.SeriesAxis(0, TR, _FRAMES), left + right), []
    for person in range(1, _PEOPLE + 1):
        _, own = nearest(points[usual] + rng.normal(0, _SHIFT_MM, (2, _PATCHES, 3)))
        distances_mm = np.linalg.norm(points[own][:, :, None] - points, axis=-1)
        patches = np.hstack(list(np.exp(-(distances_mm**2) / (2 * _PATCH_MM**2))))
        for session in range(1, SESSIONS + 1):
            signal = rng.standard_normal((_FRAMES, _NETWORKS))[:, networks] @ patches
            values = 10_000 + 40 * signal + rng.normal(0, 50, signal.shape)
            image = nib.Cifti2Image(values.astype(np.float32), axes)
            image.nifti_header.set_intent("ConnDenseSeries")
            name = f"sub-{person:02d}_ses-{session}_task-rest_bold.dtseries.nii"
            image.to_filename(folder / name)
            runs.append((name, f"{person:02d}", session, *surfaces))
    columns = "bold", "subject", "session", "left_surface", "right_surface"
    (folder / "runs.tsv").write_bytes(table_bytes(columns, runs))
