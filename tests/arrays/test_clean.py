import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import gpufc
from gpufc.backend import get_backend
from tests import oracles

pytestmark = pytest.mark.filterwarnings("ignore:No degrees of freedom")

FRAMES = 160
BAND = {"high_pass": 0.01, "low_pass": 0.08}
CENSORED = {
    "nothing": [],
    "first": [0, 1, 2],
    "last": [158, 159],
    "both ends": [0, 1, 159],
    "mirrored": [20, 139],
    "stretches": [*range(30, 36), 70, 72, 100],
}


def simulate(seed=0, frames=FRAMES, series=70, regressors=9):
    rng = np.random.default_rng(seed)
    confounds = rng.standard_normal((frames, regressors)).cumsum(axis=0)
    x = 10_000 + 30 * rng.standard_normal((frames, series))
    x += 10 * confounds @ rng.standard_normal((regressors, series))
    return x.astype(np.float32), confounds


def keeping(censored):
    return ~np.isin(np.arange(FRAMES), censored)


@pytest.mark.parametrize("order", ["orthogonal", "sequential", "joint"])
@pytest.mark.parametrize("pattern", CENSORED)
def test_each_order_equals_scipy_under_censoring(device, order, pattern):
    x, confounds = simulate()
    options = dict(
        tr=2.0, confounds=confounds, keep=keeping(CENSORED[pattern]), order=order, **BAND
    )
    expected = oracles.clean(x, **options)
    x[CENSORED[pattern]] = np.nan
    oracles.assert_within_sd(gpufc.clean(x, device=device, **options), expected)


@pytest.mark.parametrize("padding", ["constant", "odd"])
@pytest.mark.parametrize(
    "settings",
    [
        {"high_pass": 0.009, "low_pass": 0.08, "filter_order": 5},
        {"high_pass": 0.009, "detrend": 2},
        {"low_pass": 0.1, "filter_order": 3, "detrend": 0},
        {"detrend": 3},
    ],
)
def test_filters_equal_scipy(device, padding, settings):
    x, confounds = simulate(frames=400)
    options = dict(tr=0.72, confounds=confounds, padding=padding, **settings)
    oracles.assert_within_sd(gpufc.clean(x, device=device, **options), oracles.clean(x, **options))


def test_matches_nilearn_up_to_the_mean(device):
    from nilearn import signal

    x, confounds = simulate(frames=300, regressors=36)
    theirs = signal.clean(
        x.astype(float), confounds=confounds, t_r=2.0, standardize=None, detrend=True, **BAND
    )
    ours = gpufc.clean(
        x, tr=2.0, confounds=confounds, filter_order=5, padding="odd", device=device, **BAND
    )
    oracles.assert_within_sd(ours, theirs - theirs.mean(axis=0))


@given(
    censored=st.sets(st.integers(0, FRAMES - 1), max_size=30),
    order=st.sampled_from(["orthogonal", "sequential", "joint"]),
    garbage=st.sampled_from([np.nan, np.inf, 1e30, 0]),
)
def test_censored_values_cannot_change_a_result(censored, order, garbage):
    x, confounds = simulate(series=5)
    options = dict(tr=2.0, keep=keeping(list(censored)), order=order, **BAND)
    expected = gpufc.clean(x, confounds=confounds, **options)
    x[list(censored)] = confounds[list(censored)] = garbage
    np.testing.assert_array_equal(gpufc.clean(x, confounds=confounds, **options), expected)


def test_keep_may_be_flags_or_any_indices():
    x, _ = simulate()
    flags = keeping([0, 9, 159])
    expected = gpufc.clean(x, tr=2, keep=flags, **BAND)
    index = np.flatnonzero(flags)
    for keep in (index, index.astype(np.uint8), index.astype(np.uint64), index - FRAMES, [*index]):
        np.testing.assert_array_equal(gpufc.clean(x, tr=2, keep=keep, **BAND), expected)


def test_constant_and_collinear_regressors_change_nothing():
    x, confounds = simulate()
    extra = np.column_stack([np.full(FRAMES, 0.1), np.arange(FRAMES), confounds[:, :2].sum(axis=1)])
    oracles.assert_within_sd(
        gpufc.clean(x, tr=2, confounds=np.hstack([confounds, extra]), **BAND),
        oracles.clean(x, 2, confounds, **BAND),
    )


def test_float64_keeps_small_signals_on_a_large_mean(device):
    x = 1e7 + np.random.default_rng(0).standard_normal((FRAMES, 3))
    oracles.assert_within_sd(
        gpufc.clean(x, tr=2, device=device, **BAND), oracles.clean(x, 2, **BAND)
    )


def test_inputs_are_unchanged_in_any_layout():
    x, confounds = simulate()
    confounds[0, 0] = 0
    expected = gpufc.clean(x, tr=2, confounds=confounds, **BAND)
    confounds[0, 0] = np.nan
    for form in (np.asfortranarray(x), x.astype(">f4"), np.repeat(x, 2, axis=1)[:, ::2], x.copy()):
        form.flags.writeable = False
        table = pd.DataFrame(confounds)
        np.testing.assert_array_equal(gpufc.clean(form, tr=2, confounds=table, **BAND), expected)
        assert np.isnan(table.iloc[0, 0])


def test_cupy_in_gives_cupy_out(device):
    x, _ = simulate()
    on_device = get_backend(device).upload(x)
    for where in (None, "cpu", device):
        result = gpufc.clean(on_device, tr=2, device=where)
        assert type(result) is type(on_device)
        oracles.assert_within_sd(get_backend(device).download(result), oracles.clean(x, 2))


def test_a_cutoff_at_nyquist_is_dropped_with_a_warning():
    x, _ = simulate()
    with pytest.warns(UserWarning, match="low_pass = 0.25 Hz is at or above the Nyquist"):
        result = gpufc.clean(x, tr=2, high_pass=0.01, low_pass=0.25)
    oracles.assert_within_sd(result, oracles.clean(x, 2, high_pass=0.01))


def test_warns_when_no_degrees_of_freedom_are_left():
    x, confounds = simulate(regressors=60)
    with pytest.warns(UserWarning, match="No degrees of freedom"):
        gpufc.clean(x, tr=2, confounds=confounds, **BAND)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"high_pass": 0.08, "low_pass": 0.01}, "swap them"),
        ({"tr": None, "low_pass": 0.1}, "repetition time"),
        ({"tr": 0}, "positive"),
        ({"confounds": np.ones((3, 2))}, r"\(3, 2\), but x has 160"),
        ({"confounds": np.full((FRAMES, 2), np.nan)}, "column 0 is nan in row 1"),
        ({"confounds": np.eye(FRAMES)}, "160 of 160 frames .* rank"),
        ({"keep": []}, "0 of 160"),
        ({"keep": [0, 1, 1, 0]}, "astype"),
        ({"keep": [160]}, "160 frames"),
        ({"keep": [True, False]}, "160 booleans"),
        ({"order": "joined"}, "Did you mean 'joint'"),
        ({"device": "gpu"}, "device"),
        ({"filter_order": 0}, "filter_order"),
    ],
)
def test_mistakes_are_named(options, message):
    with pytest.raises(gpufc.InputError, match=message):
        gpufc.clean(simulate()[0], **{"tr": 2, **options})


@given(
    order=st.integers(1, 10),
    band=st.sampled_from([(0.004, None), (None, 0.2), (0.009, 0.08), (0.001, 0.24), (0.1, 0.11)]),
    padding=st.sampled_from(["constant", "odd"]),
    frames=st.integers(70, 73),
)
@settings(max_examples=100)
def test_every_butterworth_design_equals_scipy(order, band, padding, frames):
    x = np.random.default_rng(order).normal(100, 1, (frames, 3))
    options = {"high_pass": band[0], "low_pass": band[1], "filter_order": order, "padding": padding}
    with warnings.catch_warnings(action="ignore"):  # of too few degrees of freedom
        actual = gpufc.clean(x, tr=2.0, **options)
    oracles.assert_within_sd(actual, oracles.clean(x, 2.0, **options), 1e-5)
