"""Each method of the interface, on each device, against plain float64 NumPy and SciPy."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import signal, stats
from scipy.sparse import csr_array

from gpufc.backend import Sparse, interface, libsvm
from gpufc.backend.cpu import CpuBackend
from gpufc.backend.cpu.lagged_products import LaggedProducts
from gpufc.backend.definitions import plain_connectome, plain_denoise, plain_eigenvariates
from gpufc.backend.selftest import random_denoiser, scaled_error, self_test
from gpufc.scan.denoising import filters

FLOATS = [np.float32, np.float64]
KINDS = ["covariance", "correlation", "fisherz"]


@pytest.fixture
def rng():
    return np.random.default_rng(7)


def raw(rng, frames, series, dtype=np.float32):
    return rng.normal(10_000, 30, (frames, series)).astype(dtype)


def assert_close(actual, expected):
    """Within 1e-5 of each series' own standard deviation, with NaN in the same places."""
    assert actual.shape == expected.shape
    assert max(map(scaled_error, actual.T, expected.T), default=0) <= 1e-5


def unchanged_by(backend, x, call):
    on_device = backend.upload(x.copy())
    result = call(on_device)
    assert_array_equal(backend.download(on_device), x)
    return result


def fetch(backend, array, dtype):
    assert array.dtype == dtype and array.flags.c_contiguous
    return backend.download(array)


def weighted_sums(backend, x, weights, dtype=np.float64):
    sparse = Sparse.upload(backend, csr_array(weights))
    sums = unchanged_by(backend, x, lambda x: backend.weighted_sums(x, sparse, dtype))
    return fetch(backend, sums, dtype)


def denoise(backend, x, denoisers):
    results = unchanged_by(backend, x, lambda x: backend.denoise(x, denoisers))
    return [fetch(backend, result, np.float32) for result in results]


def eigenvariates(backend, x, starts):
    starts = np.array(starts, np.int64)
    results = unchanged_by(backend, x, lambda x: backend.eigenvariates(x, starts))
    return [fetch(backend, result, np.float64) for result in results]


def connectome(backend, x, kind):
    [matrix] = unchanged_by(backend, x, lambda x: backend.connectomes([x], kind))
    return fetch(backend, matrix, np.float64)


@pytest.mark.parametrize("dtype", [*FLOATS, np.int32, np.int64, bool])
def test_upload_keeps_values_and_dtype(backend, rng, dtype):
    x = rng.integers(3, size=(6, 5)).astype(dtype)
    for view in (x, x.T, x[::2, ::-1], x[:0]):
        assert_array_equal(fetch(backend, backend.upload(view), dtype), view)
    assert_array_equal(fetch(backend, backend.upload(backend.upload(x).T), dtype), x.T)


@pytest.mark.parametrize("lengths", [(), (4,), (3, 8, 0, 8, 20, 1)])
def test_streamed_blocks_stay_valid(backend, rng, lengths):
    blocks = [raw(rng, 13, length).T for length in lengths]
    for array, block in zip(list(backend.stream(iter(blocks))), blocks, strict=True):
        assert_array_equal(fetch(backend, array, np.float32), block)


def test_free_bytes(backend):
    assert isinstance(backend.free_bytes(), int) and backend.free_bytes() > 0


@pytest.mark.parametrize("dtype", FLOATS)
@pytest.mark.parametrize("count", [0, 1, 70])
def test_gather_writes_only_its_rows(backend, rng, count, dtype):
    x, index = raw(rng, 19, 33, dtype), rng.integers(33, size=count)
    out = backend.upload(np.zeros((22, count), dtype))
    backend.gather(backend.upload(x), backend.upload(index), out[2:21])
    assert_array_equal(backend.download(out), np.pad(x[:, index], ((2, 1), (0, 0))))


@pytest.mark.parametrize("series", [0, 1, 33, 259])
def test_range_widens_over_blocks(backend, rng, series):
    low, high = (backend.upload(np.full(series, end, np.float32)) for end in (np.inf, -np.inf))
    seen = []
    for rows in (np.array([0, 4, 5], np.int32), np.arange(0), np.arange(1, 20)):
        x = raw(rng, 21, series) - 10_000
        backend.widen_range(backend.upload(x), rows, low, high)
        seen.append(x[rows])
    assert_array_equal(backend.download(low), np.vstack(seen).min(axis=0))
    assert_array_equal(backend.download(high), np.vstack(seen).max(axis=0))


def test_range_of_values_that_are_not_finite(backend):
    x = np.ones((4, 4), np.float32)
    x[1, :3], x[2, 3] = (np.nan, np.inf, -np.inf), np.nan
    low, high = (backend.upload(np.full(4, end, np.float32)) for end in (np.inf, -np.inf))
    backend.widen_range(backend.upload(x), np.array([0, 1, 3]), low, high)
    assert_array_equal(backend.download(low), [-np.inf] * 3 + [1])
    assert_array_equal(backend.download(high), [np.inf] * 3 + [1])


@pytest.mark.parametrize(("given", "wanted"), [(a, b) for a in FLOATS for b in FLOATS])
@pytest.mark.parametrize(
    "lengths",
    [[1], [3, 0, 5] * 91, [20] * 130, [0, 700, 1, 333, 65], [2999, 2500], [2900] + [1] * 99],
)
def test_weighted_sums(backend, rng, lengths, given, wanted):
    x, weights = raw(rng, 19, 3000, given), np.zeros((len(lengths), 3000))
    for row, length in zip(weights, lengths, strict=True):
        row[rng.choice(np.arange(1, 3000), length, replace=False)] = rng.random(length)
    expected = x.astype(np.float64) @ weights.T
    x[:, 0] = np.nan  # has no weight, so it is never read
    rounding = 1e-13 if wanted is np.float64 else 2.0**-24
    assert_allclose(weighted_sums(backend, x, weights, wanted), expected, rtol=rounding)


@pytest.mark.parametrize("ascending", [True, False])
def test_weighted_sums_of_a_wide_scan(backend, rng, ascending):
    x, columns = raw(rng, 6, 33_001), rng.integers(33_001, size=(3, 400))
    columns[0, :3], columns[1] = (0, 8250, 33_000), columns[1] // 9
    columns = np.sort(columns) if ascending else columns
    weights = csr_array((rng.random(1200), columns.ravel(), [0, 400, 800, 800, 1200]), (4, 33_001))
    sums = backend.weighted_sums(backend.upload(x), Sparse.upload(backend, weights), np.float64)
    assert_allclose(backend.download(sums), x.astype(np.float64) @ weights.T, rtol=1e-13)


def test_a_nan_reaches_only_its_own_sums(backend, rng):
    x = raw(rng, 9, 120)
    x[8, 50] = np.nan
    sums = weighted_sums(backend, x, np.repeat(np.eye(3), 40, axis=1))
    assert np.argwhere(np.isnan(sums)).tolist() == [[8, 1]]


@pytest.mark.parametrize(("frames", "series", "rows"), [(0, 4, 2), (3, 0, 2), (3, 4, 0)])
def test_empty_weighted_sums(backend, frames, series, rows):
    sums = weighted_sums(backend, np.ones((frames, series)), np.ones((rows, series)))
    assert_array_equal(sums, np.zeros((frames, rows)), strict=True)


DESIGNS = [
    {},
    {"dropped": 70},
    {"gaps": 30},
    {"before": 3},
    {"after": 1},
    {"sections": 1},
    {"sections": 2, "edge": 16, "before": 2, "after": 37, "gaps": 11, "dropped": 5},
    {"sections": 3, "edge": 107, "before": 8, "after": 9},
    {"sections": interface.MAX_SECTIONS, "edge": 64, "gaps": 2},
    {"before": 64, "after": 64},
    {"before": 65, "sections": 5, "after": 2, "gaps": 7},
    {"before": 1, "after": 80, "gaps": 7, "dropped": 1},
]


@pytest.mark.parametrize("design", DESIGNS, ids=str)
def test_each_denoiser_alone(backend, rng, design):
    x, denoiser = raw(rng, 107, 35), random_denoiser(rng, 107, **design)
    x[np.setdiff1d(np.arange(107), denoiser.rows)] = np.nan  # never read
    assert_close(denoise(backend, x, [denoiser])[0], plain_denoise(x, denoiser))


@pytest.mark.parametrize(
    ("series", "dtype"), [(1, np.float32), (33, np.float64), (131, np.float32)]
)
def test_unlike_denoisers_together(backend, rng, series, dtype):
    x = raw(rng, 107, series, dtype)
    denoisers = [random_denoiser(rng, 107, **design) for design in DESIGNS]
    for result, denoiser in zip(denoise(backend, x, denoisers), denoisers, strict=True):
        assert_close(result, plain_denoise(x, denoiser))


@pytest.mark.parametrize(("frames", "after"), [(1, 0), (2, 1), (1200, 1001), (100_000, 3)])
def test_denoising_at_extreme_sizes(backend, rng, frames, after):
    x, denoiser = raw(rng, frames, 2), random_denoiser(rng, frames, sections=2, after=after)
    assert_close(denoise(backend, x, [denoiser])[0], plain_denoise(x, denoiser))


@pytest.mark.parametrize("series", [15, 16, 17, 128, 2048 + 145])
def test_a_series_is_denoised_alike_wherever_it_stands(rng, series):
    x, denoiser = raw(rng, 140, series), random_denoiser(rng, 140, gaps=9, sections=1, after=13)
    [result] = CpuBackend(2).denoise(x, [denoiser])
    assert_close(result, plain_denoise(x, denoiser))
    assert_array_equal(CpuBackend(1).denoise(x[:, ::-1].copy(), [denoiser])[0], result[:, ::-1])


@pytest.mark.parametrize("padding", ["odd", "constant"])
@pytest.mark.parametrize("order", [1, 2, 5, 10])
@pytest.mark.parametrize("band", [(1e-5, 8e-3), (2e-4, 0.2), (0.01, 0.011), (0.001, 0.499)])
def test_band_passes_at_extreme_cutoffs(backend, rng, band, order, padding):
    x = raw(rng, 1501, 3) + np.linspace(0, 500, 1501, dtype=np.float32)[:, None]
    zero_phase = filters.butterworth(filters.Band(*band), order, padding, len(x))
    denoiser = replace(random_denoiser(rng, len(x)), filter=zero_phase)
    sos = signal.butter(order, band, "bandpass", output="sos", fs=1)
    padlen = len(x) - 1 if padding == "constant" else None
    expected = signal.sosfiltfilt(sos, x.astype(float) - x[0], 0, padding, padlen)
    assert_close(denoise(backend, x, [denoiser])[0], expected)


def test_denoising_keeps_constants_at_zero_and_nan_in_its_series(backend, rng):
    x = raw(rng, 107, 9)
    x[:, 2], x[40:, 4], x[40:, 6] = 9876.543, np.nan, np.inf
    denoisers = [random_denoiser(rng, 107, **design) for design in DESIGNS]
    finite = [0, 1, 2, 3, 5, 7, 8]
    for result, denoiser in zip(denoise(backend, x, denoisers), denoisers, strict=True):
        assert not result[:, 2].any()
        assert np.isnan(result[-1, 4]) and not np.isfinite(result[-1, 6])
        assert_close(result[:, finite], plain_denoise(x[:, finite], denoiser))


def test_denoising_nothing(backend, rng):
    assert denoise(backend, raw(rng, 20, 3), []) == []
    denoiser = random_denoiser(rng, 20, gaps=2, sections=1, after=2)
    assert denoise(backend, raw(rng, 20, 0), [denoiser])[0].shape == (18, 0)


def with_singular_values(rng, frames, series, values):
    u, v = (np.linalg.qr(rng.standard_normal((n, len(values))))[0] for n in (frames, series))
    return (u * values @ v.T).astype(np.float32)


def assert_eigenvariates(backend, x, starts):
    series, explained = eigenvariates(backend, x, starts)
    expected_series, expected_share = plain_eigenvariates(x, starts)
    assert_close(series, expected_series)
    assert_allclose(explained, expected_share, rtol=1e-9)


@pytest.mark.parametrize("mean", [0, 10_000])
@pytest.mark.parametrize("frames", [1, 2, 37, 301])
def test_eigenvariates_of_ragged_parcels(backend, rng, frames, mean):
    starts = np.cumsum([3, 1, 0, 2, 5, 33, 0, 150])
    x = rng.normal(mean, 30, (frames, starts[-1] + 2)).astype(np.float32)
    x[:, :3] = x[:, -2:] = np.nan  # in no parcel
    assert_eigenvariates(backend, x, starts)


@pytest.mark.parametrize(("frames", "series"), [(130, 1100), (3000, 50)])
def test_eigenvariate_of_a_large_parcel(backend, rng, frames, series):
    assert_eigenvariates(backend, raw(rng, frames, series) - 10_000, [0, series])


@pytest.mark.parametrize("gap", [1e-2, 1e-4])
@pytest.mark.parametrize("shape", [(90, 60), (60, 90)])
def test_eigenvariate_with_nearly_equal_leading_values(backend, rng, shape, gap):
    values = np.concatenate([[1, 1 - gap], np.linspace(0.97, 0.1, 58)])
    assert_eigenvariates(backend, with_singular_values(rng, *shape, values), [0, shape[1]])


@pytest.mark.parametrize("scale", [1e-15, 1, 1e15])
def test_eigenvariates_of_low_rank_at_any_scale(backend, rng, scale):
    signal = rng.standard_normal((40, 1))
    parts = [
        signal * np.ones(20),
        signal * [-3, 1],
        np.zeros((40, 4)),
        with_singular_values(rng, 40, 30, [2, 1]),
    ]
    assert_eigenvariates(
        backend, (scale * np.hstack(parts)).astype(np.float32), [0, 20, 22, 26, 56]
    )


def test_lanczos_restarts_and_gives_up(backend, rng, monkeypatch):
    x = with_singular_values(rng, 50, 40, np.linspace(1, 0.1, 20))
    monkeypatch.setattr(interface, "LANCZOS_STEPS", 7)
    assert_eigenvariates(backend, x, [0, 40])
    monkeypatch.setattr(interface, "LANCZOS_RESTARTS", 1)
    series, explained = eigenvariates(backend, x, [0, 39, 40])
    assert np.isnan(series[:, 0]).all() and np.isnan(explained[0])
    assert_allclose(series[:, 1], x[:, 39], rtol=1e-12)


@pytest.mark.parametrize(("series", "starts"), [(0, [0]), (3, [1]), (0, [0, 0, 0])])
def test_eigenvariates_of_nothing(backend, rng, series, starts):
    result, explained = eigenvariates(backend, raw(rng, 5, series), starts)
    assert_array_equal(result, np.full((5, len(starts) - 1), np.nan), strict=True)
    assert_array_equal(explained, np.full(len(starts) - 1, np.nan), strict=True)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("dtype", FLOATS)
@pytest.mark.parametrize("shape", [(5, 1), (7, 32), (203, 33), (12, 101)])
def test_connectomes(backend, rng, shape, dtype, kind):
    x = raw(rng, *shape, dtype)
    matrix = connectome(backend, x, kind)
    assert_allclose(matrix, plain_connectome(x, kind), rtol=1e-10, atol=1e-11)
    assert_array_equal(matrix, matrix.T)
    if kind != "covariance":
        assert_array_equal(np.diag(matrix), kind == "correlation")


@pytest.mark.parametrize("kind", KINDS)
def test_connectomes_of_constant_copied_and_undefined_series(backend, rng, kind):
    x = raw(rng, 30, 40, np.float64)
    x[:, 1], x[:, 2], x[:, 37] = 0.1, x[:, 3], -x[:, 3]
    x[0, 5], x[29, 33], x[0, 39], x[9, 20] = np.nan, np.nan, np.inf, -np.inf
    matrix = connectome(backend, x, kind)
    assert_allclose(matrix, plain_connectome(x, kind), rtol=1e-10, atol=1e-11)
    if kind == "covariance":
        assert matrix[1, 0] == matrix[1, 1] == 0
    if kind == "correlation":
        assert np.nanmax(np.abs(matrix)) == 1


@pytest.mark.parametrize("kind", KINDS)
def test_connectomes_of_several_arrays_and_of_none(backend, rng, kind):
    arrays = [raw(rng, 9, 4), raw(rng, 6, 0), raw(rng, 20, 7, np.float64)]
    matrices = backend.connectomes([backend.upload(x) for x in arrays], kind)
    assert [matrix.shape for matrix in matrices] == [(4, 4), (0, 0), (7, 7)]
    assert_allclose(backend.download(matrices[2]), plain_connectome(arrays[2], kind), atol=1e-11)
    assert backend.connectomes([], kind) == []


def test_invert(backend, rng):
    matrix = rng.standard_normal((9, 9)) + 5 * np.eye(9)
    inverse = fetch(backend, unchanged_by(backend, matrix, backend.invert), np.float64)
    assert_allclose(inverse @ matrix, np.eye(9), atol=1e-12)
    with pytest.raises(np.linalg.LinAlgError):
        backend.invert(backend.upload(np.ones((3, 3))))


def test_threads_share_a_backend_and_get_the_same_bits(backend, rng):
    x, denoiser = raw(rng, 107, 40), random_denoiser(rng, 107, **DESIGNS[6])

    def job(_):
        [on_device] = backend.stream([x])
        [clean] = backend.denoise(on_device, [denoiser])
        series, _ = backend.eigenvariates(clean, np.array([0, 10, 25, 40]))
        return backend.download(backend.connectomes([series], "fisherz")[0])

    with ThreadPoolExecutor(3) as pool:
        results = list(pool.map(job, range(6)))
    assert {result.tobytes() for result in results} == {job(None).tobytes()}


def test_the_self_test_passes(backend):
    assert [check for check in self_test(backend) if not check.passed] == []


def test_the_self_test_reports_wrong_numbers_and_exceptions(backend, monkeypatch):
    def refuse(*_):
        raise RuntimeError("out of order")

    right = backend.denoise
    monkeypatch.setattr(backend, "denoise", lambda *args: [1.0001 * y for y in right(*args)])
    monkeypatch.setattr(backend, "eigenvariates", refuse)
    failed = {check.operation: check for check in self_test(backend) if not check.passed}
    assert list(failed) == ["denoise", "eigenvariates"]
    assert 1e-4 < failed["denoise"].error < 1e-2
    assert failed["eigenvariates"].detail == "RuntimeError: out of order"


@pytest.mark.parametrize("epsilon", [None, 0.3])
def test_the_solver_is_called_directly_and_has_a_fallback(rng, epsilon, monkeypatch):
    x = rng.normal(size=(40, 9))
    case = x @ x.T, np.sign(x[:, 0] + rng.normal(1, 1, 40)), 0.7, epsilon
    assert libsvm._fastest() is libsvm._direct
    direct = np.hstack(libsvm.fit_svm(*case))
    monkeypatch.setattr(libsvm, "_direct", None)
    monkeypatch.setattr(libsvm, "_fastest", libsvm._fastest.__wrapped__)
    np.testing.assert_array_equal(direct, np.hstack(libsvm.fit_svm(*case)))


@pytest.mark.parametrize(
    ("frames", "shift"), [(2, 1), (5, 4), (37, 2), (150, 3), (401, 7), (1200, 7), (90, 60)]
)
def test_cross_spectra_give_the_sums_over_time(rng, frames, shift):
    x, y = (rng.standard_normal((frames, n), np.float32) for n in (5, 3))
    pairs = rng.uniform(1, 2, shift + 1) * frames
    products, found = LaggedProducts(frames, pairs), np.empty((2 * shift + 1, 5, 3), np.float32)
    products.covariances(products.shifted_spectra(x), products.spectra(y), found)
    for i, j in np.ndindex(5, 3):
        sums = np.correlate(np.pad(x[:, i].astype(float), shift), y[:, j].astype(float))
        assert_allclose(found[:, i, j], sums / np.r_[pairs[:0:-1], pairs], atol=3e-7)


@pytest.mark.parametrize("dtype", FLOATS)
@pytest.mark.parametrize("people", [5, 8, 9, 16, 17, 32, 79])  # about the lengths of vectors
def test_edge_products_equal_scipys(backend, rng, dtype, people):
    x = rng.normal(3, 0.1, (400, people)).astype(dtype)
    chosen, train = np.argsort(rng.random((3, 400)))[:, :301], ~np.eye(3, people, dtype=bool)
    found = backend.edge_products(backend.upload(x), backend.upload(chosen), train)
    assert found.dtype == np.float64
    for products, edges, flags in zip(backend.download(found), chosen, train, strict=True):
        z = stats.zscore(x[edges].astype(float), axis=0)
        z = stats.zmap(z, z[:, flags], axis=1, ddof=1)
        assert_allclose(products, z.T @ z, atol=20 * np.finfo(dtype).eps * (z.T @ z).max())


@pytest.mark.parametrize("dtype", FLOATS)
@pytest.mark.parametrize("count", [1, 2, 7])
def test_standardised_edges_are_zero_where_nothing_varies(backend, rng, dtype, count):
    x = rng.normal(0.3, 0.1, (9, 6)).astype(dtype)
    x[0] += 5  # of two edges, everyone's z-scores are then the same
    chosen, train = np.arange(count)[None], np.arange(6)[None] < 5
    x[:, 5] = 0.7  # someone who is held out has one value on every edge
    found = backend.standardised_edges(backend.upload(x), backend.upload(chosen), train)
    [values], [mean], [scale] = map(backend.download, found)
    assert values.dtype == dtype
    if count <= 2:
        assert not values.any()
        return
    z = stats.zscore(x[:count, :5].astype(float), axis=0)
    assert_allclose(values[:5], stats.zscore(z, axis=1, ddof=1).T, atol=1e-3)
    assert_allclose(values[5], -mean * scale, rtol=1e-6)
