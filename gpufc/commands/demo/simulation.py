"""A small simulated cohort, written as fMRIPrep would write it.

Five networks share signals. Each person has their own mixture of them (a fingerprint), the
coupling of two networks grows with age, and head motion adds an artefact that is smooth in space,
as real ones are.
"""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from gpufc.scan.data.confounds import MOTION
from gpufc.store.atomic import atomic_folder
from gpufc.store.derivatives import json_bytes, table_bytes

PEOPLE, SESSIONS, FRAMES, TR = 32, 2, 240, 2.0
NETWORKS = ("Visual", "Motor", "Attention", "Control", "Default")
_SPACE = "space-MNI152NLin6Asym"
_PARCELS = 40
_SHAPE, _VOXEL_MM = (14, 17, 13), 11.0
_CENTRE_MM, _RADII_MM = np.array([0.0, -18.0, 14.0]), np.array([68.0, 86.0, 60.0])


class Cohort(NamedTuple):
    fmriprep: Path
    atlas: Path
    participants: Path


class _Brain(NamedTuple):
    affine: np.ndarray
    mask: np.ndarray
    labels: np.ndarray  # of the voxels in the mask; 0 is white matter
    networks: np.ndarray  # of the parcels
    artefact: np.ndarray  # six patterns x voxels


def write_cohort(folder: Path) -> Cohort:
    """Write the cohort, unless it is there already. It is the same every time."""
    if not folder.exists():
        with atomic_folder(folder) as partial:
            _write(_paths(partial))
    return _paths(folder)


def _paths(folder: Path) -> Cohort:
    atlas = folder / f"atlas-Demo_{_SPACE}_dseg.nii.gz"
    return Cohort(folder / "fmriprep", atlas, folder / "participants.tsv")


def _write(cohort: Cohort) -> None:
    rng = np.random.default_rng(1)
    brain = _brain(rng)
    _save(brain, brain.labels.astype(np.int16), cohort.atlas)
    names = [(p + 1, f"{NETWORKS[n]}{p + 1}", NETWORKS[n]) for p, n in enumerate(brain.networks)]
    Path(str(cohort.atlas).replace(".nii.gz", ".tsv")).write_bytes(
        table_bytes(("index", "name", "network"), names)
    )
    people = []
    for person, age in enumerate(rng.permutation(np.linspace(8, 30, PEOPLE)), 1):
        people.append((f"sub-{person:02d}", round(age, 1), "FM"[person % 2]))
        mixing, restlessness = _mixing(rng, brain, age), rng.uniform(0.2, 1)
        for session in range(1, SESSIONS + 1):
            stem = f"sub-{person:02d}_ses-{session}_task-rest"
            folder = cohort.fmriprep / f"sub-{person:02d}" / f"ses-{session}" / "func"
            folder.mkdir(parents=True)
            _write_run(rng, brain, mixing, restlessness, folder / stem)
    cohort.participants.write_bytes(table_bytes(("participant_id", "age", "sex"), people))
    description = {"Name": "Simulated data", "BIDSVersion": "1.10.0", "DatasetType": "derivative"}
    (cohort.fmriprep / "dataset_description.json").write_bytes(json_bytes(description))


def _brain(rng: np.random.Generator) -> _Brain:
    from scipy.cluster.vq import kmeans2

    affine = np.diag([_VOXEL_MM] * 3 + [1.0])
    affine[:3, 3] = _CENTRE_MM - _VOXEL_MM * (np.array(_SHAPE) - 1) / 2
    places = np.moveaxis(np.indices(_SHAPE), 0, -1) * _VOXEL_MM + affine[:3, 3]
    depth = np.linalg.norm((places - _CENTRE_MM) / _RADII_MM, axis=-1)
    mask = depth < 1
    places, grey = places[mask], depth[mask] > 0.55
    labels = np.zeros(len(places), int)
    starts = places[grey][rng.choice(grey.sum(), _PARCELS, replace=False)]
    labels[grey] = kmeans2(places[grey], starts, 30, minit="matrix")[1] + 1
    foci = _CENTRE_MM + np.vstack([np.diag(_RADII_MM), -np.diag(_RADII_MM)])
    artefact = 0.15 + np.exp(-((places - foci[:, None]) ** 2).sum(axis=2) / (2 * 50**2))
    networks = np.arange(_PARCELS) * len(NETWORKS) // _PARCELS
    return _Brain(affine, mask, labels, networks, artefact)


def _mixing(rng: np.random.Generator, brain: _Brain, age: float) -> np.ndarray:
    """Return sources x parcels: the networks, then signals that are this person's own."""
    shared = np.eye(len(NETWORKS))
    shared[4, 3] = (age - 19) / 14
    return np.vstack([shared[:, brain.networks], rng.normal(0, 0.25, (6, _PARCELS))])


def _slow(rng: np.random.Generator, series: int, memory: float) -> np.ndarray:
    """Return autoregressive series of unit variance."""
    x = rng.standard_normal((FRAMES, series))
    for t in range(1, FRAMES):
        x[t] = memory * x[t - 1] + np.sqrt(1 - memory**2) * x[t]
    return x


def _write_run(
    rng: np.random.Generator, brain: _Brain, mixing: np.ndarray, restlessness: float, stem: Path
) -> None:
    jerks = rng.normal(0, 3, (FRAMES, 6)) * (rng.random((FRAMES, 1)) < 0.03)
    motion_mm = 0.07 * restlessness * (_slow(rng, 6, 0.8) + jerks)
    neural = _slow(rng, len(mixing), 0.5) @ mixing + 0.8 * _slow(rng, _PARCELS, 0.5)
    white, csf = _slow(rng, 2, 0.7).T
    values = 40 * np.hstack([white[:, None] / 2, neural])[:, brain.labels]
    values += 1100 * motion_mm @ brain.artefact + 8 * (white + csf)[:, None]
    values += 10_000 + rng.normal(0, 50, values.shape)
    _save(brain, values.T.round().astype(np.int16), f"{stem}_{_SPACE}_desc-preproc_bold.nii.gz")
    _save(brain, np.ones(len(brain.labels), np.uint8), f"{stem}_{_SPACE}_desc-brain_mask.nii.gz")
    Path(f"{stem}_{_SPACE}_desc-preproc_bold.json").write_bytes(json_bytes({"RepetitionTime": TR}))
    signals = [values[:, brain.labels == 0].mean(axis=1), 9000 + 60 * csf, values.mean(axis=1)]
    columns = np.column_stack([motion_mm / [1, 1, 1, 50, 50, 50], *signals])
    Path(f"{stem}_desc-confounds_timeseries.tsv").write_bytes(
        table_bytes((*MOTION, "white_matter", "csf", "global_signal"), columns)
    )


def _save(brain: _Brain, values: np.ndarray, path: str | Path) -> None:
    import nibabel as nib

    volume = np.zeros((*_SHAPE, *values.shape[1:]), values.dtype)
    volume[brain.mask] = values
    image = nib.Nifti1Image(volume, brain.affine)
    image.header.set_xyzt_units("mm", "sec")
    image.header["pixdim"][4] = TR
    image.to_filename(path)
