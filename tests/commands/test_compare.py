import shutil

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import gpufc
from gpufc.cohort import identity, rows
from gpufc.cohort.rows import ArraySource
from tests import oracles
from tests.studies import cli, one, read_tsv, run_regional


@pytest.fixture
def small_blocks(monkeypatch):
    monkeypatch.setattr(rows, "BLOCK_BYTES", 4000)
    monkeypatch.setattr(identity, "_TILE_BYTES", 3000)
    monkeypatch.setattr(identity, "_SUM_COLUMNS", 50)


def test_fingerprinting_real_people(data, tmp_path):
    series = np.load(data / "stages/stages_328parc_paired.npz")
    out = run_regional(tmp_path, {name: series[name].T for name in series})
    [row] = gpufc.compare(out, device="cpu").to_dict("records")
    assert (round(row["id_accuracy"], 4), round(row["idiff"], 3)) == (0.7568, 12.453)
    assert np.isnan(row["qcfc_median"]) and "37 of 37 people have no mean FD" in row["notes"]


def test_qcfc_of_real_people(abide, device):
    out, table, *_ = abide
    options = {"participants": table, "fd_column": "func_mean_fd", "device": device}
    [row] = gpufc.compare(out, **options).to_dict("records")
    found = (
        round(row["qcfc_median"], 4),
        round(row["qcfc_share"], 3),
        round(row["qcfc_share_fdr"], 3),
    )
    assert found == (0.1914, 0.668, 0.613)
    assert np.isnan(row["id_accuracy"]) and "two sessions" in row["notes"]


def test_identity_measures_equal_scipy(device, small_blocks):
    rng = np.random.default_rng(0)
    a, b = (rng.normal(size=(23, 120)) + rng.normal(0, 2, (2, 23, 120))).round(1)
    a[3, 7] = np.nan
    found, i2c2 = gpufc.fingerprint(a, b, device=device), gpufc.i2c2(a, b, device=device)
    a, b = np.delete([a, b], 7, axis=2)
    r, people = stats.spearmanr(a, b, axis=1).statistic[:23, 23:], np.arange(23)
    np.testing.assert_allclose(found.similarity, r, atol=1e-6)
    assert 0 < found.accuracy == np.mean([r.argmax(0) == people, r.argmax(1) == people]) < 1
    assert found.idiff == pytest.approx(100 * (r.trace() / 23 - r[~np.eye(23, dtype=bool)].mean()))
    np.testing.assert_allclose(
        found.distinctiveness, stats.zscore(r, 1, ddof=1).diagonal(), atol=1e-5
    )
    within = np.var([a, b], axis=0, ddof=1).mean(axis=0).sum()
    assert i2c2 == pytest.approx(1 - within / np.vstack([a, b]).var(axis=0, ddof=1).sum())


def test_each_edges_icc_is_that_of_an_anova(backend, small_blocks):
    rng = np.random.default_rng(0)
    a, b = rng.normal(5, 1, (15, 6)) + rng.normal(size=(2, 15, 6)) + [[[0]], [[0.5]]]
    a[:3, 1], b[2:5, 1], a[1:, 4], a[:, 5], b[:, 5] = np.nan, np.nan, np.nan, 0.3, 0.3
    found = identity.edge_icc(backend, ArraySource(a), ArraySource(b))
    assert found.n.tolist() == [15, 10, 15, 15, 1, 15] and np.isnan(found.icc[4:]).all()
    for edge, n in enumerate(found.n[:4]):
        both = pd.DataFrame({"a": a[:, edge], "b": b[:, edge]}).dropna().reset_index().melt("index")
        squares = sm.stats.anova_lm(smf.ols("value ~ C(index) + variable", both).fit()).mean_sq
        people, sessions, error = squares
        expected = (people - error) / (people + error + 2 * (sessions - error) / n)
        assert found.icc[edge] == pytest.approx(expected)


def test_compare_writes_each_edges_icc(copy_of_demo):
    [row] = gpufc.compare(copy_of_demo, variant="36p", device="cpu").itertuples()
    table = read_tsv(one(copy_of_demo / "group/icc", "*36p_icc.tsv"))
    edges = gpufc.open_results(copy_of_demo).edges(variant="36p").compute()
    assert np.corrcoef(table.icc, stats.pearsonr(edges[::2], edges[1::2]).statistic)[0, 1] > 0.99
    assert row.icc_median == pytest.approx(table.icc.median(), abs=1e-6) and set(table.n) == {32}


def test_motion_measures_equal_scipy(device, small_blocks):
    rng = np.random.default_rng(0)
    covariates, lengths = rng.normal(size=(40, 2)), rng.random(90)
    fd = rng.random(40) + covariates[:, 0]
    edges = rng.normal(1000, 1, (40, 90)) + np.outer(fd, 2 * lengths)
    found = gpufc.qcfc(edges, fd, covariates=covariates, distances=lengths, device=device)
    left = oracles.residual(
        np.column_stack([fd, edges]), np.column_stack([np.ones(40), covariates])
    )
    r = np.corrcoef(left.T)[0, 1:]
    p = 2 * stats.t.sf(np.abs(r) * np.sqrt(36 / (1 - r**2)), 36)
    np.testing.assert_allclose([found.r, found.p], [r, p], rtol=1e-7)
    assert found.share_fdr == np.mean(stats.false_discovery_control(p) < 0.05) < found.share
    assert found.distance_dependence == pytest.approx(stats.spearmanr(r, lengths).statistic)
    typical = np.corrcoef(edges.mean(axis=0), edges)[0, 1:]
    np.testing.assert_allclose(gpufc.typicality(edges, device=device), typical, atol=1e-9)


@given(st.lists(st.floats(width=32, allow_nan=False, allow_infinity=False), min_size=1))
def test_ranks_of_any_numbers(values):
    x = np.array([values + values[::3]], np.float32)
    ranks = gpufc.backend.get_backend("cpu").ranks(x)
    np.testing.assert_array_equal(ranks, stats.rankdata(x, axis=1) - (x.size + 1) / 2)


def test_anova_and_pairs_equal_statsmodels_and_scipy():
    from statsmodels.stats.anova import AnovaRM

    values = np.random.default_rng(0).normal(size=(9, 3, 2, 2)) + np.arange(3)[:, None, None] / 3
    long = pd.DataFrame(np.argwhere(np.isfinite(values)), columns=[*"pabc"]).assign(
        v=values.ravel()
    )
    theirs = AnovaRM(long, "v", "p", [*"abc"]).fit().anova_table
    ours = gpufc.repeated_anova(values, "abc").set_index("effect")
    np.testing.assert_allclose(ours.loc[theirs.index.str.replace(":", " x ")], theirs)
    flat = values[:, :, 0, 0]
    pair, test = gpufc.paired_tests(flat, "xyz").iloc[1], stats.ttest_rel(flat[:, 0], flat[:, 2])
    assert (pair.t, pair.p_bonferroni) == pytest.approx((test.statistic, min(3 * test.pvalue, 1)))
    corrected = gpufc.paired_tests(flat, "xyz", test_over_train=0.25).t[1]
    assert corrected == pytest.approx(test.statistic / np.sqrt(1 + 9 * 0.25))


def test_36p_removes_the_planted_artefact_and_baseline_does_not(demo):
    table = read_tsv(demo / "group/compare.tsv").set_index("variant")
    baseline, cleaned = table.loc["baseline"], table.loc["36p"]
    assert baseline.qcfc_share > 0.4 and baseline.distance_dependence < -0.2
    assert cleaned.qcfc_share < 0.1 and abs(cleaned.distance_dependence) < 0.1
    assert cleaned.dof_lost == baseline.dof_lost + 36 and table.index[-1] == "baseline"
    people = read_tsv(demo / "group/compare_people.tsv").pivot(index="subject", columns="variant")
    pairs = read_tsv(demo / "group/compare_pairs.tsv").set_index(["measure", "a", "b"])
    z = np.arctanh(people["within"])
    expected = stats.ttest_rel(z["36p"], z["baseline"]).statistic
    assert pairs.t["within", "Demo 36p", "Demo baseline"] == pytest.approx(expected, rel=1e-4)


def test_a_factorial_design_on_the_people_whom_all_variants_keep(demo, study):
    source = shutil.copytree(demo / "sourcedata/simulated", study.folder / "source")
    [atlas], limit = source.glob("*.nii.gz"), study.strategy(max_mean_fd=0.2)
    people = {"participant_label": range(1, 11), "aggregate": ["mean", "eigen"], "tables": False}
    study.run(input=source / "fmriprep", atlas=atlas, denoise=["9p", limit], **people)
    kept = study.results.runs.query("variant == 'mine' and status == 'ok'").subject.nunique()
    words = "--participants", source / "participants.tsv", "--covariate", "age"
    done = cli("compare", study.out, *words, "--memory", "1kB")
    assert f"Left out {10 - kept} people" in done.stderr and 3 < kept < 10
    table = read_tsv(study.out / "group/compare.tsv").set_index("variant")
    assert set(table.people) == {kept} and table.runs_excluded["mine"] > table.runs_excluded["9p"]
    assert 0 < table.variance_explained["9pEigen"] <= 1 and np.isnan(table.variance_explained["9p"])
    effects = set(read_tsv(study.out / "group/compare_anova.tsv").effect)
    assert effects == {"strategy", "aggregate", "strategy x aggregate"}


def test_results_of_two_settings_are_not_mixed(study):
    study.add("sub-02_task-rest")
    study.run(denoise=study.strategy())
    study.run(denoise=study.strategy(low_pass=0.1), participant_label="02")
    with pytest.raises(gpufc.InputError, match="different settings"):
        gpufc.compare(study.out)
