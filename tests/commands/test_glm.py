import nibabel as nib
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats
from scipy.spatial.distance import pdist

import gpufc
from tests import surfaces
from tests.studies import Study, cli, one, read_tsv, save

FORMULA = "C(DX_GROUP) + AGE_AT_SCAN + C(SEX) + func_mean_fd"


def test_abide_as_in_statsmodels(abide, device, caplog):
    out, table, edges, people = abide
    [summary] = gpufc.glm(
        out, participants=table, formula=FORMULA, test="dx_group", device=device
    ).itertuples()
    ours, whole = read_tsv(summary.file), np.isfinite(edges).all(axis=0)
    assert summary.tested == 19_900 and (ours.n == np.isfinite(edges).sum(axis=0)).all()
    assert (
        "199 edges are missing in someone" in caplog.text
        and "C(DX_GROUP): 2 - 1" in summary.compares
    )
    lacking = people.index[np.isnan(edges).any(axis=1)].str.replace("_", "").tolist()
    assert read_tsv(out / "group/glm-dx_group/missing.tsv").subject.tolist() == lacking
    assert all(name in caplog.text for name in [*lacking, "lack them: 43 (2)"])
    for edge in [*np.flatnonzero(whole)[::1000], *np.flatnonzero(~whole)[::50]]:
        fit, term = (
            smf.ols(f"z ~ {FORMULA}", people.assign(z=edges[:, edge])).fit(),
            "C(DX_GROUP)[T.2]",
        )
        t = fit.tvalues[term]
        expected = t, fit.pvalues[term], fit.params[term], t / np.hypot(t, fit.df_resid**0.5)
        assert_allclose(ours.loc[edge, ["t", "p", "beta", "r"]].astype(float), expected, atol=1e-5)
        squares = sm.stats.anova_lm(fit, typ=2).sum_sq
        eta2, d = squares.iloc[0] / squares.iloc[[0, -1]].sum(), fit.params[term] / fit.scale**0.5
        sizes = ours.loc[edge, ["beta_low", "beta_high", "eta2_partial", "d", "df"]].astype(float)
        assert_allclose(sizes, [*fit.conf_int().loc[term], eta2, d, fit.df_resid], atol=1e-5)
        ends = ours.loc[edge, ["d_low", "d_high"]].astype(float) * t / d  # as noncentralities
        assert_allclose(stats.nct.cdf(t, fit.df_resid, ends), [0.975, 0.025], atol=1e-4)
    assert_allclose(ours.q, sm.stats.multipletests(ours.p, method="fdr_bh")[1], rtol=1e-5)


def test_an_f_test_with_and_without_an_intercept(device):
    rng = np.random.default_rng(0)
    values, design = (
        rng.normal(5, 1, (30, 4)),
        np.column_stack([np.ones(30), rng.normal(size=(30, 3))]),
    )
    for columns, tested in ((design, [1, 3]), (design, [0, 1]), (design[:, 1:], [0, 2])):
        found = gpufc.linear_test(values, columns, tested, device=device)
        fit = sm.OLS(values[:, 2], columns).fit()
        test = fit.f_test(np.eye(columns.shape[1])[tested])
        assert_allclose(
            [found.statistic[2], found.p[2], *found.beta[:, 2]],
            [test.fvalue, test.pvalue, *fit.params[tested]],
        )


@pytest.fixture
def group(tmp_path):
    study = Study(tmp_path, [f"sub-{n}" for n in range(9)], frames=60)
    people = pd.DataFrame(
        {"participant_id": range(9), "age": np.arange(9.0) ** 2, "site": [*"abc"] * 3}
    )
    people.assign(scanner=people.site == "a")[::-1].to_csv(tmp_path / "people.csv", index=False)
    study.run(denoise="6p")
    return study, people, {"participants": tmp_path / "people.csv", "device": "cpu"}


def test_graph_measures_maps_and_quality_components(group):
    study, people, options = group
    gpufc.graph(study.out, cost=0.5)
    gpufc.seed(study.root, study.out, seed=f"{study.atlas}:1", denoise="6p", workers=1)
    results, age = study.results, {"formula": "age", "test": "age", **options}
    strength = np.array([results.array(f"sub-{n}", "strength") for n in range(9)])
    table = read_tsv(
        gpufc.glm(study.out, measure="strength", formula="site", test="site", **options).file[0]
    )
    assert_allclose(
        table.f,
        stats.f_oneway(*(strength[k::3].astype(float) for k in range(3))).statistic,
        rtol=1e-4,
    )
    maps = np.array([results.array(f"sub-{n}", "seed_maps")[0] for n in range(9)])
    image = nib.load(gpufc.glm(study.out, measure="seed_maps", **age).file[0]).get_fdata()
    assert_allclose(
        image[..., 3].ravel("F"), stats.pearsonr(maps, people[["age"]]).statistic, atol=1e-5
    )
    assert gpufc.glm(study.out, atlas="Six", **age | {"formula": "age + qc1 + qc2"}).df[0] == 5
    study.runs[0].values[..., 50] += 1
    study.runs[0].write()
    study.run(denoise="6p")
    with pytest.raises(gpufc.InputError, match="Run `gpufc graph` again"):
        gpufc.glm(study.out, measure="strength", **age)


def test_mistakes(group):
    study, _, options = group
    words = (
        "--participants",
        options["participants"],
        "--formula",
        "age + site + scanner",
        "--test",
        "age",
    )
    done = cli("glm", study.out, *words)
    assert done.returncode == 2 and "confounded: site, scanner" in done.stderr.replace(
        "the intercept, ", ""
    )
    for formula, test, message in (
        ("agee", "agee", "Did you mean 'age'"),
        ("age + (", "age", "cannot be used"),
        ("age", "site", "no term 'site'"),
        ("C(age)", "age", "9 columns and only 9 people"),
    ):
        with pytest.raises(gpufc.InputError, match=message):
            gpufc.glm(study.out, formula=formula, test=test, **options)


@pytest.fixture
def on_demo(copy_of_demo):
    """Return a function that tests in the demo's OUT, people x sessions x edges, and its table."""
    people = read_tsv(table := copy_of_demo / "sourcedata/simulated/participants.tsv")
    edges = gpufc.open_results(copy_of_demo).edges(variant="36p").compute().reshape(32, 2, -1)

    def run(**options):
        options = {"participants": table, "variant": "36p", "device": "cpu"} | options
        return read_tsv(gpufc.glm(copy_of_demo, **options).file[0])

    return run, edges.astype(float), people


def test_one_sample_paired_and_longitudinal_designs(on_demo, caplog):
    run, edges, people = on_demo
    found, expected = run(formula="1", test="intercept"), stats.ttest_1samp(edges.mean(axis=1), 0)
    assert_allclose([found.t, found.d * 32**0.5], [expected.statistic] * 2, rtol=1e-5, atol=1e-5)
    assert "the sessions 1, 2 are averaged, in 32 people" in caplog.text
    caplog.clear()
    found = run(participants=None, formula="session", test="session", permutations=99)
    expected = stats.ttest_rel(edges[:, 1], edges[:, 0])
    assert_allclose([found.t, found.d * 32**0.5], [expected.statistic] * 2, atol=1e-4)
    assert_allclose([found.beta_low, found.beta_high], expected.confidence_interval(), atol=1e-6)
    assert (
        (found.n == 32).all()
        and "averaged" not in caplog.text
        and np.corrcoef(found.p_perm, found.p)[0, 1] > 0.97
    )
    visits = pd.concat([people.assign(session_id=f"ses-0{k}", week=8 * k) for k in (2, 1)])[1:]
    found, is_male = (
        run(participants=visits, formula="week * sex", test="week:sex"),
        people.sex == "M",
    )
    rows = people.loc[people.index.repeat(2)].assign(week=[8, 16] * 32, z=edges[..., 9].ravel())
    fit = smf.ols("z ~ week * sex", rows[np.arange(64) != 1]).fit()
    assert found.beta[9] == pytest.approx(fit.params["week:sex[T.M]"], rel=1e-4)
    assert "no row in" in caplog.text and "01 (ses-2)" in caplog.text
    assert "1 people have other sessions than the rest. If those" in caplog.text
    means = np.vstack([edges[0, 0], edges[1:].mean(axis=1)])
    found = run(participants=visits, formula="sex", test="sex", contrast="F - M", between=True)
    assert_allclose(found.t, stats.ttest_ind(means[~is_male], means[is_male]).statistic, atol=1e-4)
    assert "1 people have other sessions than the rest, so" in caplog.text
    older = visits.assign(age=visits.age + visits.week / 52).rename(
        columns={"session_id": "session"}
    )
    found = run(participants=older, formula="age", test="age", between=True)
    assert_allclose(
        found.r,
        stats.pearsonr(means, older.groupby("participant_id")[["age"]].mean()).statistic,
        atol=1e-5,
    )
    assert "d" in run(
        participants=older.assign(session=older.week // 8), formula="session", test="session"
    )
    with pytest.raises(gpufc.InputError, match="both have the ID"):
        run(participants=pd.concat([visits, visits[:1]]), formula="week", test="week")


def test_corrections_do_not_depend_on_the_workers(on_demo, copy_of_demo):
    run, *_ = on_demo
    model = {"formula": "age + sex + mean_fd", "test": "age", "permutations": 300}
    first, second, third = (
        run(**model, workers=n, seed=seed) for n, seed in ((1, 1), (2, 1), (1, 2))
    )
    assert first.equals(second) and not first.p_fwe.equals(third.p_fwe)
    found = first[first.p_fwe < 0.05]
    assert len(found) > 20 and (found.node_a + found.node_b).str.contains("Control|Default").all()
    nbs, folder = run(**model, correction="nbs", threshold=3), copy_of_demo / "group/glm-age"
    assert ((nbs.component > 0) == (nbs.t.abs() > 3)).all() and (
        nbs.p_fwe[nbs.component == 0] == 1
    ).all()
    largest = read_tsv(folder / "components.tsv").iloc[0]
    assert largest.edges == (nbs.component == 1).sum() and largest.p_fwe == pytest.approx(1 / 301)
    page = (copy_of_demo / "report.html").read_text()
    methods = page[page.index("<h2>Methods") :]
    for text in (
        "300 permutations",
        "Zalesky et al. 2010</td>",
        "QC-FC was",
        "leave-one-person-out",
    ):
        assert text in methods
    assert (
        "p_fwe" not in run(formula="age", test="age") and not (folder / "components.tsv").exists()
    )
    assert sorted(path.name for path in folder.glob(".*")) == []
    figure = one(copy_of_demo, "glm-age-*_edges.png")
    run(formula="age", test="age", participants=on_demo[2].assign(age=np.arange(32) % 3))
    assert not figure.exists()


def test_harmonising_keeps_the_site_in_the_model(on_demo):
    run, edges, people = on_demo
    people = people.assign(site=np.where(people.age > people.age.median(), "old", ["a", "b"] * 16))
    found = run(
        participants=people, formula="age + sex", test="age", harmonise="site", permutations=9
    )
    values = gpufc.combat(edges.mean(axis=1), people.site, covariates=people.sex == "M")
    for k in (0, 500, 779):
        fit = smf.ols("z ~ age + sex + site", people.assign(z=values[:, k])).fit()
        assert found.t[k] == pytest.approx(fit.tvalues.age, abs=1e-4)


def test_summaries_distances_and_costs(on_demo, copy_of_demo, caplog):
    run, edges, people = on_demo
    age, results = {"formula": "age", "test": "age"}, gpufc.open_results(copy_of_demo)
    edges, first, second = edges.mean(axis=1), *np.triu_indices(40, 1)
    found = run(**age, summary="networks").set_index("network").r
    within = (first >= 32) & (second >= 32)
    for name, chosen in (
        ("all", first >= 0),
        ("Default & Default", within),
        ("Default & Visual", (first < 8) & (second >= 32)),
    ):
        assert found[name] == pytest.approx(
            np.corrcoef(edges[:, chosen].mean(axis=1), people.age)[0, 1], abs=1e-5
        )
    mm = pdist(results.array("sub-01_ses-1", "centroids_mm", variant="36p"))
    near, far = run(**age, max_distance=60.5), run(**age, min_distance=60.5, summary="mean")
    assert_allclose(near.distance_mm, mm[mm <= 60.5], rtol=1e-5)
    assert_allclose(
        near.r, stats.pearsonr(edges[:, mm <= 60.5], people[["age"]]).statistic, atol=1e-5
    )
    assert_allclose(
        far.r, np.corrcoef(edges[:, mm > 60.5].mean(axis=1), people.age)[0, 1], atol=1e-5
    )
    assert len(read_tsv(copy_of_demo / "group/glm-age/summary.tsv")) == 4  # each beside the others
    gpufc.graph(copy_of_demo, variant="36p", cost=[0.05, 0.1], tables=False)
    results = gpufc.open_results(copy_of_demo)
    stored = np.array([results.array(name, "by_cost") for name in results.names(variant="36p")])
    values = stored.reshape(32, 2, 4, 2, 40).mean(axis=1)
    found = run(**age, measure="clustering", by_cost=True, summary="mean")
    assert found.cost.tolist() == [0.05, 0.1]
    assert_allclose(
        found.r, stats.pearsonr(values[:, 2].mean(axis=2), people[["age"]]).statistic, atol=1e-4
    )
    assert "skewed" not in caplog.text
    assert len(run(**age, measure="betweenness", by_cost=True)) == 80 and "is skewed" in caplog.text


def test_quality_components_take_the_tables_motion(abide, caplog):
    out, table, _, people = abide
    model = {"formula": "AGE_AT_SCAN + qc1", "test": "qc1", "summary": "mean", "device": "cpu"}
    gpufc.glm(out, participants=table, **model)
    assert "qc1 has no motion in it" in caplog.text
    assert "values that they have" in caplog.text and "NYU0051062 (199)" in caplog.text
    caplog.clear()
    renamed = people.reset_index()[["FILE_ID", "AGE_AT_SCAN", "func_mean_fd"]].rename(
        columns={"func_mean_fd": "mean_fd"}
    )
    for options in (
        {"participants": renamed},
        {"participants": table, "fd_column": "func_mean_fd"},
    ):
        gpufc.glm(out, **model, **options)
        assert (
            read_tsv(out / "group/glm-qc1/loadings.tsv").set_index("quality").qc1["mean_fd"] > 0.1
        )
    assert "no motion" not in caplog.text


def test_other_tools_maps_with_tfce(tmp_path):
    rng, blob = np.random.default_rng(0), np.zeros((9, 8, 7), bool)
    blob[2:6, 2:6, 2:5] = True
    maps = rng.normal(size=(20, *blob.shape)) + 0.9 * blob
    maps[:, 0], maps[:3, 1] = 0, np.nan  # outside the template's mask, and outside three people's
    table = pd.DataFrame({"subject": range(20), "lag": [f"maps/{k}.nii.gz" for k in range(20)]})
    table.to_csv(tmp_path / "people.csv", index=False)
    for values, name in zip(maps, table.lag, strict=True):
        save(values.astype(np.float32), tmp_path / name)
    options = {
        "participants": tmp_path / "people.csv",
        "maps": "lag",
        "formula": "1",
        "test": "intercept",
    }
    found = {}
    for correction in ("max", "tfce"):
        [row] = gpufc.glm(
            tmp_path / "out", permutations=199, correction=correction, device="cpu", **options
        ).itertuples()
        found[correction] = row.p_fwe_under_05
    t, *_, p_fwe, _, _, tfce = np.moveaxis(nib.load(row.file).get_fdata(), 3, 0)
    assert_allclose(
        t[1:], stats.ttest_1samp(maps[:, 1:], 0, nan_policy="omit").statistic, atol=1e-4
    )
    assert np.isnan(t[0]).all() and (np.sign(tfce) == np.sign(t))[1:].all()
    assert (p_fwe[blob] < 0.05).sum() > 1.5 * found["max"] and (p_fwe[~blob] < 0.05).sum() < 8
    assert len(read_tsv(tmp_path / "out/group/glm-intercept/summary.tsv")) == 1
    save(maps[0, 1:], tmp_path / table.lag[5])
    with pytest.raises(gpufc.InputError, match=r"5\.nii\.gz is not on the grid"):
        gpufc.glm(tmp_path / "out", **options)


def test_options_that_do_not_fit(on_demo):
    for options, message in (
        ({"correction": "nbs"}, "need permutations"),
        ({"correction": "tfce", "permutations": 9}, "is for maps, and these are edges"),
        ({"threshold": 3, "permutations": 9}, "that of NBS"),
        ({"blocks": "age", "permutations": 9}, "the same throughout each block"),
        ({"formula": "0 + age", "permutations": 9}, "need an intercept"),
        ({"formula": "1", "test": "1", "blocks": "sex", "permutations": 9}, "2 are too few"),
        (
            {"formula": "session", "test": "session", "blocks": "session", "permutations": 9},
            "two blocks",
        ),
        ({"by_cost": True}, "for graph measures"),
        ({"min_distance": 900}, "mm long"),
        ({"permutations": -1}, "whole number"),
    ):
        with pytest.raises(gpufc.InputError, match=message):
            on_demo[0](**{"formula": "age", "test": "age"} | options)


def test_tfce_on_a_surface_follows_the_mesh(tmp_path):
    from mne import spatial_tris_adjacency
    from mne.stats import permutation_cluster_1samp_test

    points, triangles = surfaces.sphere(60)
    maps = np.random.default_rng(0).normal(size=(12, 120)) + np.r_[points[:, 2] / 20, np.zeros(60)]
    files = [
        surfaces.save_dtseries(tmp_path / f"{k}.dtseries.nii", x[None]) for k, x in enumerate(maps)
    ]
    options = {"participants": pd.DataFrame({"subject": range(12), "map": files}), "maps": "map"}
    options |= {"formula": "1", "test": "1", "permutations": 20, "correction": "tfce"}
    with pytest.raises(gpufc.InputError, match="TFCE needs the midthickness surface"):
        gpufc.glm(tmp_path / "out", **options)
    for side in ("left", "right"):
        options[f"{side}_surface"] = surfaces.save_sphere(
            tmp_path / f"{side}.surf.gii", 60, side[0].upper()
        )
    t, *_, tfce = nib.load(gpufc.glm(tmp_path / "out", **options).file[0]).get_fdata()[:, :60]
    steps, step = {"start": 0.0025, "step": 0.005, "h_power": 2, "e_power": 1}, 0.005
    adjacency = spatial_tris_adjacency(triangles, verbose="error")
    theirs, *_ = permutation_cluster_1samp_test(
        np.array([t, t]), steps, 1, stat_fun=lambda x: x[0], adjacency=adjacency, verbose="error"
    )
    assert (np.abs(np.abs(tfce) - np.abs(theirs)) <= 60 * t**2 * step / 2).all()  # half a step
