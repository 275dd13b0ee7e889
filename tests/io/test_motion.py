import numpy as np
import pytest

from gpufc.errors import InputError
from gpufc.io.tables.motion_files import read_motion
from gpufc.scan.denoising.head_motion import displacement
from tests import oracles
from tests.studies import MOTION, cli


def fd(path, motion_format):
    return displacement(
        np.column_stack([*read_motion(str(path), motion_format).values()]), 50, False
    )


def test_fd_matches_fsl(data):
    theirs = np.loadtxt(data / "nipype/fsl_motion_outliers_fd.txt")
    ours = fd(data / "nipype/fsl_mcflirt_movpar.txt", "fsl")
    np.testing.assert_allclose(ours, [0, *theirs], atol=1e-6)


@pytest.mark.parametrize(
    ("motion_format", "row"),
    [
        ("fsl", [np.pi / 180, 0, 0, 0, 0, 0.1]),
        ("SPM", [0.1, 0, 0, 0, 0, np.pi / 180]),
        ("afni", [1, 0, 0, 0, 0, 0.1]),
        ("afni", [1, 1, 0, 0, 0, 0, 0.1, 50, 40]),
        ("hcp", [0.1, 0, 0, 0, 0, 1, *[9] * 6]),
    ],
)
def test_a_degree_is_the_same_in_every_format(tmp_path, motion_format, row):
    np.savetxt(tmp_path / "m.txt", [np.zeros(len(row)), row])
    np.testing.assert_allclose(fd(tmp_path / "m.txt", motion_format), [0, 0.973], atol=1e-3)


def test_real_files_of_afni_and_spm(data, tmp_path):
    for file, motion_format, scale in (
        ("afni-qc-demo/dfile.r01.1D", "afni", np.repeat([50 * np.pi / 180, 1], 3)),
        ("fmrwhy/rp_sub-01_task-auditory_bold.txt", "spm", np.repeat([1, 50], 3)),
    ):
        expected = np.abs(np.diff(np.loadtxt(data / file), axis=0)) @ scale
        np.testing.assert_allclose(fd(data / file, motion_format)[1:], expected)
    with pytest.raises(InputError, match="Check the motion format"):
        np.savetxt(tmp_path / "degrees.txt", [[0] * 6, [0, 0, 0, 1, 0, 0]])
        fd(tmp_path / "degrees.txt", "spm")


def test_a_motion_file_in_a_command(study):
    [run] = study.runs
    np.savetxt(path := study.folder / "rp.txt", run.confounds[MOTION])
    run.table.unlink()
    words = "run", run.bold, study.out, "--atlas", study.atlas, "--denoise", "6p", "--motion", path
    asked = cli(*words)
    assert asked.returncode == 2 and "--motion-format" in asked.stderr
    assert cli(*words, "--motion-format", "spm").returncode == 0
    expected = run.expected(confounds=run.confounds[MOTION])
    oracles.assert_within_sd(study.results.series("sub-01"), expected)
