"""Sandwich errors, the wild bootstrap and mixed models, on arrays."""

import os
import shutil

import numpy as np
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import gpufc
from benchmarks import in_r
from benchmarks.inference import fitted
from gpufc.cohort.permutations import sign_flips


@pytest.fixture
def r():
    if not shutil.which("Rscript"):
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)("R is not installed")
    return in_r


def families(seed=0, count=30, values=8, gaps=0.1):
    """Families of 1 to 4 people, who come 1 to 3 times; and one that has more rows than columns."""
    rng = np.random.default_rng(seed)
    family_of = np.repeat(np.arange(count), np.r_[7, rng.integers(1, 5, count - 1)])
    person = np.repeat(np.arange(len(family_of)), rng.integers(1, 4, len(family_of)))
    family = family_of[person]
    columns = {
        "person": person,
        "family": family,
        "site": family % 10,
        "income": rng.normal(size=count)[family],
        "group": np.array([*"abc"], object)[person % 3],
        "year": 1.0 * (np.arange(len(person)) - np.searchsorted(person, person)),
    }
    y = 3 + rng.normal(size=(len(person), values)) + 0.2 * columns["year"][:, None]
    for name in ("person", "family", "site"):
        y += rng.normal(size=(len(family_of), values))[columns[name]] * rng.random(values) * 1.5
    y[:, 2:][rng.random((len(y), values - 2)) < gaps] = np.nan
    return y, columns


def as_f(found):
    return found.test.statistic ** (2 if found.test.df[0] == 1 else 1)


@pytest.mark.parametrize(
    ("test", "pattern"), [("income", "income"), ("group:year", ":year"), ("year", "^year")]
)
def test_sandwich_errors_are_clubsandwichs(r, device, test, pattern):
    y, columns = families()
    if test == "group:year":
        y[columns["group"] == "c", 3] = np.nan  # so that only one of the two is tested
    found = fitted(y, columns, "income + group * year", test, family="family", device=device)
    theirs = r.sandwich(y, columns, "income + group * year", pattern, "family")
    assert_allclose([as_f(found), found.test.df_error], [theirs.f, theirs.df], rtol=1e-4)
    assert_allclose(found.test.p, theirs.p, rtol=1e-4)
    if found.test.df[0] == 1:
        reach = stats.t.ppf(0.975, theirs.df) * theirs.error
        assert_allclose(found.columns["beta_high"], theirs.beta + reach, atol=1e-5)


@given(st.integers(0, 999), st.integers(3, 15))
def test_they_are_welchs_and_the_paired_t(seed, few):
    rng = np.random.default_rng(seed)
    y, is_case = rng.normal(size=(40, 3)), np.arange(40) < few
    y[is_case] *= 3
    found = fitted(y, {"case": 1.0 * is_case}, "case", "case", robust=True).test
    expected = stats.ttest_ind(y[is_case], y[~is_case], equal_var=False).statistic
    assert_allclose(found.statistic, expected, atol=1e-5)
    found = fitted(y, {"person": np.arange(40) // 2}, "session", "session").test
    assert_allclose(found.p, stats.ttest_rel(y[1::2], y[::2]).pvalue, atol=1e-5)


def test_independent_people_have_hc2_errors():
    rng = np.random.default_rng(0)
    x, y = rng.exponential(size=(50, 2)), rng.normal(size=(50, 1))
    found = fitted(y, {"a": x[:, 0], "b": x[:, 1]}, "a + b", "b", robust=True).test
    expected = sm.OLS(y, sm.add_constant(x)).fit(cov_type="HC2")
    assert_allclose(found.standard_error, expected.bse[2], rtol=1e-5)


@pytest.mark.parametrize("test", ["income", "group"])
def test_the_bootstrap_is_that_of_refitting_flipped_residuals(device, test):
    y, columns = families(count=14, values=5)
    options = {"formula": "income + group + year", "test": test, "family": "family"}
    found = fitted(y, columns, permutations=39, device=device, **options)
    groups = columns["group"][:, None] == ["b", "c"]
    nuisance = np.column_stack(
        [y[:, 0] * 0 + 1, columns["year"], groups if test == "income" else columns["income"]]
    )
    residuals = y.copy()
    for column, has in zip(residuals.T, np.isfinite(y.T), strict=True):
        column -= nuisance @ np.linalg.lstsq(nuisance[has], column[has])[0]
    flipped = [residuals * sign_flips(columns["family"], 0, k)[:, None] for k in range(39)]
    null = fitted(np.hstack(flipped), columns, **options).test.p.reshape(39, -1)
    assert_allclose(found.columns["p_perm"], (1 + (null <= found.test.p).sum(axis=0)) / 40)
    expected = (1 + (null.min(axis=1)[:, None] <= found.test.p).sum(axis=0)) / 40
    assert_allclose(found.columns["p_fwe"], expected, atol=1.01 / 40)  # as Bartlett's link is rough


def test_one_cluster_cannot_give_an_error():
    y, alone = np.random.default_rng(0).normal(size=(20, 2)), 1.0 * (np.arange(20) < 2)
    y[0, 1] = np.nan
    found = fitted(y, {"x": alone}, "x", "x", robust=True, permutations=30)
    for name in ("t", "p", "p_fwe", "p_perm"):
        assert np.isnan(found.columns[name]).tolist() == [False, True]
    with pytest.raises(gpufc.InputError, match="one person or family alone"):
        fitted(y, {"x": alone, "family": np.arange(20) // 2}, "x", "x", family="family")


@pytest.mark.parametrize(
    ("random", "test"),
    [
        ("(1|family)", "income"),
        ("(1|person) + (1|family)", "year"),
        ("(1|site) + (1|family) + (1|person)", "group"),
    ],
)
def test_mixed_models_are_lme4s(r, random, test):
    y, columns = families(values=12)
    found = fitted(y, columns, formula := f"income + group + year + {random}", test)
    theirs = r.mixed(y, columns, formula, test)
    assert_allclose(as_f(found) ** 0.5, theirs.f**0.5, atol=0.02)
    assert_allclose(found.test.beta[0], theirs.beta, atol=0.02 * theirs.error.min())
    for level in theirs.columns[4:]:
        assert_allclose(found.columns[f"share_{level.lower()}"], theirs[level], atol=0.005)
    if test != "group":
        assert_allclose(found.test.standard_error, theirs.error, rtol=0.005)


def test_a_balanced_mixed_model_is_the_t_test_of_means_or_of_changes():
    rng, person = np.random.default_rng(0), np.arange(48) // 2
    y = rng.normal(size=(48, 20)) + 2 * rng.normal(size=(24, 20))[person]
    columns, means = (
        {"person": person, "case": 1.0 * (person < 9)},
        y.reshape(24, 2, -1).mean(axis=1),
    )
    found = fitted(y, columns, "case + (1|participant_id)", "case").test
    assert_allclose(found.p, stats.ttest_ind(means[:9], means[9:]).pvalue, rtol=1e-3)
    found = fitted(y, columns, "session + (1|participant_id)", "session").test
    assert_allclose(found.p, stats.ttest_rel(y[1::2], y[::2]).pvalue, rtol=1e-3)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("year + (1|family) + (1|group)", {}, "are crossed"),
        ("year + (1|person) + (1|family:person)", {}, "the same groups"),
        ("year + (1|person:year)", {}, "no variance of its own"),
        ("year + C(site) + (1|site)", {}, "cannot be told"),
        ("year + (1|site)", {"harmonise": "site"}, "cannot be told"),
        ("year + (1|family)", {"robust": True}, "only one of the two"),
        ("year", {"family": "year"}, "two families"),
    ],
)
def test_groups_that_do_not_fit(formula, options, message):
    with pytest.raises(gpufc.InputError, match=message):
        fitted(*families(), formula, "year", **options)


def test_unequal_variance_is_noticed_where_it_goes_with_the_term():
    rng, is_case = np.random.default_rng(0), np.arange(120) < 25
    y, columns = rng.normal(size=(120, 300)), {"case": 1.0 * is_case, "x": rng.normal(size=120)}
    assert fitted(y + 2 * is_case[:, None], columns, "case", "case").misjudged is None
    assert fitted(y[:, :1], columns, "case + x", "case").misjudged is None
    y[is_case] *= 1.5
    expected = (2.25 / 25 + 1 / 95) / ((24 * 2.25 + 94) / 118 * (1 / 25 + 1 / 95))
    assert fitted(y, columns, "case", "case").misjudged == pytest.approx(expected, rel=0.03)
