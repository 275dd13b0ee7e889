"""Tiny simulated fMRIPrep folders whose every value a test can see, and a way to run the CLI."""

import json
import os
import subprocess
import sys
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd

from tests import oracles

MOTION = ["trans_x", "trans_y", "trans_z", "rot_x", "rot_y", "rot_z"]
SIGNALS = [*MOTION, "white_matter", "csf", "global_signal"]
SPACE = "space-MNI152NLin6Asym"
SHAPE = (8, 7, 6)
AFFINE = np.diag([3.0, 3.0, 3.0, 1.0])
BAND = {"high_pass": 0.01, "low_pass": 0.08}


def save(values, path, affine=AFFINE):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    nib.Nifti1Image(values, affine).to_filename(path)
    return Path(path)


def read_tsv(path, **options):
    return pd.read_csv(path, sep="\t", na_values="n/a", keep_default_na=False, **options)


def runs_table(out):
    return read_tsv(Path(out) / "runs.tsv", dtype={"subject": str, "session": str, "run": str})


def one(out, pattern):
    [path] = Path(out).rglob(pattern)
    return path


def cli(*words, env=None, **options):
    """Run the command as a user would; no mistake may print a traceback."""
    command = [sys.executable, "-m", "gpufc", *map(str, words)]
    env = {**os.environ, "COLUMNS": "200", **(env or {})}
    done = subprocess.run(command, capture_output=True, text=True, env=env, timeout=300, **options)
    assert "Traceback" not in done.stderr, done.stderr
    return done


def run_regional(folder, series, **options):
    """Run frames x regions arrays as they are. A key is a subject, or one with `_ses-N`."""
    import gpufc

    folder.mkdir(exist_ok=True)
    rows = ["bold,subject,session,tr"]
    for number, (name, values) in enumerate(series.items()):
        np.save(folder / f"{number}.npy", values)
        rows.append(",".join([f"{number}.npy", *name.partition("_ses-")[::2], "2"]))
    (folder / "runs.csv").write_text("\n".join(rows))
    options = {"denoise": "none", "tables": False, "workers": 1, "device": "cpu", **options}
    assert gpufc.run(folder / "runs.csv", folder / "out", **options).ok == len(series)
    return folder / "out"


class StudyRun:
    def __init__(self, study, name, frames, seed):
        rng = np.random.default_rng(seed)
        self.study, self.name = study, f"{name}_{SPACE}"
        folders = [part for part in name.split("_") if part.startswith(("sub-", "ses-"))]
        folder = study.root.joinpath(*folders, "func")
        self.bold = folder / f"{self.name}_desc-preproc_bold.nii.gz"
        self.mask = folder / f"{self.name}_desc-brain_mask.nii.gz"
        self.sidecar = folder / f"{self.name}_desc-preproc_bold.json"
        self.table = folder / f"{name}_desc-confounds_timeseries.tsv"
        steps = rng.standard_normal((frames, 9)) * [*[0.02] * 3, *[0.0003] * 3, 1, 1, 1]
        self.confounds = pd.DataFrame(steps.cumsum(axis=0), columns=SIGNALS)
        shared = rng.standard_normal((frames, 7)) @ rng.normal(0.3, 1, (7, 7))
        values = 10_000 + 20 * shared.T[study.labels] + 30 * rng.standard_normal((*SHAPE, frames))
        values += rng.normal(0, 5, (*SHAPE, 1)) * self.confounds.global_signal.to_numpy()
        self.values = values.astype(np.float32)
        self.write()

    def write(self):
        save(self.values, self.bold)
        save(self.study.mask.astype(np.uint8), self.mask)
        self.sidecar.write_text(json.dumps({"RepetitionTime": 2.0}))
        self.confounds.to_csv(self.table, sep="\t", index=False, na_rep="n/a")

    def voxels(self, label, values=None):
        values = self.values if values is None else values
        return values[(self.study.labels == label) & self.study.mask].T.astype(np.float64)

    def means(self, values=None):
        return np.column_stack([self.voxels(label, values).mean(axis=1) for label in range(1, 7)])

    def design(self):
        return oracles.x4(self.confounds[SIGNALS])

    def expected(self, **options):
        """The regional series of `36p`, or of a variation on it."""
        confounds = options.pop("confounds") if "confounds" in options else self.design()
        return oracles.clean(self.means(), 2.0, confounds, **{**BAND, **options})


class Study:
    """Six parcels in a small box, with one face of the box outside the mask."""

    def __init__(self, folder, names=("sub-01_task-rest",), frames=200):
        self.folder, self.root, self.out = folder, folder / "fmriprep", folder / "out"
        x, y, _ = np.indices(SHAPE)
        self.labels = np.where(y < 6, 1 + x // 4 + 2 * (y // 2), 0)
        self.mask = np.ones(SHAPE, bool)
        self.mask[:, :, 0] = False
        self.atlas = save(self.labels.astype(np.int16), folder / "atlas-Six_dseg.nii.gz")
        rows = [f"{n}\tP{n}\t{'AB'[n % 2]}\n" for n in range(1, 7)]
        (folder / "atlas-Six_dseg.tsv").write_text("index\tname\tnetwork\n" + "".join(rows))
        self.runs = []
        for name in names:
            self.add(name, frames)

    def add(self, name, frames=200):
        self.runs.append(StudyRun(self, name, frames, seed=len(self.runs)))
        return self.runs[-1]

    def strategy(self, **keys):
        """Write a strategy named "mine", on the base 36p unless another is given."""
        lines = [f"{key} = {json.dumps(value)}" for key, value in {"base": "36p", **keys}.items()]
        path = self.folder / "mine.toml"
        path.write_text("\n".join(["[mine]", *lines]))
        return path

    def run(self, **options):
        import gpufc

        options = {"atlas": self.atlas, "device": "cpu", "workers": 1, **options}
        return gpufc.run(options.pop("input", self.root), options.pop("out", self.out), **options)

    @property
    def results(self):
        import gpufc

        return gpufc.open_results(self.out)
