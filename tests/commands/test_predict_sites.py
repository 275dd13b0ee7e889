"""`predict` with classes, covariates, sites and gaps; and what `--apply` says of its people."""

import json
import shutil

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from sklearn import metrics
from sklearn.linear_model import LinearRegression
from sklearn.svm import SVC, SVR

import gpufc
from gpufc.cohort.combat import Combat
from gpufc.cohort.prediction.folds import assign_folds
from gpufc.store.models import ARRAYS
from tests.commands.test_predict import PEOPLE, demo_arrays
from tests.studies import one, read_tsv, run_regional

SMALL = {"variant": "36p", "kernel": "linear", "features": 30, "device": "cpu"}


def by_hand(x, y, train, estimator, count=30):
    """Return the held-out people's decisions, with the edges chosen and scaled as documented."""
    edges = np.argsort(-np.abs(stats.pearsonr(x[train], y[train, None]).statistic))[:count]
    z = stats.zscore(x[:, edges], axis=1)
    z = (z - z[train].mean(axis=0)) / z[train].std(axis=0, ddof=1) / count**0.5
    estimator.fit(z[train], y[train])
    return getattr(estimator, "decision_function", estimator.predict)(z[~train])


def usual_svr(y):
    return SVR(kernel="linear", C=(c := stats.iqr(y) / 1.349), epsilon=c / 10)


@pytest.mark.parametrize("model", ["svr", "krr"])
def test_classes(copy_of_demo, model):
    x, people = demo_arrays(copy_of_demo)
    is_old = (people.age > people.age.quantile(0.65)).to_numpy()
    people = people.assign(stage=np.where(is_old, "old", "adult"), code=1 + is_old)
    options = SMALL if model == "svr" else {"variant": "36p", "model": "krr", "repeats": 1}
    options = options | {"participants": people, "permutations": 19}
    best = gpufc.predict(copy_of_demo, target="stage", **options).iloc[0]
    folder = copy_of_demo / "group/predict-stage"
    table, fold = (
        read_tsv(folder / "predictions.tsv"),
        assign_folds(np.arange(32), 5, np.random.default_rng([0, 0]), is_old),
    )
    assert (table.observed == people.stage).all() and best.auc > 0.85 and best.p == 0.05
    assert np.ptp(np.bincount(fold, is_old)) <= 1
    if model == "svr":
        assert best.auc == pytest.approx(metrics.roc_auc_score(is_old, table.decision))
        assert best.balanced_accuracy == pytest.approx(
            metrics.balanced_accuracy_score(people.stage, table.predicted)
        )
        expected = by_hand(
            x, 1.0 * is_old, fold != 0, SVC(kernel="linear", class_weight="balanced")
        )
        assert_allclose(table.decision[fold == 0], expected, atol=3e-3)
        applied = gpufc.predict(copy_of_demo, apply=one(folder, "*.npz"), participants=people)
        assert (applied.predicted == table.predicted).all()
    else:
        each = [
            metrics.roc_auc_score(is_old[fold == k], table.decision[fold == k]) for k in range(5)
        ]
        assert best.auc == pytest.approx(np.mean(each))
    assert gpufc.predict(copy_of_demo, target="code", classify=True, **options).auc[0] == best.auc
    assert read_tsv(folder / "scores.tsv").auc[0] == pytest.approx(best.auc)
    assert "old is told from adult" in (copy_of_demo / "report.html").read_text()
    with pytest.raises(gpufc.InputError, match="must have two labels"):
        gpufc.predict(copy_of_demo, target="age", classify=True, **options)


def test_covariates_and_settings_of_svr(copy_of_demo):
    x, people = demo_arrays(copy_of_demo)
    given = SMALL | {"participants": people, "target": "age"}
    age, path = people.age.to_numpy(), copy_of_demo / "group/predict-age/predictions.tsv"
    train = assign_folds(np.arange(32), 5, np.random.default_rng([0, 0])) != 2
    gpufc.predict(copy_of_demo, covariate="sex", **given)
    sex, table = people[["sex"]] == "M", read_tsv(path)
    left = age - LinearRegression().fit(sex[train], age[train]).predict(sex)
    assert_allclose(table.observed, age)
    assert_allclose(
        table.gap[~train], by_hand(x, left, train, usual_svr(left[train])) - left[~train], atol=5e-3
    )
    assert not list(path.parent.glob("*.npz"))
    settings = {"svr_c": 3.0, "svr_epsilon": 0.5, "kernel_width": 1.5}
    gpufc.predict(copy_of_demo, folds=5, **settings, **given | {"kernel": "rbf"})
    expected = by_hand(x, age, train, SVR(C=3, epsilon=0.5, gamma=1 / 1.5**2))
    assert_allclose(read_tsv(path).predicted[~train], expected, atol=3e-3)
    estimator = gpufc.EdgeSVR("rbf", 30, **settings).fit(x[train], age[train])
    assert_allclose(estimator.predict(x[~train]), expected, atol=3e-3)


def test_krr_reports_what_was_observed_and_takes_the_tables_motion(copy_of_demo, caplog):
    _, people = demo_arrays(copy_of_demo)
    people["moved"] = 0.01 * people.age + np.random.default_rng(0).normal(0, 0.02, 32)
    given = {
        "participants": people,
        "target": "age",
        "variant": "36p",
        "model": "krr",
        "fd_column": "moved",
    }
    plain = gpufc.predict(copy_of_demo, permutations=19, **given)
    assert plain.motion_p[0] == 0.05 and "Motion may account" in caplog.text
    built_in, named = (
        gpufc.predict(copy_of_demo, covariate=name, **given).r[0] for name in ("mean_fd", "moved")
    )
    assert built_in == named < plain.r[0] - 0.2
    table = read_tsv(copy_of_demo / "group/predict-age/predictions.tsv").query("model == 'krr'")
    assert_allclose(table.observed, people.age)
    assert_allclose(table.gap, table.predicted_adjusted - table.observed_adjusted, atol=1e-4)
    caplog.clear()
    scores = gpufc.predict(
        copy_of_demo,
        permutations=19,
        **given | SMALL | {"model": "svr", "folds": 4, "features": 100},
    )
    assert scores.p.tolist() == [0.05, 0.05] and "head motion with r = 0." in caplog.text


def test_p_allows_for_the_choice_of_a_model(copy_of_demo):
    _, people = demo_arrays(copy_of_demo)
    people["noise"] = np.random.default_rng(0).normal(size=32)
    given = {
        "participants": people,
        "target": "noise",
        "variant": "36p",
        "features": [5, 50],
        "folds": 3,
    }
    plain, each = (
        gpufc.predict(copy_of_demo, permutations=30, permute_all=flag, **given)[:8]
        for flag in (False, True)
    )
    null = read_tsv(copy_of_demo / "group/predict-noise/null.tsv").score.to_numpy()
    assert_allclose(plain.p, (1 + (null[:, None] <= plain.rmse.to_numpy()).sum(axis=0)) / 31)
    assert (plain.p == each.p_corrected).all() and (each.p >= each.p_uncorrected).all()
    assert (each.p > each.p_uncorrected).sum() > 4
    once = gpufc.predict(copy_of_demo, select_once=True, **given)
    assert "inflated" in once.select_once[0]


@pytest.fixture(scope="module")
def sited(tmp_path_factory):
    """Three sites, each with its own connectivity and ages. Ten people lack a region each."""
    rng, site = np.random.default_rng(0), np.arange(48) % 3
    age, effect, of_site = (
        rng.normal(30 + 15 * site, 5),
        rng.normal(size=14),
        rng.normal(size=(3, 14)),
    )
    series = {}
    for k in range(48):
        shared = rng.normal(size=(150, 2)) @ [
            of_site[site[k]],
            0.03 * (age[k] - 15 * site[k]) * effect,
        ]
        series[f"{k:02}"] = (shared + rng.normal(size=(150, 14))) * (
            np.arange(14) != (k if k < 10 else -1)
        )
    out = run_regional(tmp_path_factory.mktemp("sited"), series)
    people = pd.DataFrame(
        {"subject": list(series), "age": age, "site": site, "born": rng.normal(10 * site)}
    )
    return out, people, gpufc.open_results(out).edges().compute().astype(float)


def test_a_few_peoples_gaps_cost_few_edges(sited, caplog):
    out, people, x = sited
    assert np.isfinite(x).all(axis=0).sum() == 6
    given = {"participants": people, "target": "age", "device": "cpu"}
    gpufc.predict(out, kernel="linear", features=30, **given)
    assert (
        "using the 91 of 91 edges" in caplog.text and "10 people lack some: 00 (13)" in caplog.text
    )
    filled, age, train = (
        np.where(np.isnan(x), np.nanmean(x, axis=0), x),
        people.age.to_numpy(),
        np.arange(48) != 3,
    )
    expected = by_hand(filled, age, train, usual_svr(age[train]))
    assert read_tsv(out / "group/predict-age/predictions.tsv").query(
        "model == 'svr'"
    ).predicted.iloc[3] == pytest.approx(expected[0], abs=0.01)
    for kind in ("fisherz", "tangent"):
        [row] = gpufc.predict(out, model="krr", kind=kind, repeats=1, **given).itertuples()
        assert row.features == 91 and row.r > 0.8
    [row] = gpufc.compare(out, participants=people, fd_column="age").itertuples()
    has = np.isfinite(x)
    r, p = np.transpose([stats.pearsonr(x[has[:, k], k], age[has[:, k]]) for k in range(91)])
    table = read_tsv(one(out / "group/qcfc", "*.tsv"))
    assert_allclose(
        [table.r, table.p, table.q, table.n],
        [r, p, stats.false_discovery_control(p), has.sum(axis=0)],
        atol=1e-5,
    )
    assert_allclose(
        [row.qcfc_median, row.qcfc_share], [np.median(abs(r)), np.mean(p < 0.05)], atol=1e-5
    )


def test_harmonising_is_learnt_in_the_training_fold(sited, monkeypatch):
    out, people, _ = sited
    given = {
        "participants": people,
        "target": "born",
        "kernel": "linear",
        "features": 30,
        "name": "sites",
    }
    assert gpufc.predict(out, **given).r[0] > 0.9  # which is the site, and nothing else
    sizes, fit = [], Combat.fit
    monkeypatch.setattr(Combat, "fit", lambda x, *rest: sizes.append(x.shape[0]) or fit(x, *rest))
    [row] = gpufc.predict(out, harmonise="site", folds=4, permutations=19, **given).itertuples()
    assert row.r < 0.3 and row.p > 0.05 and sizes == [36] * 4 + [48]
    gpufc.predict(out, harmonise="site", fold_by="site", **given | {"target": "age"})
    folds = read_tsv(out / "group/predict-sites/folds.tsv")
    assert folds.held_out.tolist() == [0, 1, 2] and sizes[5:8] == [32] * 3
    table = gpufc.predict(
        out, participants=people, target="age", model="krr", harmonise="site", fold_by="site"
    )
    assert table.r[0] > 0.3


def test_applying_a_model_to_its_own_people(copy_of_demo, tmp_path, caplog):
    x, people = demo_arrays(copy_of_demo)
    gpufc.predict(copy_of_demo, participants=people[:20], target="age", **SMALL)
    folder = copy_of_demo / "group/predict-age"
    trained, model = (
        read_tsv(folder / "predictions.tsv"),
        shutil.copy(one(folder, "*.npz"), tmp_path),
    )
    table = gpufc.predict(copy_of_demo, apply=model, participants=copy_of_demo / PEOPLE)
    assert (
        table.in_training.tolist() == table.cross_validated.tolist() == [True] * 20 + [False] * 12
    )
    expected = np.r_[
        trained.predicted, gpufc.EdgeSVR(features=30).fit(x[:20], people.age[:20]).predict(x[20:])
    ]
    assert_allclose(table.predicted, expected, atol=5e-3)
    line = LinearRegression().fit(trained[["observed"]], trained.gap)
    assert_allclose(table.gap_corrected, table.gap - line.predict(table[["observed"]]), atol=1e-4)
    assert abs(np.corrcoef(trained.gap_corrected, trained.observed)[0, 1]) < 1e-5
    new = read_tsv(copy_of_demo / "group/apply-age/scores.tsv").iloc[0]
    assert new.people == 12 and new.mae == pytest.approx(table.gap[20:].abs().mean(), rel=1e-5)
    assert "20 people trained the model" in caplog.text
    assert "In 12 new people" in (copy_of_demo / "report.html").read_text()
    with np.load(model) as saved:  # as version 1 wrote it
        facts = json.loads(saved["json"].tobytes()) | {"version": 1}
        text = json.dumps(
            {key: facts[key] for key in facts.keys() - {"width", "labels", "select_once"}}
        )
        arrays = {name: saved[name] for name in (*ARRAYS, "centroids_mm")}
    np.savez(folder / "old.npz", json=np.frombuffer(text.encode(), np.uint8), **arrays)
    old = gpufc.predict(copy_of_demo, apply=folder / "old.npz", participants=people)
    assert_allclose(
        old[["predicted", "gap_corrected"]], table[["predicted", "gap_corrected"]], atol=1e-4
    )
    alone = gpufc.predict(
        copy_of_demo, apply=shutil.copy(folder / "old.npz", tmp_path), participants=people
    )
    assert alone.gap_corrected.isna().all() and "does not list its training people" in caplog.text


def test_tiny_edges_do_not_make_new_people_the_models_own(tmp_path, caplog):
    rng, people = (
        np.random.default_rng(0),
        pd.DataFrame({"subject": range(16), "age": np.arange(16.0)}),
    )
    first, second = (
        run_regional(
            tmp_path / f"{top}",
            {
                f"{top + k}": rng.normal(0, 60, (50, 6)) + rng.normal(0, 60, (50, 1))
                for k in range(8)
            },
            kind="precision",
        )
        for top in (0, 8)
    )
    gpufc.predict(
        first,
        participants=people,
        target="age",
        kind="precision",
        kernel="linear",
        select_once=True,
    )
    table = gpufc.predict(second, apply=one(first, "*.npz"), participants=people, permutations=9)
    assert not table.in_training.any() and "fitted with --select-once" in caplog.text
    assert "so --permutations is not used" in caplog.text


def test_p_with_many_covariates_is_not_too_large(sited):
    out, people, _ = sited
    names, p = [f"c{k}" for k in range(8)], []
    for rng in map(np.random.default_rng, range(8)):
        table = people.assign(**{name: rng.normal(size=48) for name in [*names, "noise"]})
        given = {
            "target": "noise",
            "covariate": names,
            "kernel": "linear",
            "features": 20,
            "folds": 3,
        }
        p.append(gpufc.predict(out, participants=table, permutations=19, workers=1, **given).p[0])
    assert 0.25 < np.mean(p) < 0.72
