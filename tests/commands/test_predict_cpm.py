"""`predict --model cpm`, the Haufe weights of every model, and what `predict` says of sites."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.kernel_ridge import KernelRidge
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.metrics import r2_score, roc_auc_score

import gpufc
from benchmarks.plain import cpm_loop
from gpufc.cohort.permutations import permutation
from gpufc.cohort.prediction import cpm
from gpufc.commands.common import cohorts
from gpufc.commands.predict import svr_tasks
from gpufc.store.scratch import FrameAllocator
from tests.commands.test_predict_sites import usual_svr
from tests.studies import one, read_tsv, run_regional, save


@pytest.fixture(scope="module")
def cohort(tmp_path_factory):
    """Return OUT, people x edges, and the people. Their age goes with their site."""
    rng, site = np.random.default_rng(0), np.arange(60) // 20
    age = 10 + 12 * site + rng.normal(0, 3, 60)
    series = rng.normal(size=(60, 80, 12))
    series[..., :4] += rng.normal(size=(60, 80, 1)) * (age / 30)[:, None, None]
    folder = tmp_path_factory.mktemp("cpm")
    names = pd.DataFrame(
        {"index": range(1, 13), "name": [*"abcdefghijkl"], "network": [*"XYZ"] * 4}
    )
    names.assign(network=sorted(names.network)).to_csv(folder / "atlas.tsv", sep="\t", index=False)
    save(np.arange(1, 13, dtype=np.int16).reshape(2, 2, 3), folder / "atlas.nii.gz")
    series_of = {f"{k:02}": x for k, x in enumerate(series)}
    out = run_regional(folder, series_of, atlas=folder / "atlas.nii.gz")
    people = pd.DataFrame({"participant_id": range(60), "age": age, "site": site})
    people = people.assign(fd=rng.random(60) + age / 40, stage=np.where(age > 28, "old", "adult"))
    return out, gpufc.open_results(out).edges().compute().astype(float), people


def predicted(cohort, model, **options):
    """Return the scores, and a reader of the model's rows of a table."""
    out, _, people = cohort
    options = {"target": "age", "device": "cpu", "workers": 1} | options
    folder = out / f"group/predict-{options['target']}"
    [row] = gpufc.predict(out, participants=people, model=model, **options)[:1].itertuples()

    def table(name):
        if name in ("design", "haufe"):
            return read_tsv(one(folder, f"*_{model}_{name}.tsv"))
        return read_tsv(folder / f"{name}.tsv").query(f"model == '{model}'")

    return row, table


def covariances(x, fitted):
    return np.cov(fitted, x.T)[0, 1:]


def test_cpm_and_its_permutations_equal_the_plain_loop(cohort, device, monkeypatch):
    monkeypatch.setattr(cpm, "_MOST_VALUES", 66 * 8)  # so that targets come in batches
    (_, x, people), options = cohort, {"edge_p": 0.2, "permutations": 20, "fd_column": "fd"}
    row, table = predicted(cohort, "cpm", device=device, **options)
    y, fold = people.age.to_numpy(), table("design").fold.to_numpy()
    assert_allclose(table("predictions").predicted, cpm_loop(x, y, fold, 0.2), atol=1e-4)
    shuffled = [y[permutation(np.arange(60), 0, k)] for k in range(20)]
    null = [np.corrcoef(own, cpm_loop(x, own, fold, 0.2))[0, 1] for own in shuffled]
    assert_allclose(table("null").score, null, atol=1e-5)
    assert row.p == row.motion_p == 1 / 21 and row.r > 0.8


@pytest.mark.parametrize("target", ["age", "stage"])
def test_cpm_with_a_covariate_and_of_classes(cohort, target):
    _, x, people = cohort
    row, table = predicted(cohort, "cpm", target=target, covariate="fd", edge_p=0.05, folds=4)
    y, fd = (
        np.float64(people.age if target == "age" else people.stage == "old"),
        people[["fd"]].to_numpy(),
    )
    fold, expected, haufe, signs = table("design").fold, np.empty(60), 0, 0
    for train in (fold != k for k in range(4)):
        fits = [sm.OLS(edge[train], sm.add_constant(np.c_[fd, y][train])).fit() for edge in x.T]
        sign = np.array([np.sign(fit.tvalues[2]) * (fit.pvalues[2] < 0.05) for fit in fits])
        if target == "age":
            edges, left = x, y - LinearRegression().fit(fd[train], y[train]).predict(fd)
            strength = (x @ sign)[:, None]
            fitted = LinearRegression().fit(strength[train], left[train]).predict(strength)
            expected[~train] = (fitted + y - left)[~train]
        else:
            edges = x - LinearRegression().fit(fd[train], x[train]).predict(fd)
            z = stats.zmap(edges @ sign, edges[train] @ sign)[:, None]
            model = LogisticRegression(C=10, tol=1e-10).fit(z[train], y[train])
            fitted = model.decision_function(z) - np.log(y[train].mean() / (1 - y[train].mean()))
            expected[~train] = fitted[~train]
        haufe, signs = haufe + covariances(edges[train], fitted[train]) / 4, signs + sign / 4
    assert_allclose(
        table("predictions")["predicted" if target == "age" else "decision"], expected, atol=1e-4
    )
    assert_allclose(table("weights")[["weight", "haufe"]].T, [signs, haufe], atol=1e-5)
    assert target == "age" or row.auc == pytest.approx(roc_auc_score(y, expected))


def test_haufe_weights_of_svr(cohort, device):
    _, x, people = cohort
    _, table = predicted(cohort, "svr", kernel="linear", features=20, folds=3, device=device)
    y, fold, expected = people.age.to_numpy(), table("design").fold, 0
    for train in (fold != k for k in range(3)):
        edges = np.argsort(-np.abs(stats.pearsonr(x[train], y[train, None]).statistic))[:20]
        z = stats.zscore(stats.zscore(x[train][:, edges], axis=1), ddof=1) / 20**0.5
        expected += covariances(x[train], usual_svr(y[train]).fit(z, y[train]).predict(z)) / 3
    assert_allclose(table("haufe").haufe, expected, atol=1e-3)
    both = table("weights").merge(table("haufe"), on=["node_a", "node_b"])
    assert len(both) == 20 and (both.haufe_x == both.haufe_y).all()
    networks = table("networks").set_index(["network_a", "network_b"])
    within = np.triu_indices(12, 1)[1] < 4
    assert networks.edges.tolist() == [6, 16, 16, 6, 16, 6]
    assert networks.haufe_mean["X", "X"] == pytest.approx(expected[within].mean(), abs=1e-3)
    assert one(cohort[0], "predict-age-svr_*_haufe.png")


@pytest.mark.parametrize("target", ["age", "stage"])
def test_weights_of_krr_and_scores_of_sites_held_out(cohort, target):
    (_, x, people), y = cohort, cohort[2].age.to_numpy()
    options = {"fold_by": "site"}
    if target == "stage":  # whose edges then differ by fold
        people["half"], y = np.arange(60) % 2, np.where(people.stage == "old", 1.0, -1)
        options = {"fold_by": "half", "covariate": "fd"}
    row, table = predicted(cohort, "krr", target=target, **options)
    fd, expected, folds = people[["fd"]].to_numpy(), 0, table("folds")
    for held_out, penalty in zip(folds.held_out, folds.penalty, strict=True):
        train = people[options["fold_by"]] != held_out
        edges = (
            x if target == "age" else x - LinearRegression().fit(fd[train], x[train]).predict(fd)
        )
        z = stats.zscore(edges[train], axis=1) / 66**0.5
        model = KernelRidge(alpha=penalty).fit(z, y[train] - y[train].mean())
        expected += np.array([model.dual_coef_ @ z, covariances(edges[train], model.predict(z))])
    assert_allclose(
        table("weights")[["weight", "haufe"]].T, expected / len(folds), rtol=1e-3, atol=1e-4
    )
    if target == "age":
        found = table("predictions").predicted
        assert_allclose(
            [row.r2, row.r_pooled], [r2_score(y, found), np.corrcoef(y, found)[0, 1]], 1e-5
        )
        assert row.r == pytest.approx(folds.r.mean(), abs=1e-5)


def test_harmonising_a_target_that_goes_with_the_site(cohort, caplog):
    plain, _ = predicted(cohort, "cpm", edge_p=0.1)
    harmonised, _ = predicted(cohort, "cpm", edge_p=0.1, harmonise="site")
    share = sm.OLS(cohort[2].age, np.eye(3)[cohort[2].site]).fit().rsquared_adj
    assert harmonised.r < plain.r - 0.3 and f"{share:.0%} of the variance of age" in caplog.text
    caplog.clear()
    predicted(cohort, "cpm", edge_p=1e-12, harmonise="site", covariate="C(site)")
    assert "of the variance" not in caplog.text and "5 of 5 folds, no edge" in caplog.text
    for options in ({"edge_p": 2}, {"kernel": "rbf"}, {"repeats": 2}):
        with pytest.raises(gpufc.InputError, match=r"--edge-p is|does not apply"):
            predicted(cohort, "cpm", **options)


def test_folds_that_wait_on_disk_give_the_same(cohort):
    options = {"kernel": "linear", "features": 20, "harmonise": "site", "permutations": 4}
    usual = predicted(cohort, "svr", **options)[1]
    expected = [usual(name) for name in ("predictions", "null", "haufe")]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(cohorts, "cohort_allocator", lambda *_: FrameAllocator(0))
        patch.setattr(svr_tasks, "_HELD_SHARE", 0)
        tight = predicted(cohort, "svr", **options)[1]
    for name, table in zip(("predictions", "null", "haufe"), expected, strict=True):
        pd.testing.assert_frame_equal(tight(name), table)
