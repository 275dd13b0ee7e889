"""Whatever bytes a parser is given, it answers or raises a clear error."""

import os
from contextlib import suppress

import numpy as np
import pytest

from gpufc.commands.common.inputs import find_runs
from gpufc.errors import InputError
from gpufc.io.atlases.atlas_files import load_atlas
from gpufc.io.atlases.label_names import read_label_names
from gpufc.io.atlases.pint_templates import read_template
from gpufc.io.atlases.seed_files import parse_seeds
from gpufc.io.images import open_image, read_frames
from gpufc.io.images.gifti import read_mesh
from gpufc.io.strategy_files import load_strategies
from gpufc.io.tables.confound_tables import read_confounds
from gpufc.io.tables.motion_files import read_motion
from gpufc.io.tables.participants import read_participants
from gpufc.io.tables.structural import read_structural
from gpufc.store.models import read_model
from tests.conftest import ROOT
from tests.studies import save
from tests.surfaces import save_dtseries, save_gifti, save_sphere

ROUNDS = int(os.environ.get("GPUFC_FUZZ_ROUNDS", 150))
PIECES = [
    *(bytes([b]) for b in b'\0\xff\t\n\r ,;"#-.e09<=['),
    b"n/a",
    b"inf",
    b"1e999",
    b"9" * 30,
    "²é٣".encode(),
]
VALUES = np.arange(48.0).reshape(2, 2, 3, 4)


def read_image(path):
    image = open_image(path)
    return list(read_frames(image, np.arange(image.geometry.size)))


def pair(folder):
    for side in "RL":
        path = save_gifti(folder / f"a.{side}.func.gii", VALUES.reshape(4, 12), side)
    return path


def npy(folder):
    np.save(folder / "a.npy", VALUES.reshape(4, 12))
    return folder / "a.npy"


CASES = {
    "manifest": ("bold,subject,tr,run\na.nii,01,2.5,1\nb.nii,02,2,\n", find_runs),
    "confounds": ("trans_x\tcsf\ta_comp_cor_00\nn/a\t1.5\t2\n1e-3\t2\t3\n", read_confounds),
    "motion": ("0 0 0 0.1 0 0\n0.01 0 0 0 1 0\n", lambda path: read_motion(path, "fsl")),
    "people": (
        "id;age\nsub-01;1,5\n2;-9999\n",
        lambda p: read_participants(p, ["01", "02"]).column("age"),
    ),
    "names": (
        "index\tname\tnetwork\n1\tA\tx\n2\tB\ty\n",
        lambda path: read_label_names([path], [1, 2], "a"),
    ),
    "list": ("1 A 0 0 0 0\n2 B 1 1 1 0\n", lambda path: read_label_names([path], [1, 2], "a")),
    "strategy": (
        '[a]\nbase = "9p"\nmotion_filter = [12, 18]\ndetrend = 2\n',
        lambda path: load_strategies([path]),
    ),
    "template": ("hemi,network,vertex\nL,a,1\nR,a,2\n", read_template),
    "spheres": ("name,x,y,z,radius\na,1,2,3,4\nb,0,0,0,\n", lambda path: parse_seeds([path], 6)),
    "structural": ("0,1,2\n0,0,3\n0,0,0\n", lambda path: read_structural(path, None)),
    "series": ("a,b\n1.5,2\n3,4\n", read_image),
    "npy": (npy, read_image),
    "nifti": (lambda folder: save(VALUES, folder / "a.nii"), read_image),
    "gzip": (lambda folder: save(VALUES, folder / "a.nii.gz"), read_image),
    "atlas": (lambda folder: save(VALUES[..., 0].astype("i2"), folder / "a.nii"), load_atlas),
    "cifti": (
        lambda folder: save_dtseries(folder / "a.dtseries.nii", VALUES.reshape(4, 12)),
        read_image,
    ),
    "gifti": (pair, read_image),
    "mesh": (
        lambda folder: save_sphere(folder / "a.surf.gii", 9, "L"),
        lambda p: read_mesh(p, "CORTEX_LEFT"),
    ),
    "model": (ROOT / "tests/stored/model-1.npz", read_model),
}


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("case", CASES)
def test_only_clear_errors_come_out(case, tmp_path):
    (sample, parse), path = CASES[case], tmp_path / "a.csv"
    if callable(sample):
        path = sample(tmp_path)
    else:
        path.write_bytes(sample.encode() if isinstance(sample, str) else sample.read_bytes())
    sound, rng = path.read_bytes(), np.random.default_rng(0)
    assert parse(str(path)) is not None
    for step in range(ROUNDS):
        content = bytearray(sound)
        for _ in range(rng.integers(1, 4)):
            at, piece = rng.integers(len(content) + 1), PIECES[rng.integers(len(PIECES))]
            content[at : at + rng.choice([0, len(piece), len(piece), len(piece), 9, 10**6])] = piece
        path.write_bytes(content)
        os.utime(path, (step, step))  # or a cache could take it for the last
        with suppress(InputError):
            parse(str(path))
