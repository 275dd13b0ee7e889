import nibabel as nib
import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import gpufc
from gpufc.backend.cpu import lags as cpu_lags
from gpufc.backend.cuda import lags as cuda_lags
from gpufc.engine.compute.resources import TaskResources
from tests import oracles
from tests.studies import BAND, Study, cli, one, read_tsv


def delayed(delays, tr, frames, noise=0.0):
    """Return one slow signal at each of some delays."""
    rng = np.random.default_rng(0)
    hertz, phases = rng.uniform(0.01, 0.1, 40), rng.uniform(0, 7, 40)
    times = np.arange(frames)[:, None, None] * tr - np.asarray(delays)[:, None]
    x = np.sin(2 * np.pi * hertz * times + phases).sum(axis=2)
    return 1000 + x + rng.normal(0, noise, x.shape)


def test_the_reference_delays(shared, data, device):
    x = np.loadtxt(next(data.glob("abide/*.1D")))[:, :40]
    keep = np.setdiff1d(np.arange(176), [0, 1, 40, 41, 44, 100, 175])
    theirs = np.genfromtxt(shared / "reference/lag/abide_delays.tsv", delimiter="\t")
    assert_allclose(gpufc.time_delays(x, tr=2, keep=keep, device=device), theirs, atol=1e-3)


@pytest.mark.parametrize("tr", [2, 0.72, 0.1])
def test_planted_delays_under_the_tr(device, tr):
    planted = np.array([0, 0.3, -0.45, 0.9]) * tr
    x = delayed(planted, tr, int(1200 / tr)) * [1, 1, -1, 1]
    assert_allclose(
        gpufc.time_delays(x, tr=tr, device=device),
        planted[:, None] - planted,
        atol=0.05 * tr + 0.01,
    )


@settings(max_examples=8, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    st.sampled_from([2, 1.6, 0.72, 0.4]), st.sets(st.integers(0, 149), max_size=6), st.booleans()
)
def test_any_tiling_equals_the_definition(device, monkeypatch, tr, censored, same):
    monkeypatch.setattr(cpu_lags, "_MOST_ROWS", 12)
    monkeypatch.setattr(cuda_lags, "_STRIP", 32)
    x, keep = delayed(np.linspace(-3, 3, 41), tr, 150, noise=1), ~np.isin(range(150), [*censored])
    x[~keep], y = np.nan, None if same else x[:, 3:38].copy()
    delays, peaks, r = oracles.time_delays(x, x if same else y, tr, keep=keep)
    options = {"tr": tr, "keep": keep, "device": device}
    ours = gpufc.time_delays(x, y, peaks=True, **options)
    assert_allclose(ours, [delays, peaks], atol=1e-3)
    if same:
        assert_array_equal(ours[0], -ours[0].T)
    both = [gpufc.lag_projection(x, y, weighted=weighted, **options) for weighted in (False, True)]
    assert_allclose(both, oracles.lag_projections(delays, r), atol=1e-3)


def test_what_is_undefined(device):
    x = delayed([0, 1, 0, 0], 2, 60)
    x[:, 2], x[5, 3] = 0.1, np.nan
    defined = np.isfinite(gpufc.time_delays(x, tr=2, device=device))
    assert_array_equal(defined, np.outer(*[[1, 1, 0, 0]] * 2))
    assert np.isnan(gpufc.lag_projection(x, tr=2, device=device)[2:]).all()
    assert gpufc.time_delays(x[:, :0], x, tr=2, device=device).shape == (0, 4)
    with pytest.raises(gpufc.InputError, match="longest has 3"):
        gpufc.time_delays(x, tr=2, keep=np.arange(60) % 4 > 0, device=device)


def test_the_command_with_joined_runs(tmp_path, device, monkeypatch):
    study = Study(tmp_path, ["sub-01_run-1", "sub-01_run-2"], frames=120)
    monkeypatch.setattr(TaskResources, "tile_bytes", 100_000)
    options = {
        "denoise": study.strategy(base="baseline", join_runs=True),
        "device": device,
        "workers": 1,
    }
    gpufc.lag(
        study.root,
        study.out,
        atlas=study.atlas,
        source=f"A={study.atlas}:1",
        target=f"B={study.atlas}:1-3",
        **options,
    )
    gpufc.lag(study.root, study.out, **options)

    def joined(pick):
        first, second = (
            (x := oracles.clean(pick(run), 2, **BAND)) / x.std(axis=0) for run in study.runs
        )
        return np.vstack([first, first[:1], second])

    keep, means = np.arange(241) != 120, joined(lambda run: run.means())
    delays, peaks, _ = oracles.time_delays(means, means, 2, keep=keep)
    for stat, expected in (("delay", delays), ("peakcorrelation", peaks)):
        for folder in ("sub-01", "group"):
            table = read_tsv(one(study.out / folder, f"*stat-{stat}_*relmat.tsv"), index_col="Node")
            assert_allclose(table, expected, atol=1e-3)
    for label, source, target in (
        ("AToB", study.labels == 1, np.isin(study.labels, [1, 2, 3])),
        ("brain", True, True),
    ):
        x, y = (
            joined(lambda run, f=flags: run.values[study.mask & f].T) for flags in (source, target)
        )
        delays, _, r = oracles.time_delays(x[:, :20], y, 2, keep=keep)
        for stat, expected in zip(
            ("lag", "weightedlag"), oracles.lag_projections(delays, r), strict=True
        ):
            image = nib.load(
                one(study.out / "group", f"label-{label}_stat-{stat}_*.nii.gz")
            ).get_fdata()
            assert_allclose(image[study.mask & source][:20], expected, atol=1e-3)
            assert_array_equal(np.isfinite(image), study.mask & source)
    assert_allclose(study.results.array("sub-01", "weighted_lag", atlas="brain"), image.ravel("F"))


def test_a_thalamic_map_of_the_real_scan(data, tmp_path):
    bold, mask, labels = (
        data / f"rapidtide/sub-RAPIDTIDETEST{end}.nii.gz" for end in ("", "_brainmask", "_synthseg")
    )
    regions = "--from", f"thalamus={labels}:10,49", "--to", f"cortex={labels}:3,42,1000-2999"
    assert (
        cli("lag", bold, tmp_path, "--mask", mask, "--denoise", "baseline", *regions).returncode
        == 0
    )
    values, numbers = (
        nib.load(bold).get_fdata(),
        nib.load(labels).get_fdata() * (nib.load(mask).get_fdata() > 0),
    )
    thalamus, cortex = np.isin(numbers, [10, 49]), np.isin(numbers, [3, 42, *range(1000, 3000)])
    x, y = (oracles.clean(values[flags].T, 1.5, **BAND) for flags in (thalamus, cortex))
    ours = nib.load(one(tmp_path / "sub-RAPIDTIDETEST", "*stat-lag_*.nii.gz")).get_fdata()
    assert_array_equal(np.isfinite(ours), thalamus)
    expected = np.nanmean(oracles.time_delays(x[:, :3], y, 1.5)[0], axis=1)
    assert_allclose(ours[thalamus][:3], expected, atol=1e-3)


def test_each_persons_own_regions_come_from_the_manifest(tmp_path):
    study, rows = (
        Study(tmp_path, ["sub-0", "sub-1", "sub-2"]),
        ["subject,bold,mask,lag_from,lag_to"],
    )
    for k, run in enumerate(study.runs):
        rows.append(
            f"{k},{run.bold},{run.mask},{study.atlas}:{k + 1}," + f"{study.atlas}:4-6" * (k < 2)
        )
    (manifest := tmp_path / "runs.csv").write_text("\n".join(rows))
    options = {"denoise": "none", "device": "cpu", "workers": 1}
    summary = gpufc.lag(manifest, study.out, **options)
    assert summary.ok == 2 and "not both lag_from and lag_to" in summary.problems[0][2]
    regions = {"source": f"{study.atlas}:2", "target": f"{study.atlas}:4-6"}
    gpufc.lag(study.runs[1].bold, tmp_path / "alone", **regions, **options)
    alone = gpufc.open_results(tmp_path / "alone")
    np.testing.assert_array_equal(study.results.array("sub-1", "lag"), alone.array("sub-1", "lag"))
    manifest.write_text("\n".join(rows[:3]).replace(":1,", ":3,"))
    assert gpufc.lag(manifest, study.out, **options).skipped == 1
