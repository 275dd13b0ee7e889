"""Simulated input at real sizes."""

import gzip
import os
from collections.abc import Iterator
from functools import lru_cache
from itertools import islice
from pathlib import Path

import nibabel as nib
import numpy as np
from nibabel.openers import ImageOpener
from scipy.interpolate import CubicSpline
from scipy.spatial import KDTree
from scipy.special import expit

from gpufc.io.atlases.label_names import make_parcels
from gpufc.scan.data.confounds import MOTION
from gpufc.scan.denoising.strategy import Strategy
from gpufc.store.atomic import atomic_folder
from gpufc.store.derivatives import table_bytes
from gpufc.store.results import packs
from gpufc.store.results.entries import Entry, EntryKey, ScanOutcome
from gpufc.store.results.result_store import ResultStore

MNI_2MM = (91, 109, 91)
SIGNALS = (*MOTION, "white_matter", "csf", "global_signal")
_COLUMNS = ("id", "age", "dx", "sex", "fd", "site")
_MOST_FRAMES = 1200  # a longer run repeats 30 frames, each time as a gzip member
_STEM = "task-rest_space-MNI152NLin6Asym_desc"
_ENDINGS = {
    "mask.nii.gz": f"{_STEM}-brain_mask.nii.gz",
    "bold.nii.gz": f"{_STEM}-preproc_bold.nii.gz",
    "confounds.tsv": "task-rest_desc-confounds_timeseries.tsv",
}


def volume_study(
    data: Path,
    runs: int,
    frames: int = 300,
    shape: tuple[int, ...] = MNI_2MM,
    dtype: str = "float32",
) -> Path:
    """Return a folder of runs, with the atlases `100.nii.gz`, `400.nii.gz` and `1000.nii.gz`.

    As in fMRIPrep's output, values are resampled by splines and the background is not masked. All
    people's files are hard links to the first one's, which saves disk space and no time.
    """
    size = f"{frames}x{shape[0]}-{dtype}"
    source, root = data / f"run-{size}", data / f"volumes-{runs}x{size}"
    if not source.exists():
        with atomic_folder(source) as partial:
            _write_run(partial, frames, shape, dtype)
    if not root.exists():
        with atomic_folder(root) as partial:
            for atlas in source.glob("[0-9]*.nii.gz"):
                os.link(atlas, partial / atlas.name)
            for person in range(runs):
                (folder := partial / f"sub-{person:05d}" / "func").mkdir(parents=True)
                for name, ending in _ENDINGS.items():
                    os.link(source / name, folder / f"sub-{person:05d}_{ending}")
    return root


def _write_run(folder: Path, frames: int, shape: tuple[int, ...], dtype: str) -> None:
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
    header.set_data_dtype(dtype)
    header.set_sform(affine, "mni")
    header.set_zooms((2, 2, 2, 2))
    header.set_xyzt_units("mm", "sec")
    header.set_data_offset(352)
    acquired = _frames(rng, depth, labels)
    with ImageOpener(bold, "wb") as file:  # compressed as `to_filename` does, frame by frame
        file.write(header.binaryblock + bytes(4))
        if frames <= _MOST_FRAMES:
            for frame in islice(acquired, frames):
                file.write(frame.astype(dtype).tobytes("F"))
    if frames > _MOST_FRAMES:
        content = b"".join(frame.astype(dtype).tobytes("F") for frame in islice(acquired, 30))
        with open(bold, "ab") as file:
            file.writelines([gzip.compress(content, 1)] * (frames // 30))
    table.write_bytes(_confounds(rng, frames))


def _frames(
    rng: np.random.Generator, depth: np.ndarray, labels: np.ndarray
) -> Iterator[np.ndarray]:
    """Yield frames that were acquired as whole numbers on a coarser grid, and then resampled."""
    places = [np.linspace(0, n - 1, max(round(0.7 * n), 4)) for n in depth.shape]
    nearest = np.ix_(*(axis.round().astype(int) for axis in places))
    splines = [
        CubicSpline(axis, np.eye(len(axis)))(np.arange(n)).astype("f4")
        for axis, n in zip(places, depth.shape, strict=True)
    ]
    level, networks = 100 + 9900 * expit(40 * (1.1 - depth[nearest])), labels[nearest]
    while True:
        noise = rng.standard_normal(level.shape) + rng.standard_normal(11)[networks] / 4
        frame = np.rint(level + 50 * noise).astype("f4")
        for spline in splines:
            frame = np.tensordot(frame, spline, (0, 1))
        yield frame


def _confounds(rng: np.random.Generator, frames: int) -> bytes:
    steps = rng.standard_normal((frames, 9)) * [*[0.02] * 3, *[0.0003] * 3, 1, 1, 1]
    return table_bytes(SIGNALS, steps.cumsum(axis=0))


def surface_study(data: Path, runs: int, frames: int = 1200) -> Path:
    """Return a folder of dtseries of 91,282 grayordinates, with the atlas `400.dlabel.nii`."""
    root, rng = data / f"surfaces-{runs}x{frames}", np.random.default_rng(0)
    if root.exists():
        return root
    models = nib.cifti2.BrainModelAxis
    inside = np.arange(np.prod(MNI_2MM)).reshape(MNI_2MM) % 28 == 0
    subcortex = models.from_mask(inside, "BrainStem", np.diag([2.0, 2, 2, 1]))[:31_870]
    axis = models.from_surface(np.arange(29_696), 32_492, "CortexLeft")
    axis += models.from_surface(np.arange(29_716), 32_492, "CortexRight") + subcortex
    # As in real atlases, a parcel is many short stretches of vertices.
    stretches = rng.permutation(np.arange(59_412 // 6) % 400 + 1)
    labels = np.pad(np.repeat(stretches, 6), (0, 31_870))
    names = {key: (f"P{key}" if key else "???", (1, 1, 1, 1)) for key in range(401)}
    values = rng.standard_normal((frames, len(axis)), "f4") * 50 + 10_000
    with atomic_folder(root) as partial:
        atlas = nib.Cifti2Image(
            labels[None], (nib.cifti2.LabelAxis(["400"], [names]), axis), dtype="f4"
        )
        atlas.nifti_header.set_intent("ConnDenseLabel")
        atlas.to_filename(partial / "400.dlabel.nii")
        scan = nib.Cifti2Image(values, (nib.cifti2.SeriesAxis(0, 0.72, frames), axis))
        scan.nifti_header.set_intent("ConnDenseSeries")
        for person in range(runs):
            (folder := partial / f"sub-{person:05d}" / "func").mkdir(parents=True)
            stem = f"{folder}/sub-{person:05d}_task-rest"
            # Copies: one file, linked eight times, could stay in a large processor cache.
            scan.to_filename(f"{stem}_space-fsLR_den-91k_bold.dtseries.nii")
            Path(f"{stem}_desc-confounds_timeseries.tsv").write_bytes(_confounds(rng, frames))
    return root


def regional_study(data: Path, people: int, frames: int = 300) -> Path:
    """Return a folder with `runs.csv`, of two sessions of 400 regions each, and `400.nii.gz`."""
    root, rng = data / f"regions-{people}x{frames}", np.random.default_rng(0)
    if root.exists():
        return root
    networks, rows = np.arange(400) % 7, ["bold,confounds,subject,session,tr"]
    with atomic_folder(root) as partial:
        labels = rng.permutation(np.arange(1, 401, dtype=np.int16)).reshape(8, 10, 5)
        nib.Nifti1Image(labels, np.diag([16.0, 16, 16, 1])).to_filename(partial / "400.nii.gz")
        names = ((n + 1, f"P{n + 1}", f"N{network}") for n, network in enumerate(networks))
        (partial / "400.tsv").write_bytes(table_bytes(("index", "name", "network"), names))
        for person in range(people):
            mixing = np.vstack([np.eye(7)[:, networks], rng.normal(0, 0.2, (5, 400))])
            restlessness = rng.uniform(0.5, 1.5)
            for session in (1, 2):
                signals = rng.standard_normal((frames, 9)) * [*[0.02] * 3, *[4e-4] * 3, 1, 1, 1]
                signals[:, :6] *= restlessness * np.where(rng.random((frames, 1)) < 0.04, 5, 1)
                values = rng.standard_normal((frames, 12)) @ mixing + 20 * signals[:, :1]
                values += rng.standard_normal(values.shape) + signals[:, 8:]
                np.save(partial / f"{person}-{session}.npy", (1e4 + 30 * values).astype("f4"))
                (partial / f"{person}-{session}.tsv").write_bytes(table_bytes(SIGNALS, signals))
                rows.append(f"{person}-{session}.npy,{person}-{session}.tsv,{person},{session},2")
        (partial / "runs.csv").write_text("\n".join(rows))
    return root


def families_of(people: np.ndarray | int) -> np.ndarray:
    """Of every six people, two are siblings."""
    return np.asarray(people) - (np.asarray(people) % 6 == 1)


def stored_results(
    data: Path, people: int, parcels: int, sessions: int = 1, related: bool = False
) -> Path:
    """Return an OUT of simulated connectomes, with their people in people.tsv.

    If they are `related`, each edge has its own variances between people and between families.
    """
    if (out := data / f"cohort-{people}x{parcels}x{sessions}{'-related' * related}").exists():
        return out
    rng, size = np.random.default_rng(0), parcels * (parcels + 1) // 2
    ages, effect = rng.uniform(8, 30, people), rng.normal(0, 0.002, size).astype("f4")
    shared = {"series": np.zeros((1, parcels)), "centroids_mm": rng.normal(0, 30, (parcels, 3))}
    info = {"Strategy": {"name": "baseline", **Strategy().settings()}}
    sds = 0.2 * np.random.default_rng(1).random((2, size), "f4")

    @lru_cache(2)
    def intercepts(level: int, group: int) -> np.ndarray:
        return sds[level] * np.random.default_rng([level, group]).standard_normal(size, "f4")

    with atomic_folder(out) as partial_out:
        packs.create_store(store := ResultStore(partial_out))
        names = packs.add_parcels(store, make_parcels(range(1, parcels + 1), {}))
        for person, session in np.ndindex(people, sessions):
            entities, name = (
                {"sub": str(person), "ses": str(session)},
                f"sub-{person}_ses-{session}",
            )
            row = ScanOutcome(
                name, entities, frames=300, frames_kept=300, mean_fd=rng.random(), dof=80
            )
            entry = Entry(EntryKey("run", "A", "baseline"), "ok", "", "", [row], info, names)
            edges = 0.2 * rng.standard_normal(size, "f4") + effect * float(ages[person])
            if related:
                edges += intercepts(0, int(families_of(person))) + intercepts(1, person)
            packs.add_pack(store, name, entities, [(entry, {"fisherz": edges, **shared})])
        others = (
            rng.choice(["patient", "control"], people),
            rng.choice([*"FM"], people),
            rng.random(people),
            rng.choice([*"abcdef"], people),
        )
        (partial_out / "people.tsv").write_bytes(
            table_bytes(_COLUMNS, zip(range(people), ages, *others, strict=True))
        )
    return out
