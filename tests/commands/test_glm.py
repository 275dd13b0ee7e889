import nibabel as nib
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats

import gpufc
from tests.studies import Study, cli, read_tsv

FORMULA = "C(DX_GROUP) + AGE_AT_SCAN + C(SEX) + func_mean_fd"


def test_abide_as_in_statsmodels(abide, device):
    out, table, edges, people = abide
    [summary] = gpufc.glm(
        out, participants=table, formula=FORMULA, test="dx_group", device=device
    ).itertuples()
    ours, defined = read_tsv(summary.file), np.isfinite(edges).all(axis=0)
    assert summary.tested == defined.sum() == 19_701 and ours.t[~defined].isna().all()
    for edge in np.flatnonzero(defined)[::1000]:
        fit, term = (
            smf.ols(f"z ~ {FORMULA}", people.assign(z=edges[:, edge])).fit(),
            "C(DX_GROUP)[T.2]",
        )
        t = fit.tvalues[term]
        expected = t, fit.pvalues[term], fit.params[term], t / np.hypot(t, fit.df_resid**0.5)
        assert_allclose(ours.loc[edge, ["t", "p", "beta", "r"]].astype(float), expected, atol=1e-5)
    assert_allclose(
        ours.q[defined], sm.stats.multipletests(ours.p[defined], method="fdr_bh")[1], rtol=1e-5
    )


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
