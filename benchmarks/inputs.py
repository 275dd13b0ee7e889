"""Simulated fMRIPrep folders at real sizes."""

import gzip
import os
from pathlib import Path

import nibabel as nib
import numpy as np
from scipy.spatial import KDTree

from gpufc.scan.data.confounds import MOTION
from gpufc.store.atomic import atomic_folder
from gpufc.store.derivatives import table_bytes

MNI_2MM = (91, 109, 91)
SIGNALS = (*MOTION, "white_matter", "csf", "global_signal")
_STEM = "task-rest_space-MNI152NLin6Asym_desc"
_ENDINGS = {
    "mask.nii.gz": f"{_STEM}-brain_mask.nii.gz",
    "bold.nii.gz": f"{_STEM}-preproc_bold.nii.gz",
    "confounds.tsv": "task-rest_desc-confounds_timeseries.tsv",
}


def volume_study(
    data: Path, runs: int, frames: int = 300, shape: tuple[int, ...] = MNI_2MM
) -> Path:
    """Return a folder of runs, with the atlases `100.nii.gz`, `400.nii.gz` and `1000.nii.gz`.

    As in fMRIPrep's output, values are float32 and the background is not masked. All people's
    files are hard links to the first one's, which saves disk space and no time.
    """
    source, root = data / f"run-{frames}x{shape[0]}", data / f"volumes-{runs}x{frames}x{shape[0]}"
    if not source.exists():
        with atomic_folder(source) as partial:
            _write_run(partial, frames, shape)
    if not root.exists():
        with atomic_folder(root) as partial:
            for atlas in source.glob("[0-9]*.nii.gz"):
                os.link(atlas, partial / atlas.name)
            for person in range(runs):
                (folder := partial / f"sub-{person:05d}" / "func").mkdir(parents=True)
                for name, ending in _ENDINGS.items():
                    os.link(source / name, folder / f"sub-{person:05d}_{ending}")
    return root


def _write_run(folder: Path, frames: int, shape: tuple[int, ...]) -> None:
    rng, affine = np.random.default_rng(0), np.diag([2.0, 2.0, 2.0, 1.0])
    places = np.moveaxis(np.indices(shape), 0, -1)
    depth = np.linalg.norm((places / (np.array(shape) - 1) - 0.5) / 0.399, axis=-1)
    mask, cortex = depth < 1, (depth < 1) & (depth > 0.75)  # 232,000 and 134,000 voxels at 2 mm
    labels = np.zeros(shape, np.int16)
    for parcels in (count for count in (1000, 400, 100, 10) if count < cortex.sum()):
        centres = rng.choice(places[cortex], parcels, replace=False)
        labels[cortex] = KDTree(centres).query(places[cortex])[1] + 1
        nib.Nifti1Image(labels, affine).to_filename(folder / f"{parcels}.nii.gz")
    mask_file, bold, table = (folder / name for name in _ENDINGS)
    nib.Nifti1Image(mask.astype(np.uint8), affine).to_filename(mask_file)
    header = nib.Nifti1Header()
    header.set_data_shape((*shape, frames))
    header.set_sform(affine, "mni")
    header.set_zooms((2, 2, 2, 2))
    header.set_xyzt_units("mm", "sec")
    header.set_data_offset(352)
    level, flat = np.where(mask, 10_000, 100).astype("f4").ravel("F"), labels.ravel("F")
    with gzip.open(bold, "wb", compresslevel=1) as file:  # as nibabel writes it
        file.write(header.binaryblock + bytes(4))
        for _ in range(frames):
            noise = rng.standard_normal(len(flat), "f4") + rng.standard_normal(11, "f4")[flat] / 4
            file.write((level + 50 * noise).data)
    steps = rng.standard_normal((frames, 9)) * [*[0.02] * 3, *[0.0003] * 3, 1, 1, 1]
    table.write_bytes(table_bytes(SIGNALS, steps.cumsum(axis=0)))
