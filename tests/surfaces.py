"""Small simulated meshes, the files that live on them, and Workbench as an oracle."""

import shutil
import subprocess

import nibabel as nib
import numpy as np
import pytest
from scipy.spatial import ConvexHull

needs_workbench = pytest.mark.skipif(not shutil.which("wb_command"), reason="needs Workbench")
SIDES = {"L": "CortexLeft", "R": "CortexRight"}


def workbench(*words):
    return subprocess.check_output(["wb_command", *map(str, words)], text=True)


def save_gifti(path, arrays, side=None, intents=None, names=None):
    image = nib.GiftiImage(
        meta=nib.gifti.GiftiMetaData({"AnatomicalStructurePrimary": SIDES[side]} if side else {})
    )
    for values, intent in zip(arrays, intents or ["time series"] * len(arrays), strict=True):
        kind = np.int32 if values.dtype.kind == "i" else np.float32
        image.add_gifti_data_array(nib.gifti.GiftiDataArray(values.astype(kind), intent))
    for key, name in (names or {}).items():
        image.labeltable.labels.append(label := nib.gifti.GiftiLabel(key))
        label.label = name
    path.parent.mkdir(parents=True, exist_ok=True)
    image.to_filename(path)
    return path


def sphere(vertices, side="L", radius=20):
    """Return the points and triangles of a hemisphere that is a ball on its own side."""
    z, angle = np.linspace(-1, 1, vertices + 2)[1:-1], np.arange(vertices) * np.pi * (3 - 5**0.5)
    points = np.column_stack([np.cos(angle), np.sin(angle), z])
    points[:, :2] *= np.sqrt(1 - z**2)[:, None]
    shift = [1.5 if side == "R" else -1.5, 0, 0]
    return radius * (points + shift), ConvexHull(points).simplices


def save_sphere(path, vertices, side, radius=20):
    return save_gifti(path, sphere(vertices, side, radius), side, ["pointset", "triangle"])


def save_dtseries(path, values, tr=2.0):
    """Write frames x vertices, of which the first half are the left hemisphere's."""
    half = np.ones(values.shape[1] // 2, bool)
    left, right = (nib.cifti2.BrainModelAxis.from_mask(half, name) for name in SIDES.values())
    axes = nib.cifti2.SeriesAxis(0, tr, len(values)), left + right
    path.parent.mkdir(parents=True, exist_ok=True)
    nib.Cifti2Image(values.astype(np.float32), axes).to_filename(path)
    return path


def real_surfaces(data):
    left, right = sorted(data.glob("ciftify/*.surf.gii"))
    return {"left_surface": left, "right_surface": right}
