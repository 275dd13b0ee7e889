"""Every key of a strategy, through whole runs, against plain SciPy."""

import nibabel as nib
import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from scipy import ndimage, signal

import gpufc
from gpufc.engine.compute.resources import TaskResources
from tests import oracles
from tests.studies import AFFINE, BAND, MOTION, SHAPE, Study, one, runs_table, save


def fd_of(motion, radius=50):
    steps = np.abs(np.diff(np.asarray(motion), axis=0, prepend=np.asarray(motion)[:1]))
    return steps[:, :3].sum(axis=1) + radius * steps[:, 3:].sum(axis=1)


def jolt(run, *frames):
    for frame in frames:
        run.confounds.loc[frame:, "trans_x"] += 1
    run.write()


def removed(study):
    return study.results.metadata("sub-01")["Runs"][0]["RemovedFrames"]


@pytest.mark.parametrize("order", ["orthogonal", "sequential", "joint"])
def test_dropping_and_censoring(study, device, order):
    [run] = study.runs
    run.confounds["non_steady_state_outlier00"] = np.arange(200) == 2
    run.confounds = run.confounds.astype(float)
    run.values[..., [0, 50]] = np.nan
    jolt(run, 50, 57, 199)
    keys = {"fd_threshold": 0.5, "censor_before": 1, "censor_after": 2, "min_stretch": 5}
    study.run(denoise=study.strategy(order=order, **keys), device=device)
    assert removed(study) == [0, 1, 2, *range(49, 60), 198, 199]
    keep = ~np.isin(np.arange(200), removed(study))
    expected = oracles.clean(run.means()[3:], 2, run.design()[3:], keep[3:], order=order, **BAND)
    oracles.assert_within_sd(study.results.series("sub-01"), expected)
    tsnr = run.means()[keep].mean(axis=0) / run.means()[keep].std(axis=0)
    np.testing.assert_allclose(study.results.parcels("sub-01").tsnr, tsnr, rtol=1e-5)


def test_the_best_window(study):
    jolt(study.runs[0], 20, 121)
    study.run(denoise=study.strategy(base="baseline", best_seconds=200))
    assert removed(study) == [*range(21), *range(121, 200)]


@pytest.mark.parametrize(
    ("keys", "reason"),
    [
        ({"fd_threshold": 0.5, "min_seconds": 398}, "396 s (198 of 200 frames) are unflagged"),
        ({"fd_threshold": 0.5, "min_seconds": 398, "censor": False}, "under min_seconds"),
        ({"max_mean_fd": 0.01}, "over max_mean_fd"),
        ({"fd_threshold": 0.5, "max_flagged_share": 0.005}, "2 of 200 frames are flagged"),
        ({"drop_frames": 170}, "30 of 30 frames are kept, which does not exceed the rank"),
        ({"fd_threshold": 1e-9, "censor_before": 1}, "0 of 200 frames"),
        ({"best_seconds": 500}, "under best_seconds"),
    ],
)
def test_exclusion_rules(study, keys, reason):
    jolt(study.runs[0], 20, 120)
    summary = study.run(denoise=study.strategy(**keys))
    [row] = runs_table(study.out).itertuples()
    assert (summary.excluded, row.status) == (1, "excluded") and reason in row.reason
    assert not list(study.out.rglob("*relmat*"))


def test_fd_with_a_radius_detrending_and_filters(study):
    motion = study.runs[0].confounds[MOTION].to_numpy()
    pad = {"axis": 0, "padtype": "constant", "padlen": 199}
    # At a TR of 2 s, 18 to 24 breaths a minute fold to 0.1 to 0.2 Hz.
    notched = signal.filtfilt(*signal.iirnotch(0.15, 1.5, fs=0.5), motion, **pad)
    for keys, expected in (
        ({"head_radius_mm": 35, "detrend_motion": True}, fd_of(signal.detrend(motion, 0), 35)),
        (
            {"motion_filter": 6},
            fd_of(signal.filtfilt(*signal.butter(2, 0.1, fs=0.5), motion, **pad)),
        ),
        ({"motion_filter": [18, 24]}, fd_of(notched)),
    ):
        study.run(denoise=study.strategy(base="6p", **keys))
        assert study.results.runs.mean_fd[0] == pytest.approx(expected.mean(), rel=1e-6)
    oracles.assert_within_sd(
        study.results.series("sub-01"), study.runs[0].expected(confounds=notched)
    )


def test_dvars_and_scaling(study, device):
    [run] = study.runs
    run.values[..., 80] += 100
    run.values /= 4
    run.write()
    study.run(denoise=study.strategy(dvars_threshold=20, scale_to=10_000), device=device)
    brain = run.values[study.mask].astype(float)
    dvars = np.sqrt((np.diff(brain * 10_000 / brain.mean()) ** 2).mean(axis=0))
    assert removed(study) == (1 + np.flatnonzero(dvars - np.median(dvars) > 20)).tolist()
    assert {80, 81} <= set(removed(study))
    keep = ~np.isin(np.arange(200), removed(study))
    expected = run.expected(keep=keep) * 10_000 / brain[:, keep].mean()
    oracles.assert_within_sd(study.results.series("sub-01"), expected)


@pytest.mark.parametrize("global_from", ["brain", "gm"])
def test_tissue_signals_come_from_maps_in_the_same_read(study, device, global_from):
    [run] = study.runs
    run.confounds = run.confounds[MOTION]
    run.write()
    maps = dict(zip(("WM", "CSF", "GM"), np.random.default_rng(0).random((3, *SHAPE)), strict=True))
    maps["WM"][2:7, 2:6, 1:5] = 0.9
    for name, values in maps.items():  # on a finer grid, as fMRIPrep's are
        fine = AFFINE @ [[0.5, 0, 0, -0.25], [0, 1, 0, 0], [0, 0, 1, 0], [0, 0, 0, 1]]
        file = f"sub-01/anat/sub-01_space-MNI152NLin6Asym_label-{name}_probseg.nii.gz"
        save(values.repeat(2, axis=0), study.root / file, fine)
    masks = [ndimage.binary_erosion(maps["WM"] > 0.5), maps["CSF"] > 0.5]
    masks.append(maps["GM"] > 0.5 if global_from == "gm" else study.mask)
    signals = [run.values[mask & study.mask].mean(axis=0, dtype=float) for mask in masks]
    expected = run.expected(confounds=oracles.x4(np.column_stack([run.confounds, *signals])))
    gpufc.ingest(study.root, study.folder / "store")
    for source in (study.root, study.folder / "store"):
        assert study.run(
            input=source, denoise=study.strategy(global_from=global_from), device=device
        ).ok
        oracles.assert_within_sd(study.results.series("sub-01"), expected)


def test_runs_are_joined_without_the_excluded_ones(tmp_path, device):
    study = Study(tmp_path, [f"sub-01_task-rest_run-{n}" for n in "123"])
    jolt(study.runs[2], *range(1, 200, 2))
    strategy = study.strategy(join_runs=True, max_mean_fd=0.3)
    study.run(denoise=strategy, device=device, save_denoised=True)
    assert runs_table(study.out).status.tolist() == ["ok", "ok", "excluded"]
    expected = np.vstack([(x := run.expected()) / x.std(axis=0) for run in study.runs[:2]])
    oracles.assert_within_sd(study.results.series("sub-01_task-rest"), expected)
    joined = nib.load(one(study.out, "*_bold.nii.gz")).get_fdata()[study.mask]
    np.testing.assert_allclose(joined.reshape(-1, 2, 200).std(axis=2), 1, rtol=1e-5)


def test_the_papers_presets(tmp_path):
    study = Study(tmp_path, frames=300)
    [run] = study.runs
    jolt(run, 100)
    study.run(denoise=["poly39", "neors", "hcpminimal", "hcpfix"])
    table = runs_table(study.out).set_index("variant")
    assert table.frames_kept.to_dict() == {
        "hcpfix": 300,
        "hcpminimal": 300,
        "neors": 294,
        "poly39": 292,
    }
    means = run.means() * 10_000 / run.values[study.mask][:, 8:].mean(dtype=float)
    poly = oracles.clean(means[8:], 2, run.design()[8:], None, 2, 0.009, order="sequential")
    oracles.assert_within_sd(study.results.series("sub-01", variant="poly39"), poly)
    hcp = {"high_pass": 0.009, "filter_order": 5, "padding": "odd"}
    oracles.assert_within_sd(
        study.results.series("sub-01", variant="hcpminimal"), run.expected(**hcp)
    )
    assert "no grey-matter map" in table.notes["neors"]


@settings(max_examples=5, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(st.integers(9_000, 200_000), st.sampled_from([np.nan, 1e30, 0]))
def test_chunks_censored_values_and_the_device_change_nothing(
    tmp_path_factory, monkeypatch, device, tile_bytes, garbage
):
    study = Study(tmp_path_factory.mktemp("chunks"), frames=90)
    del study.runs[0].confounds["global_signal"]
    jolt(study.runs[0], 1, 40, 89)
    keys = {"fd_threshold": 0.5, "fwhm_mm": 5, "regressors": ["motion", "global_signal:x4"]}
    options = {"denoise": study.strategy(**keys), "aggregate": ["mean", "eigen"], "level": "voxel"}
    study.run(out=study.folder / "whole", **options)
    study.runs[0].values[..., [1, 40, 89]] = garbage
    study.runs[0].write()
    with monkeypatch.context() as patch:
        patch.setattr(TaskResources, "tile_bytes", tile_bytes)
        patch.setattr(TaskResources, "buffer_bytes", 0)
        study.run(device=device, **options)
    for variant in study.results.variants:
        whole = gpufc.open_results(study.folder / "whole").series("sub-01", variant=variant)
        oracles.assert_within_sd(study.results.series("sub-01", variant=variant), whole, 1e-5)
