"""A scan is read once: what comes from its stored means is what a fresh read gives."""

import shutil
from contextlib import nullcontext
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
import zarr

import gpufc
from gpufc.engine import run_source
from gpufc.scan.denoising.presets import PRESETS
from tests import oracles
from tests.studies import BAND, Study, cli, one, runs_table, save

LINEAR = [name for name in PRESETS if name in ("none", "baseline", "poly39") or name[0] in "12369h"]


@pytest.fixture
def two(tmp_path):
    return Study(tmp_path, ["sub-0_task-rest", "sub-1_task-rest"])


@pytest.fixture
def reads(monkeypatch):
    found, read = [], run_source.read_scan
    monkeypatch.setattr(run_source, "read_scan", lambda *a: found.append(a) or read(*a))
    return found


def tables(out):
    return {path.name: path.read_bytes() for path in out.glob("sub-*/func/*")}


@pytest.mark.parametrize("from_store", [False, True])
def test_every_linear_preset_after_the_scans_are_deleted(two, from_store, device):
    source = two.root
    if from_store:
        gpufc.ingest(two.root, source := two.folder / "scans.zarr", workers=1)
    options = {"denoise": LINEAR, "kind": ["fisherz", "partial"], "device": device}
    two.run(input=source, device=device)
    fresh = two.run(input=source, out=two.folder / "fresh", **options)
    shutil.rmtree(source)
    two.atlas.unlink()
    later = two.run(input=two.out, atlas=None, **options)
    assert (later.ok, later.excluded, later.failed) == (fresh.ok, fresh.excluded, 0)
    assert tables(two.out) == tables(two.folder / "fresh")
    oracles.assert_within_sd(two.results.series("sub-1", variant="36p"), two.runs[1].expected())
    assert two.run(input=two.out, atlas="Six", **options).skipped == 2 * len(LINEAR)
    assert two.run(input=two.out, out=two.folder / "other", atlas=None, denoise="9p").ok == 2


def test_lag_uses_the_means_of_run(two, reads):
    options = {"denoise": "9p", "device": "cpu", "workers": 1}
    gpufc.lag(two.root, two.folder / "fresh", atlas=two.atlas, **options)
    two.run()
    reads.clear()
    assert gpufc.lag(two.out, two.out, **options).ok == 2 and not reads
    assert tables(two.folder / "fresh").items() <= tables(two.out).items()


def test_what_reads_again_and_what_the_dry_run_says(two, reads):
    def count(**options):
        plan = two.run(dry_run=True, **options).planned
        reads.clear()
        assert not two.run(**options).failed
        assert sum(size != 0 for _, _, size in plan) == len(reads)
        return len(reads)

    assert count() == 2
    assert count(denoise="9p") == count(kind="partial") == 0
    assert count(denoise=two.strategy(fwhm_mm=6)) == 2
    assert count(denoise=two.strategy(fwhm_mm=6, low_pass=0.1)) == 0
    assert count(denoise=two.strategy(fwhm_mm=4)) == count(aggregate="eigen") == 2
    halves = save((two.labels > 0) * np.int16(1) + (two.labels > 2), two.folder / "h.nii")
    assert count(atlas=halves) == 2
    assert count(atlas=[two.atlas, f"Again={halves}"], denoise="6p") == 0
    two.runs[0].values += np.random.default_rng(0).normal(0, 9, two.runs[0].values.shape)
    two.runs[0].write()
    assert count(denoise="12p") == 1
    expected = two.runs[0].expected(confounds=None)
    assert count(denoise="baseline") == 0
    oracles.assert_within_sd(two.results.series("sub-0", atlas="Six", variant="baseline"), expected)
    done = cli("run", two.out, two.out, "--denoise", "24p", "--atlas", "Six", "--dry-run")
    assert done.stdout.count("stored means") == 2 and "0 to read" in done.stdout


@pytest.mark.parametrize("held", [True, False])
@pytest.mark.parametrize("flaw", ["one voxel", "a whole frame", "quiet", "huge constant"])
def test_usable_voxels_follow_the_kept_frames(study, flaw, held, monkeypatch):
    """Each flaw is in the first five frames, or shows only there."""
    [run] = study.runs
    if flaw == "one voxel":
        run.values[0, 0, 1, 2] = np.nan
    elif flaw == "a whole frame":
        run.values[..., 2] = np.inf
    elif flaw == "quiet":
        run.values[:2, :2, 1:3, 5:] = 7000
    else:
        run.values[0, 0, 1] = 3e30
    run.values[1, 1, 4], run.values[5, 1, 4] = 123, np.nan
    run.write()
    if not held:
        monkeypatch.setattr("gpufc.io.opening.inflated", lambda *_: nullcontext())
    study.run(denoise="baseline")
    for first in (5, 0) if flaw != "a whole frame" else (5,):
        assert study.run(denoise=study.strategy(base="baseline", drop_frames=first)).ok
        kept = [run.voxels(label)[first:] for label in range(1, 7)]
        with np.errstate(invalid="ignore"):
            means = [x[:, np.ptp(x, axis=0) > 0].mean(axis=1) for x in kept]
        expected = oracles.clean(np.column_stack(means), 2.0, None, **BAND)
        oracles.assert_within_sd(study.results.series("sub-01", variant="mine"), expected)


def test_a_few_doubtful_voxels_need_no_second_read(study, reads):
    study.runs[0].values[0, 0, 1, 2] = np.nan
    study.runs[0].write()
    study.run()
    assert study.run(denoise=study.strategy(drop_frames=5)).ok and len(reads) == 1


def test_work_that_needs_an_absent_scan_fails_alone(two):
    two.run()
    two.runs[0].bold.unlink()
    summary = two.run(input=two.out, atlas=None, denoise="9p", aggregate=["mean", "eigen"])
    assert (summary.ok, summary.failed) == (3, 1)
    [reason] = runs_table(two.out).reason.dropna()
    assert str(two.runs[0].bold) in reason


def test_damaged_means_are_made_again(two, reads, caplog):
    two.run()
    shard = one(two.out / "results.zarr/means" / two.runs[0].name, "0")
    shard.write_bytes(b"\1\2\3\4" + shard.read_bytes()[4:])
    assert two.run(denoise="9p").ok == 2 and len(reads) == 3
    shutil.rmtree(shard.parent)
    assert two.run(input=two.out, atlas=None, denoise="6p").ok == 1
    assert "1 run(s) have no means" in caplog.text
    assert len(list(zarr.open_group(two.out / "results.zarr", mode="r")["means"].arrays())) == 1


def test_means_do_not_outlive_a_scan_that_is_seen_to_change(study):
    study.run()
    save(study.runs[0].values[..., ::-1], study.runs[0].bold)
    gpufc.seed(study.root, study.out, seed=f"{study.atlas}:1", device="cpu", workers=1)
    study.runs[0].bold.unlink()
    assert study.run(input=study.out, denoise="9p").failed == 1


def test_an_out_of_version_1_gains_means(tmp_path, reads):
    top = shutil.copytree(Path(__file__).parents[1] / "stored/finished-1", tmp_path / "top")
    out, options = top / "out", {"device": "cpu", "workers": 1}
    with pytest.raises(gpufc.InputError, match="Give the scans as INPUT once"):
        gpufc.run(out, out, denoise="none", **options)
    gpufc.run(top / "fmriprep", out, atlas=top / "atlas-Six_dseg.nii.gz", denoise="6p", **options)
    assert gpufc.run(out, out, denoise="none", **options).ok == len(reads) == 2


def test_a_real_scan_with_its_background(data, tmp_path, reads):
    bold = shutil.copy(data / "rapidtide/sub-RAPIDTIDETEST.nii.gz", tmp_path)  # with no mask
    image = nib.load(bold)
    values = image.get_fdata(dtype="f4")
    labels = (np.indices(image.shape[:3])[2] // 8 + 1) * (values.mean(axis=3) > values.mean())
    atlas = save(labels.astype("i2"), tmp_path / "slabs.nii.gz", image.affine)
    options = {"device": "cpu", "workers": 1}
    gpufc.run(bold, tmp_path / "out", atlas=atlas, denoise="baseline", **options)
    assert gpufc.run(tmp_path / "out", tmp_path / "out", denoise="none", **options).ok
    assert len(reads) == 1
    inside = [values[labels == label].astype("f8") for label in np.unique(labels)[1:]]
    expected = np.column_stack([x[np.ptp(x, axis=1) > 0].mean(axis=0) for x in inside])
    series = gpufc.open_results(tmp_path / "out").series("sub-RAPIDTIDETEST", variant="none")
    oracles.assert_within_sd(series, expected - expected.mean(axis=0))
