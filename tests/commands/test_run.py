import json

import numpy as np
import pytest
import zarr

import gpufc
from gpufc.engine import run_source
from tests import oracles
from tests.studies import BAND, SPACE, cli, one, read_tsv, runs_table, save

STEM = f"sub-01/func/sub-01_task-rest_{SPACE}_atlas-Six"
NAMES = [f"P{n}" for n in range(1, 7)]


def test_outputs_have_their_names_and_numbers(study, device):
    study.run(device=device, kind=["fisherz", "correlation"])
    expected = study.runs[0].expected()
    series = read_tsv(study.out / f"{STEM}_stat-mean_desc-36p_timeseries.tsv")
    matrix = read_tsv(study.out / f"{STEM}_stat-fisherz_desc-36p_relmat.tsv", index_col="Node")
    r = read_tsv(study.out / f"{STEM}_stat-pearsoncorrelation_desc-36p_relmat.tsv", index_col=0)
    assert list(series) == list(matrix) == list(matrix.index) == NAMES
    oracles.assert_within_sd(series.to_numpy(), expected)
    np.testing.assert_allclose(matrix, oracles.fisherz(expected), atol=1e-5)
    np.testing.assert_allclose(r, np.corrcoef(expected.T), atol=1e-5)
    np.testing.assert_array_equal(matrix.to_numpy(np.float32), study.results.connectome("sub-01"))

    sidecar = json.loads((study.out / f"{STEM}_stat-mean_desc-36p_timeseries.json").read_text())
    assert (sidecar["RepetitionTime"], sidecar["NumberOfVolumes"]) == (2, 200)
    assert str(study.runs[0].bold) in sidecar["Sources"]
    assert len(sidecar["Regressors"]) == 36 and sidecar["Strategy"]["low_pass"] == 0.08
    [row] = runs_table(study.out).to_dict("records")
    assert (row["subject"], row["task"], row["variant"], row["status"]) == (
        "01",
        "rest",
        "36p",
        "ok",
    )
    # 29 frequencies lie in the band, each with a sine and a cosine, beside the mean.
    assert (row["frames"], row["frames_kept"], row["dof"]) == (200, 200, 2 * 29 + 1 - 38)
    assert row["seconds"] > 0


def test_every_combination_comes_from_one_read(study, device, monkeypatch):
    reads, read = [], run_source.read_scan
    monkeypatch.setattr(run_source, "read_scan", lambda *a: reads.append(a) or read(*a))
    halves = save((study.labels > 0) * np.int16(1) + (study.labels > 2), study.folder / "h.nii")
    summary = study.run(
        device=device,
        atlas=[study.atlas, f"Halves={halves}"],
        denoise=["none", "36p"],
        aggregate=["mean", "eigen"],
        level=["region", "voxel"],
    )
    assert (len(reads), summary.ok) == (1, 8)
    run, results = study.runs[0], study.results
    assert results.atlases == ["Halves", "Six"]
    for name, options in (("none", {"detrend": 0}), ("36p", {"confounds": run.design(), **BAND})):
        voxels = [run.voxels(label) for label in range(1, 7)]
        cleaned = [oracles.clean(x, 2, **options) for x in voxels]
        expected = {
            "": oracles.clean(run.means(), 2, **options),
            "Voxel": np.column_stack([x.mean(axis=1) for x in cleaned]),
            "Eigen": oracles.clean(
                np.column_stack([*map(oracles.eigenvariate, voxels)]), 2, **options
            ),
            "EigenVoxel": np.column_stack([*map(oracles.eigenvariate, cleaned)]),
        }
        for ending, series in expected.items():
            actual = results.series("sub-01", atlas="Six", variant=name + ending)
            oracles.assert_within_sd(actual, series)
        values = [np.linalg.svd(x, compute_uv=False) ** 2 for x in cleaned]
        parcels = results.parcels("sub-01", atlas="Six", variant=name + "EigenVoxel")
        np.testing.assert_allclose(
            parcels.variance_explained, [s[0] / s.sum() for s in values], 1e-5
        )


def test_unusable_voxels_are_left_out_and_counted(study, device):
    run = study.runs[0]
    expected = run.means()
    expected[:, 0] = run.values[1:4, :2, 1:].mean(axis=(0, 1, 2), dtype=float)
    run.values[0, 0, :, 7], run.values[0, 1] = np.nan, 5
    run.values[4:, :2, 3:] = 0
    run.write()
    study.run(device=device, denoise="none", aggregate=["mean", "eigen"])
    series = study.results.series("sub-01", variant="none")
    oracles.assert_within_sd(np.delete(series, 1, 1), np.delete(expected - expected.mean(0), 1, 1))
    parcels = study.results.parcels("sub-01", variant="none")
    np.testing.assert_allclose(parcels.coverage[:3], [30 / 48, 16 / 48, 40 / 48], 1e-6)
    np.testing.assert_allclose(parcels.tsnr[0], expected[:, 0].mean() / expected[:, 0].std(), 1e-5)
    for variant in ("none", "noneEigen"):
        matrix = read_tsv(one(study.out, f"*desc-{variant}_relmat.tsv"), index_col=0)
        assert matrix.isna().sum().tolist() == [1, 6, 1, 1, 1, 1]


def test_open_results(study):
    study.add("sub-02_ses-a_task-rest")
    study.run(denoise=["9p", "36p"], tables=False)
    assert not list(study.out.glob("sub-*"))
    results = study.results
    assert results.runs.subject.tolist() == ["01", "01", "02", "02"]
    edges = results.edges(variant="36p")
    expected = [oracles.fisherz(run.expected())[np.triu_indices(6, 1)] for run in study.runs]
    np.testing.assert_allclose(edges.compute(), expected, atol=1e-5)
    np.testing.assert_array_equal(edges[1, 2:5].compute(), edges.compute()[1, 2:5])
    assert results.names(variant="9p") == [run.name for run in study.runs]
    assert len(results.metadata("sub-02", variant="9p")["Regressors"]) == 9
    for call, message in (
        (lambda: results.series("sub-01"), "Say which variant: 36p, 9p"),
        (lambda: results.series("task-rest", variant="9p"), "Give more of the name"),
        (lambda: results.connectome("sub-01", variant="9p", kind="partial"), "--kind partial"),
        (lambda: gpufc.open_results(study.root), "no results.zarr"),
    ):
        with pytest.raises(gpufc.InputError, match=message):
            call()
    root = zarr.open_group(study.out / "results.zarr", mode="r")
    assert root.attrs["version"] == 3 and len(list(root["results"].groups())) == 2


def test_damage_to_the_store_is_an_error(study):
    study.run()
    shard = one(study.out / "results.zarr/results", "0")
    shard.write_bytes(b"\1\2\3\4" + shard.read_bytes()[4:])
    with pytest.raises(gpufc.InputError, match="damaged"):
        study.results.series("sub-01")
    shard.unlink()
    with pytest.raises(gpufc.InputError, match="damaged"):
        study.results.series("sub-01")
    metadata = study.out / "results.zarr/zarr.json"
    metadata.write_text(metadata.read_text().replace('"version":3', '"version":99'))
    with pytest.raises(gpufc.InputError, match="Upgrade gpufc"):
        study.run()


def test_bad_runs_fail_alone_and_leave_nothing(study):
    corrupt, short = study.add("sub-02_task-rest"), study.add("sub-03_task-rest", frames=10)
    corrupt.bold.write_bytes(corrupt.bold.read_bytes()[:-5000])
    no_csf = study.add("sub-04_task-rest")
    no_csf.confounds.pop("csf")
    no_csf.write()
    done = cli(
        "run", study.root, study.out, "--atlas", study.atlas, "--denoise=36p", "--denoise=6p"
    )
    assert done.returncode == 1 and "Using the CPU" in done.stderr
    table = runs_table(study.out).set_index(["subject", "variant"])
    assert table.status.tolist() == [
        "ok",
        "ok",
        "failed",
        "failed",
        "excluded",
        "ok",
        "failed",
        "ok",
    ]
    assert corrupt.bold.name in table.reason["02", "6p"]
    assert "10 of 10 frames" in table.reason["03", "36p"] and short.name in done.stderr
    assert no_csf.table.name in table.reason["04", "36p"] and "'csf'" in table.reason["04", "36p"]
    assert not (study.out / "sub-02").exists() and not list(study.out.rglob(".partial*"))
    oracles.assert_within_sd(
        study.results.series("sub-01", variant="36p"), study.runs[0].expected()
    )


def test_the_bids_app_form(study):
    for subject in ("02", "03"):
        study.add(f"sub-{subject}_task-rest")
    words = ("participant", "--participant_label", "01", "sub-03", "--atlas", study.atlas)
    assert cli("run", study.root, study.out, *words).returncode == 0
    assert runs_table(study.out).subject.tolist() == ["01", "03"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"denoise": "36pp"}, "Did you mean '36p'"),
        ({"atlas": None}, "--atlas"),
        ({"atlas": "nowhere.nii.gz"}, "nowhere.nii.gz"),
        ({"kind": "pearson"}, "Unknown kind"),
        ({"memory": "8"}, "unit"),
        ({"workers": 0}, "--workers"),
        ({"participant_label": "77"}, "77"),
    ],
)
def test_a_wrong_request_writes_nothing(study, options, message):
    with pytest.raises(gpufc.InputError, match=message):
        study.run(**options)
    assert not study.out.exists()


def test_another_dataset_is_not_overwritten(study):
    description = study.root / "dataset_description.json"
    description.write_text('{"GeneratedBy": [{"Name": "fMRIPrep"}]}')
    done = cli("run", study.root, study.root, "--atlas", study.atlas)
    assert done.returncode == 2 and "another dataset" in done.stderr
    assert "fMRIPrep" in description.read_text()
