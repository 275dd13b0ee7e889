"""A sweep gives the scores of `run` and `compare`, from one read, and ranks them sensibly."""

import shutil

import bct
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import gpufc
from gpufc.arrays.people import as_rows
from gpufc.cohort import ranking
from gpufc.cohort.scores import SCORES
from gpufc.commands.sweep import scoring
from gpufc.engine import run_source
from gpufc.io.strategy_grids import load_grid
from tests import emulator
from tests.studies import Study, cli, read_tsv, run_regional

COMPARED = [name for name in SCORES if name not in ("seconds", "variance_explained")]
PEOPLE = "sourcedata/simulated/participants.tsv"


@pytest.fixture
def eight(tmp_path):
    """Eight people with two sessions; one has a third run, and one moves far more."""
    names = [f"sub-{n}_ses-{ses}_run-1" for n in range(8) for ses in (2, 10)]
    study = Study(tmp_path, [*names, "sub-3_ses-2_run-2"], frames=100)
    for run in study.runs[:2]:
        run.confounds.iloc[:, :6] *= 5
        run.write()
    return study


def sweep(study, grid, **options):
    options = {"atlas": study.atlas, "device": "cpu", "workers": 1, **options}
    return gpufc.sweep(options.pop("input", study.root), study.out, grid=grid, **options)


def assert_as_compare(study, table, **options):
    for row in table.itertuples():
        out, file = study.folder / f"{row.Index}", study.out / f"group/sweep/{row.variant}.toml"
        study.run(out=out, denoise=file, kind=row.kind, tables=False)
        [theirs] = gpufc.compare(out, kind=row.kind, device="cpu", **options).itertuples()
        for name in [*COMPARED, "people", "runs_excluded", "runs_failed"]:
            ours = getattr(row, name)
            assert ours == pytest.approx(getattr(theirs, name), rel=1e-4, abs=1e-5), name


@pytest.fixture(autouse=True)
def no_figures(request, monkeypatch):
    if "the_demo" not in request.node.name:
        for name in ("sweep._trade_off", "sweep._effects", "comparison._qcfc"):
            monkeypatch.setattr(f"gpufc.report.{name}", lambda *_: "A figure.")
        for name in ("_distances", "_identifiability", "_typicality"):
            monkeypatch.setattr(f"gpufc.report.comparison.{name}", lambda *_: "A figure.")


@pytest.mark.parametrize(
    ("grid", "kind"),
    [
        ({"base": ["6p", "9p"], "fd_threshold": [False, 0.4], "low_pass": 0.1}, "fisherz"),
        ({"base": "9p", "order": ["sequential", "joint"], "max_mean_fd": 0.3}, "correlation"),
        ({"base": ["none", "6p"], "fwhm_mm": [False, 6], "scale_to": 100}, "covariance"),
        ({"base": "6p", "join_runs": [False, True]}, ["fisherz", "partial"]),
    ],
)
def test_scores_are_those_of_run_and_compare(eight, grid, kind, device):
    assert_as_compare(eight, sweep(eight, grid, kind=kind, device=device))


def test_real_people_with_missing_parcels_and_a_covariate(abide, data, tmp_path):
    out, people, *_ = abide
    given = {"participants": people, "fd_column": "func_mean_fd", "covariate": "AGE_AT_SCAN"}
    [ours] = gpufc.sweep(out, tmp_path, grid={"base": "none"}, device="cpu", **given).itertuples()
    copy = shutil.copytree(out, tmp_path / "copy")
    [theirs] = gpufc.compare(copy, device="cpu", **given).itertuples()
    for name in COMPARED:
        assert getattr(ours, name) == pytest.approx(getattr(theirs, name), abs=1e-4, nan_ok=True)
    assert "no networks" in ours.notes and ours.rank == 1


def test_a_scan_is_read_once_and_a_pipeline_scored_once(eight, monkeypatch):
    reads, read, scored, store = [], run_source.read_scan, [], scoring.SweepWorker._score
    monkeypatch.setattr(run_source, "read_scan", lambda *a: reads.append(a) or read(*a))
    monkeypatch.setattr(scoring.SweepWorker, "_score", lambda *a: scored.append(a) or store(*a))
    grid = {"base": ["6p", "9p"], "fwhm_mm": [False, 6]}
    assert len(sweep(eight, grid, dry_run=True)) == 4 and not eight.out.exists()
    first = sweep(eight, grid)
    assert (len(reads), len(scored)) == (17, 4)
    assert not list(eight.out.glob("sub-*")) and not list(eight.out.glob("*/results/*/*/"))
    shutil.rmtree(eight.root)
    grid["base"].append("12p")
    assert len(sweep(eight, grid, input=eight.out, atlas=None, dry_run=True)) == 2
    later = sweep(eight, grid, input=eight.out, atlas=None)
    assert (len(reads), len(scored)) == (17, 6)
    before, after = (table.set_index("variant")[COMPARED] for table in (first, later))
    pd.testing.assert_frame_equal(before, after.loc[before.index])


def test_a_changed_or_broken_run(eight):
    before = sweep(eight, {"base": "6p"})
    eight.runs[5].bold.write_bytes(b"cut short")
    (grid := eight.folder / "grid.toml").write_text('base = ["6p"]')
    done = cli("sweep", eight.root, eight.out, "--atlas", eight.atlas, "--grid", grid)
    [row] = read_tsv(eight.out / "group/sweep.tsv").itertuples()
    assert done.returncode == 1 and eight.runs[5].bold.name in row.notes
    assert row.runs_failed == 1 and row.qcfc_median != before.qcfc_median[0]


def test_marked_pipelines_never_win_and_people_can_be_common(eight):
    grid = {"base": ["6p", "36p", "acompcor"], "max_mean_fd": [False, 0.3, 0.01], "low_pass": 0.06}
    table = sweep(eight, grid)
    assert set(table.marked) == {
        "",
        "excludes most people",
        "no degrees of freedom",
        "most people fail",
    }
    fit = table[table.marked == ""]
    assert fit.index.tolist() == [0, 1] and sorted(fit.people) == [7, 8]
    assert not table.leader[2:].any() and table["rank"][2:].isna().all()
    assert sweep(eight, grid, common_people=True).people[:2].tolist() == [7, 7]


def test_blocks_and_scratch_files_change_nothing(eight, monkeypatch):
    grid = {"base": ["6p", "9p"], "fd_threshold": [False, 0.4]}
    roomy = sweep(eight, grid)
    shutil.rmtree(eight.out / "results.zarr/sweep")
    for name in ("_USUAL_EDGE_BYTES", "_USUAL_MEANS_BYTES"):
        monkeypatch.setattr(scoring, name, 100)
    pd.testing.assert_frame_equal(sweep(eight, grid)[COMPARED], roomy[COMPARED])
    shutil.rmtree(eight.out / "results.zarr/sweep")
    pd.testing.assert_frame_equal(sweep(eight, grid, workers=2)[COMPARED], roomy[COMPARED])


def test_launches_are_batched_over_runs_and_pipelines(eight):
    sweep(eight, {"base": "none"})
    with emulator.emulated():
        emulator.launches.clear()
        sweep(eight, {"base": ["6p", "9p", "12p", "24p"]}, device="cuda")
    assert emulator.launches["store_residuals"] == 2  # one for each task, for 68 pairs


def test_the_demo_finds_the_artefact_and_spares_the_networks(copy_of_demo):
    # The planted signals are slow, so a band above 0.2 Hz leaves little of them.
    grid = {"base": ["baseline", "6p"], "high_pass": [0.01, 0.235], "low_pass": False}
    model = {"participants": copy_of_demo / PEOPLE, "formula": "age + mean_fd", "test": "age"}
    table = gpufc.sweep(copy_of_demo, copy_of_demo, grid=grid, device="cpu", **model)
    assert (table.base[0], table.high_pass[0]) == ("6p", "0.01") and table.like_best.sum() == 1
    effects = read_tsv(copy_of_demo / "group/sweep_effects.tsv").set_index("option")
    assert effects.qcfc_median["base"] < -0.05 and effects.idiff["high_pass"] < 0
    pairs = table.pivot(index="high_pass", columns="base", values="modularity")
    assert effects.modularity["base"] == pytest.approx((pairs["6p"] - pairs.baseline).mean())
    gpufc.run(
        copy_of_demo,
        copy_of_demo,
        denoise=copy_of_demo / f"group/sweep/{table.variant[0]}.toml",
        tables=False,
    )
    [found] = gpufc.glm(copy_of_demo, variant=table.variant[0], **model).itertuples()
    assert table.finding_edges[0] == found.q_under_05 > 0
    page = (copy_of_demo / "sweep.html").read_text()
    assert "no way to choose a pipeline" in page and page.count("<img") == 3


def test_modularity_and_chance_against_other_tools(demo):
    results, row = gpufc.open_results(demo), read_tsv(demo / "group/compare.tsv").iloc[0]
    edges = results.edges(variant=row.variant).compute().reshape(32, 2, -1).mean(axis=1)
    networks, each = np.arange(40) // 8 + 1, []
    for z in edges:
        r = np.zeros((40, 40))
        r[np.triu_indices(40, 1)] = np.tanh(z).clip(0)
        each.append(bct.modularity_und(r + r.T, kci=networks)[1])
    assert row.modularity == pytest.approx(np.mean(each), rel=1e-5)
    null = stats.pearsonr(*np.random.default_rng(0).normal(size=(2, 32, 100_000))).statistic
    assert row.qcfc_chance == pytest.approx(np.median(np.abs(null)), rel=0.02)


def test_the_finding_on_null_data(tmp_path):
    rng = np.random.default_rng(0)
    out = run_regional(tmp_path, {f"{n}": rng.normal(size=(40, 5)) for n in range(20)})
    p = []
    for _ in range(30):
        people = pd.DataFrame({"participant_id": range(20), "age": rng.normal(size=20)})
        model = {"participants": people, "formula": "age", "test": "age", "device": "cpu"}
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr("gpufc.report.sweep._finding", lambda *_: [])
            p.append(gpufc.sweep(out, out, grid={"base": "none"}, **model).finding_p[0])
    assert len(set(p)) == 30 and stats.kstest(p, "uniform").pvalue > 0.05


def test_the_bootstrap_is_that_of_repeated_people():
    rng = np.random.default_rng(0)
    x, fd, weights = rng.normal(size=(25, 31)), rng.random(25), ranking.resampling_weights(25)
    found = ranking.resampled_qcfc(weights, *as_rows("cpu", x=x), fd, np.empty((25, 0)))
    for counts, median in zip(weights[:9], found, strict=False):
        r = stats.pearsonr(x.repeat(counts, axis=0), fd.repeat(counts)[:, None]).statistic
        assert median == pytest.approx(np.median(np.abs(r)), abs=1e-5)


def test_ranking():
    merits = np.array([[0, 0], [-1, 9], [-1.1, 8.9], [-5, 5], [-9, 10]])
    noise = np.random.default_rng(0).normal(0, 0.2, (5, 2, ranking.RESAMPLES))
    found = ranking.rank(merits, merits[..., None] + noise)
    assert found.order[:3].tolist() == [1, 2, 3]
    assert found.is_leader.tolist() == [True, True, False, False, True]
    assert found.is_like_best.tolist() == [False, True, True, False, False]


def test_grids(tmp_path, caplog):
    points = load_grid(None)
    assert len({point.strategy.name for point in points}) == len(points) == 120
    [without, added] = load_grid({"base": "32p", "global_signal": [False, True]})
    assert (without.strategy.name, added.strategy.name) == ("32p", "36p")
    assert len(load_grid({"high_pass": [0.01, 0.1], "low_pass": [0.08, 0.2]})) == 3
    assert "Left out 1 combination" in caplog.text
    for text, message in {
        "": "no keys",
        "[mine]\nbase = ['9p']": "keys at the top",
        "lowpass = [0.1]": "Did you mean 'low_pass'",
        "base = []": "no values",
        "base = ['9p', '37p']": "37p",
        "fd_threshold = [0.2, 'off']": "must be a number",
        "global_signal = ['yes']": "true or false",
    }.items():
        (path := tmp_path / "grid.toml").write_text(text)
        with pytest.raises(gpufc.InputError, match=f"grid.toml: .*{message}"):
            load_grid(path)
