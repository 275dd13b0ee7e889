"""Despiking, ALFF, ReHo and the shrunk kinds, against AFNI, XCP-D, SciPy and nilearn."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from nilearn.connectome import ConnectivityMeasure
from scipy import linalg, stats

import gpufc
from gpufc.backend.definitions import plain_despike
from gpufc.cohort import tangent
from gpufc.scan.denoising.despiking import curve_basis


@pytest.fixture(scope="module")
def xcpd(shared):
    return np.load(shared / "reference/xcpd/xcpd.npz")


@pytest.mark.parametrize("frames", [260, 100, 75, 45])
def test_despiking_as_afni(shared, frames, device):
    reference = np.load(shared / "reference/afni/despike.npz")
    x, want = reference[f"x_{frames}"], reference[f"want_{frames}"]
    assert (np.abs(gpufc.despike(x, device=device) - want) <= 2e-5 * np.abs(x).max(axis=0)).all()
    assert np.abs(x - want).max() > 10


@given(st.integers(15, 70), st.integers(1, 70), st.integers(0, 999))
def test_despiking_of_any_size(frames, series, seed):
    x = (1e4 + 30 * np.random.default_rng(seed).standard_t(3, (frames, series))).astype("f4")
    expected = plain_despike(x.astype("f8"), curve_basis(frames).astype("f8"))
    np.testing.assert_allclose(gpufc.despike(x), expected, atol=0.01)


def test_alff_and_reho_as_xcp_d(xcpd, device):
    x, keep = xcpd["x"], xcpd["keep"]
    band = {"tr": 1.5, "high_pass": 0.01, "low_pass": 0.08, "device": device}
    np.testing.assert_allclose(gpufc.alff(x, **band), xcpd["alff"], 1e-5)
    np.testing.assert_allclose(gpufc.alff(x, keep=keep, **band), xcpd["alff_censored"], 1e-5)
    odd = gpufc.alff(x[:259], keep=keep[:259], **band)
    np.testing.assert_allclose(odd, xcpd["alff_censored_259"], 1e-5)
    np.testing.assert_allclose(gpufc.reho(x, xcpd["adjacency"], device=device), xcpd["reho"], 1e-6)


def test_falff_and_undefined_series(device):
    x = np.random.default_rng(0).normal(1e4, 9, (100, 6))
    x[:, 1], x[3, 2] = 5, np.nan
    amplitudes = np.abs(np.fft.rfft(x[:, 3:], axis=0))
    found = gpufc.falff(x, tr=1, device=device)
    np.testing.assert_allclose(found[3:], amplitudes[1:8].sum(0) / amplitudes[1:].sum(0), 1e-5)
    homogeneity = gpufc.reho(x, np.ones((6, 6)), device=device)
    assert np.isnan([found[1:3], gpufc.alff(x, tr=1, device=device)[1:3], homogeneity[1:3]]).all()
    friedman = stats.friedmanchisquare(*x[:, [0, 3, 4, 5]]).statistic
    assert homogeneity[0] == pytest.approx(friedman / (4 * 99))
    with pytest.raises(gpufc.InputError, match="Widen the band"):
        gpufc.alff(x[:5], tr=1)


@pytest.mark.parametrize(
    ("kind", "theirs"), [("shrunk", "correlation"), ("precision", "precision")]
)
def test_kinds_as_nilearn(kind, theirs, device):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(40, 12)) @ rng.normal(size=(12, 12)) * rng.uniform(1, 9, 12)
    found = gpufc.connectome(np.column_stack([x, np.ones(40)]), kind=kind, device=device)
    [expected] = ConnectivityMeasure(kind=theirs).fit_transform([x])
    np.testing.assert_allclose(found[:12, :12], expected, 1e-5, 1e-8)
    assert np.isnan(found[12]).all()


def test_tangent_space_as_nilearn(data):
    people = list(np.load(data / "abide/abide_NYU_cc200.npz").values())[:12]
    people = [x[:, :30].astype("f8") for x in people]
    measure = ConnectivityMeasure(kind="tangent").fit(people[:9])
    covariances = np.array([tangent.shrunk_covariance([x]) for x in people])
    ours = tangent.Tangents(covariances).edges(np.arange(len(people)) < 9)
    upper = np.triu_indices(30, 1)
    np.testing.assert_allclose(ours, [x[upper] for x in measure.transform(people)], atol=5e-5)


def test_a_folds_tangents_are_the_same_after_any_other_folds(data):
    people = np.load(data / "abide/abide_NYU_cc200.npz").values()
    covariances = np.array([tangent.shrunk_covariance([x[:, :20]]) for x in people])
    space, fold = tangent.Tangents(covariances), np.arange(len(covariances)) % 5
    for train in (fold != 0, fold != 1, fold == 1):
        mean = covariances[train].mean(axis=0)
        for _ in range(60):  # by small, plain steps
            root = linalg.sqrtm(mean)
            values, vectors = np.linalg.eigh(np.linalg.solve(root, covariances) @ linalg.inv(root))
            logarithms = (vectors * np.log(values)[:, None]) @ vectors.swapaxes(1, 2)
            mean = root @ linalg.expm(0.5 * logarithms[train].mean(axis=0)) @ root
        expected = logarithms[:, *np.triu_indices(20, 1)]
        np.testing.assert_allclose(space.edges(train), expected, atol=1e-5)
