import numpy as np
import pandas as pd
import pytest
from neuroCombat import neuroCombat
from numpy.testing import assert_allclose, assert_array_equal

import gpufc


def sites(seed=0, people=60, values=300):
    rng = np.random.default_rng(seed)
    site, age = rng.choice(3, people, p=[0.2, 0.3, 0.5]), rng.uniform(10, 60, people)
    shifts, scales = rng.normal(0, 1, (3, values)), rng.uniform(0.5, 2, (3, values))
    x = 100 + shifts[site] + scales[site] * rng.normal(size=(people, values))
    return x + np.outer(age + 5 * site, rng.normal(0, 0.1, values)), site, age + 5 * site


def theirs(x, site, **covariates):
    table = pd.DataFrame({"site": site, **covariates})
    return neuroCombat(x.T, table, "site", continuous_cols=[*covariates])["data"].T


def test_against_neurocombat():
    x, site, age = sites()
    assert_allclose(gpufc.combat(x, site), theirs(x, site), atol=1e-4)
    assert_allclose(gpufc.combat(x, site, covariates=age), theirs(x, site, age=age), atol=1e-4)


def test_the_six_sites_of_abide_against_neurocombat(six_sites):
    edges, people = six_sites
    x = edges[:, np.isfinite(edges).all(axis=0)][:, ::5]
    ours = gpufc.combat(
        x.astype(np.float32), people.SITE_ID, covariates=people[["AGE_AT_SCAN", "SEX"]]
    )
    expected = theirs(
        x, people.SITE_ID.to_numpy(), age=people.AGE_AT_SCAN.to_numpy(), sex=people.SEX.to_numpy()
    )
    assert ours.dtype == np.float32
    assert_allclose(ours, expected, atol=1e-4)


def test_gaps_and_constants_stay_and_hardly_move_the_rest():
    x, site, age = sites(people=150)
    whole = gpufc.combat(x, site, covariates=age)
    x[0, :100], x[site == 1, 100], x[:, 101], x[:, 102] = np.nan, np.nan, np.nan, 0.1
    ours = gpufc.combat(x, site, covariates=age)
    assert_array_equal(np.isnan(ours), np.isnan(x))
    assert_allclose(ours[:, 102], 0.1)
    assert_allclose(ours[:, 103:], whole[:, 103:], atol=0.02)
    assert_allclose(
        ours[1:, :100], gpufc.combat(x[1:], site[1:], covariates=age[1:])[:, :100], atol=0.02
    )
    residuals = ours[:, 100] - np.polyval(np.polyfit(age[site != 1], ours[site != 1, 100], 1), age)
    assert abs(residuals[site == 0].mean() - residuals[site == 2].mean()) < 0.1


def test_mistakes():
    x, site, _ = sites()
    for given, covariates, message in (
        (np.r_[7, site[1:]], None, "7 has one"),
        (site * 0, None, "two sites"),
        (np.r_[np.nan, site[1:]], None, "missing"),
        (site[1:], None, "one for each person"),
        (site, site == 1, "confounded"),
    ):
        with pytest.raises(gpufc.InputError, match=message):
            gpufc.combat(x, given, covariates=covariates)
