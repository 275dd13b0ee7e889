"""The solver of the permutations' fits, against scikit-learn's and against a closed form."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.svm import SVR

from gpufc.backend import smo


@pytest.mark.parametrize("seed", range(40))
def test_fits_are_those_of_libsvm(seed):
    rng = np.random.default_rng(seed)
    people, edges = rng.integers(8, 90), rng.choice([1, 5, 40, 500])
    x = rng.standard_normal((people, edges))
    x[1] = x[0]  # with no curvature between them
    y = (3 * x[:, 0] + rng.standard_normal(people)).round(rng.choice([0, 6]))
    kernel = (1 + x @ x.T / edges) ** rng.integers(1, 4)
    c, epsilon = rng.choice([0.01, 1.0, 4.0]), rng.choice([0.0, 0.3, 50.0])
    train = np.flatnonzero(rng.random(people) < 0.8)
    weights, intercept = smo.fit(kernel, train, y, c, epsilon)
    theirs = SVR(kernel="precomputed", C=c, epsilon=epsilon, shrinking=False)
    expected = theirs.fit(kernel[np.ix_(train, train)], y[train]).predict(kernel[:, train])
    assert not np.delete(weights, train).any()
    assert abs(weights).max() <= c and abs(weights.sum()) < 1e-9
    # Each stops within 0.001 of the optimum's conditions, and ties can lead them apart.
    assert_allclose((kernel @ weights + intercept)[train], expected[train], atol=4e-3)


def test_the_flattest_line_within_the_tube():
    x = np.arange(5.0)
    weights, intercept = smo.fit(np.outer(x, x), np.arange(5), 2 * x + 1, 100.0, 0.1)
    assert_allclose([weights @ x, intercept], [1.95, 1.1], atol=1e-3)
