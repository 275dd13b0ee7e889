import numpy as np
import pytest
from sklearn.covariance import ledoit_wolf

import gpufc
from tests import oracles


def simulate(mean=0.0, frames=60, series=200):
    rng = np.random.default_rng(1)
    x = rng.standard_normal((frames, 3)) @ rng.normal(0.5, 1, (3, series))
    return (mean + x + rng.standard_normal(x.shape)).astype(np.float32), rng.choice(
        [0, 3, 9, 2001], series
    )


@pytest.mark.parametrize("mean", [0, 10_000])
@pytest.mark.parametrize("side_by_side", [False, True])
def test_means_and_eigenvariates(device, mean, side_by_side):
    x, labels = simulate(mean)
    x = x.astype(np.float64)
    labels = np.sort(labels) if side_by_side else labels
    for aggregate, reduce in (("mean", lambda a: a.mean(axis=1)), ("eigen", oracles.eigenvariate)):
        expected = np.column_stack([reduce(x[:, labels == label]) for label in (3, 9, 2001)])
        actual = gpufc.parcellate(x, labels - 1e-4, aggregate=aggregate, device=device)
        oracles.assert_within_sd(actual, expected, 1e-5)


@pytest.mark.parametrize("aggregate", ["mean", "eigen"])
def test_unusable_series_are_left_out(device, aggregate):
    x = simulate()[0][:, :7]
    x[:, 0], x[5, 1], x[:, 4], x[9, 5] = 7, np.nan, 0, np.inf
    result = gpufc.parcellate(x, [1, 1, 1, 1, 2, 2, 2], aggregate=aggregate, device=device)
    half = x[:, 2:4].mean(axis=1) if aggregate == "mean" else oracles.eigenvariate(x[:, 2:4])
    oracles.assert_within_sd(result[:, 0], half, 1e-5)
    assert np.isnan(result[:, 1]).all()


def test_the_four_kinds(device):
    x = simulate(10_000, series=80)[0]
    z = (x - x.mean(axis=0, dtype=float)) / x.std(axis=0, dtype=float)
    precision = np.linalg.inv(ledoit_wolf(z)[0])
    scale = np.sqrt(np.diag(precision))
    expected = {
        "fisherz": oracles.fisherz(x),
        "correlation": np.corrcoef(z.T),
        "covariance": np.cov(x.T.astype(float)),
        "partial": 2 * np.eye(80) - precision / np.outer(scale, scale),
    }
    with_gap = np.insert(x, 3, np.nan, axis=1)
    for kind, matrix in expected.items():
        actual = gpufc.connectome(with_gap, kind=kind, device=device)
        np.testing.assert_array_equal(actual, actual.T)
        assert np.isnan(actual[3]).all()
        np.testing.assert_allclose(np.delete(np.delete(actual, 3, 0), 3, 1), matrix, 1e-6, 1e-6)


def test_fisher_z_is_finite_at_one_and_undefined_for_a_constant(device):
    x = simulate()[0][:, :1]
    z = gpufc.connectome(np.hstack([x, x, -x, np.full_like(x, 0.1)]), device=device)
    assert 7 < z[0, 1] == -z[0, 2] < np.inf
    assert np.isnan(z[3]).all()


def test_mistakes_are_named():
    x, labels = simulate()
    with pytest.raises(gpufc.InputError, match="each of the 200 series"):
        gpufc.parcellate(x, labels[1:])
    with pytest.raises(gpufc.InputError, match="Did you mean 'fisherz'"):
        gpufc.connectome(x, kind="fisher")
    with pytest.raises(gpufc.InputError, match="frames x series"):
        gpufc.connectome(x[:, 0])
