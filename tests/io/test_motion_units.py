import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import gpufc
from gpufc.errors import InputError
from gpufc.io.tables.confound_tables import read_confounds
from gpufc.io.tables.motion_files import read_motion
from gpufc.scan.denoising.head_motion import doubt_about_units
from tests.studies import MOTION, runs_table

TRUE = np.random.default_rng(0).normal(0, np.repeat([0.02, 0.0003], 3), (40, 6)).cumsum(axis=0)
DEGREE = 57.29577951308232
IN_DEGREES = np.repeat([1, DEGREE], 3)
OLD = ["X", "Y", "Z", "RotX", "RotY", "RotZ"]
AFNI = ["roll", "pitch", "yaw", "dS", "dL", "dP"]


def spelled(shift, turn, names=MOTION):
    return [name + (shift if at < 3 else turn) for at, name in enumerate(names)]


def units(shift, turn):
    return {name: {"Units": shift if at < 3 else turn} for at, name in enumerate(MOTION)}


def write(folder, names, values, sidecar=None):
    pd.DataFrame(values, columns=names).to_csv(folder / "m.tsv", sep="\t", index=False)
    if sidecar:
        (folder / "m.json").write_text(json.dumps(sidecar))
    return str(folder / "m.tsv")


def six(columns):
    return np.column_stack([columns[name] for name in MOTION])


@pytest.mark.parametrize(
    ("names", "sidecar", "shift", "turn"),
    [
        (spelled("_mm", "_deg"), None, 1, DEGREE),
        (spelled("", "_degrees"), None, 1, DEGREE),
        (spelled(" (mm)", " (deg)", OLD), None, 1, DEGREE),
        (spelled("", " [°]", OLD), None, 1, DEGREE),
        (spelled("_mm", "_rad"), None, 1, 1),
        (spelled("_cm", ""), None, 0.1, 1),
        (MOTION, units("m", "Degrees"), 0.001, DEGREE),
        (MOTION, units("mm", "rad"), 1, 1),
        (MOTION, {"Units": "deg"}, 1, DEGREE),
        (OLD, None, 1, 1),
    ],
)
def test_stated_units_are_converted(tmp_path, names, sidecar, shift, turn):
    path = write(tmp_path, names, TRUE * np.repeat([shift, turn], 3), sidecar)
    table = read_confounds(path)
    assert_allclose(six(table.columns), TRUE)
    assert bool(table.notes) == ((shift, turn) != (1, 1))
    assert_allclose(six(read_motion(path, "spm")), TRUE)


def test_the_columns_of_dcan_are_in_degrees(tmp_path):
    values = np.hstack([TRUE * IN_DEGREES, np.zeros_like(TRUE)])
    table = read_confounds(write(tmp_path, OLD + spelled("Dt", "Dt", OLD), values))
    assert_allclose(six(table.columns), TRUE)
    assert "degrees" in table.notes[0]


def test_a_copy_in_other_units_stays_a_column_of_its_own(tmp_path):
    values = np.c_[TRUE[:, 3] * DEGREE, TRUE]
    table = read_confounds(write(tmp_path, ["rot_x_deg", *MOTION], values))
    assert_allclose(six(table.columns), TRUE)
    assert_allclose(table.columns["rot_x_deg"], values[:, 0])


def test_fd_alone_is_converted(tmp_path):
    table = read_confounds(write(tmp_path, ["framewise_displacement_cm"], [0.0, 0.02]))
    assert_allclose(table.columns["framewise_displacement"], [0, 0.2])


@pytest.mark.parametrize(
    ("names", "sidecar", "message"),
    [
        (spelled("", "_deg"), units("mm", "rad"), "rot_x_deg.*m.json.*radians"),
        (MOTION, units("mm", "turns"), "m.json.*'turns'.*rad or deg"),
        (MOTION, units("deg", "deg"), "m.json.*mm, cm or m"),
        ([*MOTION[:5], "rot_z_deg"], None, "no unit for rot_x"),
    ],
)
def test_units_that_are_unclear_are_refused(tmp_path, names, sidecar, message):
    with pytest.raises(InputError, match=message):
        read_confounds(write(tmp_path, names, TRUE, sidecar))


@pytest.mark.parametrize(
    ("motion_format", "names", "values", "noted"),
    [
        ("fsl", MOTION, TRUE, True),
        ("spm", ["frame", *MOTION], np.c_[np.arange(40), TRUE], False),
        ("hcp", spelled("_mm", "_rad"), TRUE, True),
        ("afni", spelled("_mm", "_deg"), TRUE * IN_DEGREES, True),
        ("afni", AFNI, (TRUE * IN_DEGREES)[:, [5, 3, 4, 2, 0, 1]], False),
        ("spm", ["x", "y", "z", "pitch", "roll", "yaw"], TRUE, False),
        ("spm", [f"param{n}" for n in range(6)], TRUE, False),
    ],
)
def test_a_header_wins_over_the_format(tmp_path, motion_format, names, values, noted):
    notes = []
    assert_allclose(six(read_motion(write(tmp_path, names, values), motion_format, notes)), TRUE)
    assert bool(notes) == noted


@pytest.mark.parametrize(
    ("motion_format", "names"), [("fsl", AFNI), ("hcp", AFNI), ("afni", MOTION)]
)
def test_a_header_that_only_contradicts_the_format(tmp_path, motion_format, names):
    with pytest.raises(InputError, match=f"m.tsv.*not those of {motion_format.upper()}"):
        read_motion(write(tmp_path, names, TRUE), motion_format)


def test_real_motion_is_plausible_only_in_its_own_unit(data):
    runs = [read_confounds(path).columns for path in data.glob("*/*confounds*.tsv")]
    runs += [
        read_motion(str(data / file), motion_format)
        for file, motion_format in (
            ("afni-qc-demo/dfile.r01.1D", "afni"),
            ("fmrwhy/rp_sub-01_task-auditory_bold.txt", "spm"),
            ("nipype/fsl_mcflirt_movpar.txt", "fsl"),
        )
    ]
    assert len(runs) >= 9
    for motion in map(six, runs):
        for radius in (35, 50):
            assert doubt_about_units(motion, radius) is None
            assert "degrees read as radians" in doubt_about_units(motion * IN_DEGREES, radius)
            assert "radians read as degrees" in doubt_about_units(motion / IN_DEGREES, radius)


def test_a_small_head_or_a_single_turn_raises_no_doubt():
    assert doubt_about_units(TRUE * np.repeat([0.05, 1], 3), head_radius_mm=5) is None
    assert doubt_about_units(TRUE + np.outer(np.arange(40) > 20, [0, 0, 0, 0.6, 0, 0])) is None
    assert doubt_about_units(np.zeros((40, 6))) is None


def test_implausible_motion_is_refused_where_it_is_used(study):
    [run] = study.runs
    run.confounds[MOTION] *= IN_DEGREES
    run.write()
    study.run(denoise=["6p", "baseline", study.strategy(base="baseline", max_mean_fd=0.5)])
    rows = runs_table(study.out).set_index("variant")
    assert rows.status.to_dict() == {"6p": "failed", "baseline": "ok", "mine": "failed"}
    assert "degrees read as radians" in rows.notes["baseline"]
    for words in (run.table.name, "degrees read as radians", "rot_x_deg"):
        assert words in rows.reason["6p"] and words in rows.reason["mine"]


@pytest.mark.parametrize(("unit", "factor"), [("deg", DEGREE), ("rad", 30)])
def test_a_store_keeps_the_units_that_were_stated(study, unit, factor):
    [run] = study.runs
    motion = run.confounds[MOTION] * np.repeat([1, factor if unit == "rad" else 1], 3)
    expected = motion.diff().abs().fillna(0).to_numpy() @ np.repeat([1, 50], 3)
    run.confounds[MOTION[3:]] *= factor
    run.confounds["framewise_displacement"] = run.confounds["rot_x_derivative1"] = 99.0
    run.write()
    run.table.with_suffix(".json").write_text(json.dumps(units("mm", unit)))
    gpufc.ingest(study.root, store := study.folder / "scans.zarr", workers=1)
    for source in (study.root, store):
        out = study.folder / f"out-{source.stem}"
        assert study.run(input=source, out=out, denoise="12p").ok
        [row] = runs_table(out).itertuples()
        assert row.mean_fd == pytest.approx(expected.mean(), rel=1e-6) and "degrees" in row.notes
