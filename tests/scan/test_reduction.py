"""Means from one pass equal plain float64 means over the usable voxels."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy.sparse import csr_array

from gpufc.backend import get_backend
from gpufc.scan.data.reduction import Reducer


def reduced(values, weights, by_series, step, **options):
    reducer = Reducer(get_backend("cpu", 1), values.shape, {"a": csr_array(weights)}, **options)
    rows = values.T if by_series else values
    for top in range(0, len(rows), step):
        (reducer.add_series if by_series else reducer.add_frames)(rows[top : top + step].copy())
    return reducer


@given(st.integers(0, 2**16), st.booleans(), st.integers(1, 40), st.booleans())
def test_any_flaws_blocks_and_kept_frames(seed, by_series, step, overlapping):
    rng = np.random.default_rng(seed)
    values = rng.normal(1000, 10, (30, 50)).astype("f4")
    values[:, rng.choice(50, 4)] = 0, 77, np.nan, 1e20
    values[rng.choice(30, 2), rng.choice(50, 2)] = np.nan, -np.inf
    values[3:, rng.choice(50)] = 5
    weights = np.eye(4)[np.sort(rng.choice(4, 50))].T
    if overlapping:
        weights = rng.random((4, 50)) * (rng.random((4, 50)) < 0.5)
    keep = np.ones(30, bool)
    keep[: rng.integers(5)] = keep[rng.choice(30, 2)] = False
    usable = np.isfinite(values[keep]).all(axis=0) & (values[keep] != values[keep][0]).any(axis=0)
    doubtful = reduced(values, weights, by_series, step).worth_setting_aside()
    for options in ({"set_aside": doubtful}, {"usable": usable}):
        reducer = reduced(values, weights, by_series, step, **options)
        means = reducer.means("a", True)
        assert means.covers(keep)
        found, weight = means.over_usable(keep)
        x = values[:, usable].astype("f8")
        np.testing.assert_allclose(weight, weights[:, usable].sum(axis=1))
        np.testing.assert_allclose(found[keep] * weight, x[keep] @ weights[:, usable].T, 1e-8)
        both = np.flatnonzero(keep[1:] & keep[:-1]) + 1
        expected = np.square(x[both] - x[both - 1]).mean(axis=1)
        np.testing.assert_allclose(reducer.brain().mean_square_change(keep)[both], expected, 1e-5)
