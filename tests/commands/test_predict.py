import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats
from scipy.spatial.distance import sqeuclidean
from sklearn.kernel_ridge import KernelRidge
from sklearn.linear_model import LinearRegression
from sklearn.utils.estimator_checks import parametrize_with_checks

import gpufc
from benchmarks.plain import svr_loop
from gpufc.arrays.people import as_rows
from gpufc.backend import get_backend
from gpufc.cohort.permutations import permutation
from gpufc.cohort.prediction import krr, svr
from gpufc.cohort.prediction.edge_selection import EdgeFilters, EdgeSelector
from gpufc.cohort.prediction.folds import assign_folds, scores
from tests import emulator
from tests.studies import one, read_tsv, run_regional

PEOPLE = "sourcedata/simulated/participants.tsv"


def cohort(people=30, edges=400, signal=0.3, seed=0):
    rng = np.random.default_rng(seed)
    y = rng.normal(20, 5, people)
    return rng.normal(0.3, 1, (people, edges)) + signal * np.outer(
        y - 20, rng.normal(0, 0.3, edges)
    ), y


def demo_arrays(out, variant="36p"):
    edges = gpufc.open_results(out).edges(variant=variant).compute()
    return edges.reshape(-1, 2, edges.shape[1]).mean(axis=1).astype(float), read_tsv(out / PEOPLE)


def test_age_in_abide(abide):
    out, table, *_ = abide
    options = {"target": "AGE_AT_SCAN", "kernel": "linear", "features": 500, "device": "cpu"}
    gpufc.predict(out, participants=table, **options)
    [row] = read_tsv(out / "group/predict-AGE_AT_SCAN/scores.tsv").itertuples()
    assert (round(row.r, 3), round(row.rmse, 3)) == (0.602, 5.253)


@pytest.mark.parametrize("folds", [None, 4])
def test_svr_equals_the_plain_loop(device, folds):
    (x, y), rng = cohort(), np.random.default_rng(1)
    fd, fold = rng.random(30) + x[:, :40].mean(axis=1), assign_folds(np.arange(30), folds, rng)
    validation = svr.CrossValidation.of(
        get_backend(device), x, fold, EdgeFilters(fd), False, svr.Solver()
    )
    cells = svr.cells(svr.KERNELS, [20, 90])
    # libsvm stops within 1e-3 of the optimum, by a path that rounding can change.
    expected = [svr_loop(x, y, fold, *cell, fd) for cell in cells]
    motion = svr_loop(x, y, fold, *cells[0], fd, fd)
    backwards = svr_loop(x, y[::-1], fold, *cells[0], fd)
    for is_permuted in (False, True):  # which have a solver each
        found = validation.predict(np.array([y[::-1], y]), cells, None, is_permuted)
        assert_allclose(found[1], expected, atol=3e-3)
        assert_allclose(found[0, 0], backwards, atol=3e-3)
        [[found]] = validation.predict(y[None], cells[:1], fd, is_permuted)
        assert_allclose(found, motion, atol=3e-3)


@given(st.integers(0, 1000), st.sampled_from([None, 2, 5]), st.integers(1, 60), st.floats(0, 50))
def test_screening_never_loses_an_edge(seed, folds, count, outlier):
    (x, y), rng = cohort(12, 300, seed=seed), np.random.default_rng(seed)
    x[0] *= 1 + outlier * rng.random(300)
    y[0] += outlier
    fold = assign_folds(np.arange(12), folds, rng)
    tsnr, ends = rng.normal(100, 20, (12, 9)) + np.arange(9) * 9, rng.integers(9, size=(2, 300))
    x, filters = x.astype(np.float32), EdgeFilters(None, tsnr, 105, ends)
    _, chosen = EdgeSelector(get_backend("cpu"), x, fold, filters).select(
        np.array([y[::-1], y]), count
    )
    for one_fold, edges in enumerate(chosen):
        train = fold != one_fold
        r = np.abs(np.corrcoef(y[train], x[train].T)[0, 1:])
        r[~(np.median(tsnr[train], axis=0) >= 105)[ends].all(axis=0)] = -1
        assert_allclose(r[edges], np.sort(r)[::-1][: len(edges)], atol=1e-6)


def test_cuml_fits_where_it_is_asked_to():
    x, y = cohort()
    with emulator.emulated():
        for fits, count in (("auto", 0), ("sklearn", 0), ("cuml", 30)):
            emulator.launches.clear()
            validation = svr.CrossValidation.of(
                get_backend("cuda"), x, np.arange(30), EdgeFilters(), False, svr.Solver(fits)
            )
            [[ours]] = validation.predict(y[None], [svr.Hyperparameters("rbf", 20)])
            assert emulator.launches["cuml.svm.SVR"] == count
            assert_allclose(ours, svr_loop(x, y, np.arange(30), "rbf", 20), atol=3e-3)
        model = gpufc.EdgeSVR("rbf", 20, "cuda").fit(x[1:], y[1:])
        assert emulator.launches["cuml.svm.SVR"] == 31
        assert model.predict(x[:1])[0] == pytest.approx(ours[0], abs=3e-3)


def test_noise_is_at_chance_unless_edges_are_chosen_once():
    honest, leaky, p = [], [], []
    for seed in range(40):
        (x, y), cell, people = (
            cohort(24, 300, 0, seed),
            [svr.Hyperparameters("linear", 20)],
            np.arange(24),
        )
        fair, unfair = (
            svr.CrossValidation.of(
                get_backend("cpu"), x, people % 4, EdgeFilters(), once, svr.Solver()
            )
            for once in (False, True)
        )
        honest.append(found := scores(y, fair.predict(y[None], cell)[0, 0]))
        leaky.append(scores(y, unfair.predict(y[None], cell)[0, 0])["r"])
        shuffled = np.array([y[permutation(people, seed, n)] for n in range(19)])
        null = scores(shuffled.T, fair.predict(shuffled, cell)[:, 0].T)["rmse"]
        p.append((1 + np.sum(null <= found["rmse"])) / 20)
    assert np.mean([own["r"] for own in honest]) < 0.05 and np.mean(leaky) > 0.7
    assert stats.kstest(np.array(p) - 0.025, "uniform").pvalue > 0.05


@given(st.lists(st.integers(0, 11), min_size=8, max_size=40), st.integers(0, 99))
def test_families_stay_together(labels, seed):
    families = np.array([*labels, 20, 21, 22])
    fold, order = (
        assign_folds(families, 3, np.random.default_rng(seed)),
        permutation(families, seed, 5),
    )
    assert sorted(order) == list(range(len(families))) and set(fold) == {0, 1, 2}
    for own in (families == family for family in families):
        assert len(set(fold[own])) == len(set(families[order][own])) == 1


def test_the_demo_recovers_its_age_effect(demo):
    table = read_tsv(demo / "group/predict-age/scores.tsv").set_index("model")
    assert table.r["svr"] > 0.7 and table.p["svr"] < 0.05 and table.r["svr-motion-control"] < 0.4
    regions = read_tsv(demo / "group/predict-age/regions.tsv").groupby("network").positive.sum()
    assert set(regions.nlargest(2).index) == {"Control", "Default"}


def test_the_table_of_models_and_its_filters(copy_of_demo, caplog):
    options = {
        "participants": copy_of_demo / PEOPLE,
        "target": "age",
        "variant": "36p",
        "device": "cpu",
    }
    table = gpufc.predict(copy_of_demo, network=["Control", "Default"], **options).query(
        "model == 'svr'"
    )
    assert table.features.tolist() == [100] * 4 + [120] * 4 and "optimistic" in caplog.text
    x, people = demo_arrays(copy_of_demo)
    best, inside = table.loc[table.rmse.idxmin()], np.triu_indices(40, 1)[0] >= 24
    expected = svr_loop(x[:, inside], people.age.to_numpy(), np.arange(32), "rbf", 100)
    assert best.chosen and table.chosen.sum() == 1
    assert table.rmse[3] == pytest.approx(scores(people.age.to_numpy(), expected)["rmse"], abs=1e-3)
    gpufc.predict(copy_of_demo, kernel="linear", features=9, select_once=True, **options)
    assert "inflated" in caplog.text and "inflated" in (copy_of_demo / "report.html").read_text()
    with pytest.raises(gpufc.InputError, match="Relax the filters"):
        gpufc.predict(copy_of_demo, min_tsnr=1e6, **options)


def test_permutations_do_not_depend_on_the_workers(copy_of_demo):
    options = {
        "participants": copy_of_demo / PEOPLE,
        "target": "age",
        "variant": "9p",
        "device": "cpu",
    }
    options |= {
        "kernel": ["linear", "rbf"],
        "features": 100,
        "folds": 4,
        "permutations": 9,
        "permute_all": True,
    }
    nulls = []
    for workers, seed in ((1, 3), (2, 3), (1, 4)):
        table = gpufc.predict(
            copy_of_demo, workers=workers, seed=seed, drop_motion_edges=True, **options
        )
        nulls.append(read_tsv(copy_of_demo / "group/predict-age/null.tsv").score.tolist())
    assert nulls[0] == nulls[1] != nulls[2] and table.p[0] == table.p_corrected[0] == 0.1


def test_a_saved_model_applies_to_another_cohort(copy_of_demo, tmp_path):
    model, (x, people) = one(copy_of_demo, "*.npz"), demo_arrays(copy_of_demo)
    assert all(values.dtype != object for values in np.load(model, allow_pickle=False).values())
    results, [atlas] = gpufc.open_results(copy_of_demo), copy_of_demo.glob("sourcedata/*/*.nii.gz")
    series = {
        name[4:6]: results.series(name, variant="9p") for name in results.names(variant="9p")[:10:2]
    }
    second = run_regional(tmp_path / "second", series, atlas=atlas)
    with pytest.raises(gpufc.InputError, match="fitted on the variant 36p"):
        gpufc.predict(second, apply=model)
    table = gpufc.predict(second, apply=model, variant="none", participants=copy_of_demo / PEOPLE)
    expected = (
        gpufc.EdgeSVR(features=100)
        .fit(x, people.age)
        .predict(gpufc.open_results(second).edges().compute())
    )
    assert not table.cross_validated.any() and table.in_training.all()  # by their IDs and ages
    assert_allclose([table.predicted, table.gap], [expected, expected - people.age[:5]], atol=5e-3)
    with pytest.raises(gpufc.InputError, match="other parcels"):
        gpufc.predict(run_regional(tmp_path / "third", series), apply=model, variant="none")
    model.write_bytes(model.read_bytes()[:-99])
    with pytest.raises(gpufc.InputError, match="damaged"):
        gpufc.predict(second, apply=model)


def test_krr_equals_nested_scikit_learn(copy_of_demo):
    (x, people), options = (
        demo_arrays(copy_of_demo),
        {"model": "krr", "repeats": 2, "device": "cpu"},
    )
    table = gpufc.predict(
        copy_of_demo,
        participants=copy_of_demo / PEOPLE,
        target="age",
        covariate="sex",
        permutations=19,
        **options,
    )
    kernel, y, sex = np.corrcoef(x), people.age.to_numpy(), (people[["sex"]] == "M").to_numpy()

    def fit(train, test, penalty):
        left = y - LinearRegression().fit(sex[train], y[train]).predict(sex)
        model = KernelRidge(penalty, kernel="precomputed").fit(
            kernel[np.ix_(train, train)], left[train]
        )
        return left[test], model.predict(kernel[np.ix_(test, train)])

    expected = []
    for fold in krr.nested_folds(np.arange(32), 5, 2, 0):
        parts = [(fold.train[fold.inner != k], fold.train[fold.inner == k]) for k in range(5)]
        errors = [sum(sqeuclidean(*fit(*part, p)) for part in parts) for p in krr.PENALTIES]
        best = krr.PENALTIES[np.argmin(errors)]
        expected.append(np.corrcoef(*fit(fold.train, fold.test, best))[0, 1])
    folder = copy_of_demo / "group/predict-age"
    folds = read_tsv(folder / "folds.tsv").set_index("variant").r
    assert_allclose(folds["36p"], expected, atol=1e-5)
    assert table.set_index("variant").p["36p"] == 0.05 and (table.r2 > 0.4).all()
    change = folds["36p"].to_numpy() - folds["9p"].to_numpy()
    corrected = change.mean() / np.sqrt(change.var(ddof=1) * (1 / 10 + 1 / 4))
    assert read_tsv(folder / "pairs.tsv").t[0] == pytest.approx(corrected, rel=1e-4)
    assert set(read_tsv(folder / "scores.tsv").model) == {"krr", "svr", "svr-motion-control"}
    page = (copy_of_demo / "report.html").read_text()
    headings = ("<h2>Comparing variants<", "<h2>Comparing variants on age", "corrected t-test")
    assert sorted(headings, key=page.index) == list(headings)
    gpufc.predict(
        copy_of_demo, participants=copy_of_demo / PEOPLE, target="age", variant="9p", **options
    )
    assert headings[1] not in (copy_of_demo / "report.html").read_text()


@given(st.integers(1, 30), st.integers(2, 40), st.integers(0, 99))
def test_one_decomposition_serves_every_penalty(people, edges, seed):
    rng, train, test = np.random.default_rng(seed), np.arange(people), people + np.arange(3)
    kernel, y = np.corrcoef(rng.normal(size=(people + 3, edges))), rng.normal(size=(people + 3, 2))
    split = krr.TridiagonalSplit.of(kernel, y, y[:, :0], train, test)
    for penalty in krr.PENALTIES[::5]:
        ridge = kernel[:people, :people] + penalty * np.eye(people)
        dual = np.linalg.solve(ridge, y[train] - y[train].mean(axis=0))
        assert_allclose(split.predict(penalty), kernel[people:, :people] @ dual, atol=1e-8)


def test_the_kernel_in_tiles_is_the_correlation(device, monkeypatch):
    x = np.random.default_rng(0).normal(1000, 1, (23, 50))
    x[7] = 0.1
    monkeypatch.setattr(get_backend(device), "free_bytes", lambda: 16 * 1000)
    [everyone], [some] = as_rows(device, x=x), as_rows(device, x=x[:9])
    expected = np.corrcoef(x)
    expected[7] = expected[:, 7] = 0
    assert_allclose(krr.pearson_kernel(everyone), expected, atol=1e-9)
    assert_allclose(krr.pearson_kernel(some, everyone), expected[:9], atol=1e-9)


def test_large_krr_folds_get_the_processes_that_memory_holds(copy_of_demo, monkeypatch, caplog):
    options = {"participants": copy_of_demo / PEOPLE, "target": "age", "variant": "9p"}
    options |= {"model": "krr", "repeats": 1, "device": "cpu"}
    expected = gpufc.predict(copy_of_demo, **options).r[0]
    monkeypatch.setattr("gpufc.commands.predict.with_krr._PROCESSES_FROM", 32)
    monkeypatch.setattr("gpufc.backend.machine.cores", lambda: 2)
    caplog.set_level("INFO", "gpufc")
    for memory, said in (("600MB", "1 at a time, in this"), ("4GB", "in 2 worker process")):
        caplog.clear()
        assert gpufc.predict(copy_of_demo, memory=memory, **options).r[0] == pytest.approx(expected)
        assert said in caplog.text


@parametrize_with_checks([gpufc.EdgeSVR(), gpufc.PearsonKRR()])
def test_the_estimators(estimator, check):
    check(estimator)


def test_the_krr_estimator_equals_kernel_ridge(device):
    x, y = cohort()
    model, kernel = gpufc.PearsonKRR(device=device).fit(x[5:], y[5:]), np.corrcoef(x)
    theirs = KernelRidge(model.penalty_, kernel="precomputed").fit(
        kernel[5:, 5:], y[5:] - y[5:].mean()
    )
    assert_allclose(model.predict(x[:5]), theirs.predict(kernel[:5, 5:]) + y[5:].mean())
