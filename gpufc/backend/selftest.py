"""Checking a device against the definitions of its operations.

The cases are small and seeded, have ragged sizes, and between them launch every kernel.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import product

import google_crc32c
import numpy as np
from scipy.sparse import csr_array

from gpufc.backend.definitions import (
    plain_connectome,
    plain_denoise,
    plain_despike,
    plain_eigenvariates,
    plain_lags,
    plain_ranks,
    plain_shuffled,
)
from gpufc.backend.interface import (
    MAX_SECTIONS,
    Backend,
    Denoiser,
    LagSearch,
    ResidualTile,
    Shuffles,
    Sparse,
    VoxelState,
    ZeroPhase,
)

_FLOATS = (np.float32, np.float64)

# The name of a case, what the device gave, and what it should have given.
_Cases = Iterator[tuple[str, np.ndarray, np.ndarray]]


@dataclass(frozen=True)
class Check:
    """How one operation fared."""

    operation: str
    error: float  # the worst, in standard deviations of the right answer; inf if there was none
    tolerance: float
    passed: bool
    detail: str  # the worst case, or the exception


def self_test(backend: Backend, svr: bool = False) -> list[Check]:
    """Check each operation of a backend. One that raises fails, and the rest still run.

    `svr` adds the fit that another library does.
    """
    operations: list[tuple[str, Callable[[Backend, np.random.Generator], _Cases], float]] = [
        ("transfer", _transfers, 0.0),
        ("checksum", _checksums, 0.0),
        ("gather", _gathers, 0.0),
        ("range", _ranges, 0.0),
        ("tracking", _tracked, 1e-4),
        ("weighted sums", _weighted_sums, 1e-5),
        ("denoise", _denoised, 1e-5),
        ("despike", _despiked, 1e-4),
        ("eigenvariates", _eigenvariates, 1e-5),
        ("connectomes", _connectomes, 1e-9),
        ("lags", _lags, 1e-4),
        ("partial correlations", _partial_correlations, 1e-9),
        ("ranks", _ranks, 0.0),
        ("standardised edges", _standardised_edges, 1e-5),
        ("rank sums", _rank_sums, 0.0),
        ("shuffled tests", _shuffled_tests, 1e-4),
        ("invert", _inverses, 1e-9),
    ]
    if svr:
        operations.append(("SVR fit", _svr_fits, 1e-2))
    checks = []
    for operation, cases, tolerance in operations:
        try:
            results = cases(backend, np.random.default_rng(0))
            errors = {case: scaled_error(actual, expected) for case, actual, expected in results}
            worst = max(errors, key=errors.__getitem__)
            error, detail = errors[worst], f"worst of {len(errors)} cases: {worst}"
        except Exception as failure:
            error, detail = np.inf, f"{type(failure).__name__}: {failure}"
        checks.append(Check(operation, error, tolerance, error <= tolerance, detail))
    return checks


def scaled_error(actual: np.ndarray, expected: np.ndarray) -> float:
    """Return the largest difference over the SD of `expected`; inf if shapes or NaNs differ."""
    finite = np.isfinite(expected)
    if (
        actual.shape != expected.shape
        or not np.array_equal(actual[~finite], expected[~finite], equal_nan=True)
        or not np.isfinite(actual[finite]).all()
    ):
        return np.inf
    if not finite.any():
        return 0.0
    wanted = expected[finite].astype(np.float64)
    return float(np.abs(actual[finite] - wanted).max() / (wanted.std() or 1))


def random_denoiser(
    rng: np.random.Generator,
    frames: int,
    *,
    dropped: int = 0,
    gaps: int = 0,
    before: int = 0,
    sections: int = 0,
    edge: int = 1,
    after: int = 0,
) -> Denoiser:
    """Return a denoiser with parts of these sizes, and no symmetry that could hide a mistake."""
    from scipy.signal import butter

    frames -= dropped
    order = rng.permutation(frames).astype(np.int32)
    missing, kept = np.sort(order[:gaps]), np.sort(order[gaps:])
    fill = rng.normal(0, 0.3, (gaps, len(kept))) * (rng.random((gaps, len(kept))) < 6 / len(kept))
    states = 2 * sections
    zero_phase = ZeroPhase(
        butter(sections, (0.1, 0.7), "bandpass", output="sos") if sections else np.empty((0, 6)),
        *(rng.normal(0, 0.01, (states, columns)) for columns in (edge, states, edge)),
    )
    return Denoiser(
        rows=kept + np.int32(dropped),
        kept=kept,
        gaps=missing,
        fill=csr_array(fill),
        before_basis=rng.normal(0, frames**-0.5, (frames, before)),
        before_dual=rng.normal(0, frames**-0.5, (frames, before)),
        filter=zero_phase,
        after_basis=np.ascontiguousarray(np.linalg.qr(rng.normal(size=(len(kept), after)))[0]),
    )


def _raw(rng: np.random.Generator, frames: int, series: int, dtype: type) -> np.ndarray:
    return rng.normal(10_000, 50, (frames, series)).astype(dtype)


def _transfers(backend: Backend, rng: np.random.Generator) -> _Cases:
    blocks = [_raw(rng, frames, 1001, np.float32) for frames in (5, 9, 9, 9, 2)]
    yield "upload", backend.download(backend.upload(blocks[0])), blocks[0]
    # Each block is let go at once, so that its memory is used again while work is queued.
    doubled = [block + block for block in backend.stream(blocks)]
    yield "stream", np.vstack([backend.download(x) for x in doubled]), 2 * np.vstack(blocks)


def _checksums(backend: Backend, rng: np.random.Generator) -> _Cases:
    crc, seen = backend.xp.zeros(1, np.int32), b""
    for size, dtype in ((3, np.uint8), (0, np.float32), (33_333, np.int16), (256, np.float32)):
        x = rng.integers(256, size=size).astype(dtype)
        crc, seen = backend.extend_checksum(crc, backend.upload(x)), seen + x.tobytes()
        expected = np.array([google_crc32c.value(seen)])
        yield f"{len(seen)} bytes", backend.download(crc).view(np.uint32), expected


def _gathers(backend: Backend, rng: np.random.Generator) -> _Cases:
    x, index = _raw(rng, 7, 45, np.float32), rng.integers(45, size=37)
    out = backend.xp.empty((7, 37), np.float32)
    backend.gather(backend.upload(x), backend.upload(index), out)
    yield "float32", backend.download(out), x[:, index]


def _ranges(backend: Backend, rng: np.random.Generator) -> _Cases:
    x, rows = _raw(rng, 23, 141, np.float32), np.arange(1, 23, 2)
    x[0, 3] = x[1, 5] = np.nan
    low, high = (backend.upload(np.full(141, end, np.float32)) for end in (np.inf, -np.inf))
    backend.widen_range(backend.upload(x), rows, low, high)
    finite = np.isfinite(x[rows]).all(axis=0)
    yield "lowest", backend.download(low), np.where(finite, x[rows].min(axis=0), -np.inf)
    yield "highest", backend.download(high), np.where(finite, x[rows].max(axis=0), np.inf)


def _tracked(backend: Backend, rng: np.random.Generator) -> _Cases:
    stored = rng.integers(3, size=(11, 141)).astype(np.int16)
    scaled = backend.xp.empty(stored.shape, np.float32)
    backend.rescale(backend.upload(stored), 0.5, 7, scaled)
    yield "rescaled", backend.download(scaled), (x := stored * np.float32(0.5) + 7)
    x[0, 3] = x[7, 5] = np.nan
    zeroed = np.nan_to_num(x).astype(np.float64)
    steps = np.diff(zeroed, axis=0, prepend=zeroed[:1])
    state = VoxelState(*(backend.xp.zeros(141, kind) for kind in (np.float32, np.int32, np.int32)))
    totals = [
        backend.download(backend.track_frames(backend.upload(block.copy()), state, is_first, True))
        for block, is_first in ((x[:4], True), (x[4:], False))
    ]
    yield "totals", np.vstack(totals), np.column_stack([zeroed.sum(axis=1), (steps**2).sum(axis=1)])
    expected = zeroed[-1], np.count_nonzero(steps, axis=0), np.isnan(x).sum(axis=0)
    for name, actual, wanted in zip(state._fields, state, expected, strict=True):
        yield name, backend.download(actual), wanted


def _weighted_sums(backend: Backend, rng: np.random.Generator) -> _Cases:
    shapes = ((270, 3), (11, 300), (2, 2400))
    for (rows, length), given, wanted in product(shapes, _FLOATS, _FLOATS):
        x = _raw(rng, 11, 2500, given)
        columns = rng.integers(2500, size=rows * length)
        values = rng.normal(size=rows * length)
        weights = csr_array((values, columns, np.arange(rows + 1) * length), (rows, 2500))
        sums = backend.weighted_sums(backend.upload(x), Sparse.upload(backend, weights), wanted)
        case = f"rows of {length}, {given.__name__} to {wanted.__name__}"
        yield case, backend.download(sums), x.astype(np.float64) @ weights.T


def _denoised(backend: Backend, rng: np.random.Generator) -> _Cases:
    for sections, dtype in ((2, np.float32), (5, np.float64), (MAX_SECTIONS, np.float32)):
        x = _raw(rng, 101, 45, dtype)
        denoisers = {
            f"{sections} sections": random_denoiser(
                rng, 101, dropped=3, gaps=9, before=2, sections=sections, edge=7, after=11
            ),
            "no filter": random_denoiser(rng, 101, before=19, after=1),
            "high rank": random_denoiser(rng, 101, gaps=4, before=70, sections=1, after=70),
        }
        results = backend.denoise(backend.upload(x), list(denoisers.values()))
        for (case, denoiser), result in zip(denoisers.items(), results, strict=True):
            yield f"{case}, {dtype.__name__}", backend.download(result), plain_denoise(x, denoiser)


def _despiked(backend: Backend, rng: np.random.Generator) -> _Cases:
    for frames in (38, 41):
        x = rng.standard_t(2, (frames, 75)).astype(np.float32)
        x[:, 3], x[:, 70] = 7, x[:, 70].round()
        basis = np.linalg.qr(np.vander(np.linspace(-1, 1, frames), 3))[0]
        expected = plain_despike(x.astype(np.float64), basis)
        x[9, 5], expected[:, 5] = np.inf, np.nan
        actual = backend.despike(backend.upload(x), np.ascontiguousarray(basis, np.float32))
        yield f"{frames} frames", backend.download(actual), expected


def _rank_sums(backend: Backend, rng: np.random.Generator) -> _Cases:
    x, groups = rng.integers(-99, 99, (23, 150)) / 2, csr_array(1.0 * (rng.random((9, 23)) < 0.3))
    actual = backend.squared_rank_sums(
        backend.upload(x.astype(np.float32)), Sparse.upload(backend, groups)
    )
    yield "9 groups", backend.download(actual), np.square(groups @ x).sum(axis=1)


def _eigenvariates(backend: Backend, rng: np.random.Generator) -> _Cases:
    starts = np.cumsum([2, 1, 0, 7, 45, 300])
    x = rng.standard_normal((83, starts[-1] + 1)).astype(np.float32)
    actual = backend.eigenvariates(backend.upload(x), starts)
    expected = plain_eigenvariates(x, starts)
    yield "series", backend.download(actual[0]), expected[0]
    yield "explained share", backend.download(actual[1]), expected[1]


def _connectomes(backend: Backend, rng: np.random.Generator) -> _Cases:
    for kind, dtype in product(("covariance", "correlation", "fisherz"), _FLOATS):
        x = _raw(rng, 29, 41, dtype)
        x[:, 3], x[7, 35], x[:, 39] = 0.1, np.nan, -x[:, 0]
        [matrix] = backend.connectomes([backend.upload(x)], kind)
        yield f"{kind}, {dtype.__name__}", backend.download(matrix), plain_connectome(x, kind)


def _lags(backend: Backend, rng: np.random.Generator) -> _Cases:
    for half, same in ((3, True), (7, False), (9, True)):
        frames = 61
        source = rng.standard_normal(100)
        x = np.transpose([source[k : k + frames] for k in rng.integers(half + 2, size=70)])
        x = x * rng.choice([-1, 1], 70) + rng.standard_normal(x.shape)
        x = (x / np.sqrt((x * x).mean(axis=0))).astype(np.float32)
        x[:, 5] = np.nan
        y = x if same else x[:, 30:67]
        search = LagSearch(frames - np.arange(half + 1.0), 2, 2 * half - 2.6)
        given = backend.upload(x), None if same else backend.upload(y), search
        actual = *backend.lag_matrices(*given, True), *backend.lag_sums(*given)
        expected = *plain_lags(x, y, search), plain_lags(y, x, search)[2]
        names = "delays", "peaks", "x's sums", "y's sums"
        for name, result, wanted in zip(names, actual, expected, strict=True):
            yield f"{name} over {2 * half + 1} lags", backend.download(result), wanted


def _partial_correlations(backend: Backend, rng: np.random.Generator) -> _Cases:
    series = rng.standard_normal((30, 77)).astype(np.float32)
    picks = rng.integers(3, size=(21, 3))
    orthonormal = np.linalg.qr(rng.standard_normal((3, 77, 5)))[0].transpose(0, 2, 1)
    targets, bases = orthonormal[:, 0], orthonormal[:, 1:]
    picks[:, 0] = rng.integers(30, size=21)
    picks[:, 2] = picks[:, 1]
    actual = backend.partial_correlations(backend.upload(series), picks, targets, bases)
    residuals = np.array([series[i] - bases[k].T @ (bases[k] @ series[i]) for i, k, _ in picks])
    expected = (residuals * targets[picks[:, 1]]).sum(axis=1) / np.linalg.norm(residuals, axis=1)
    yield "rank 4", backend.download(actual), expected


def _ranks(backend: Backend, rng: np.random.Generator) -> _Cases:
    for shape in (7, 301), (2, 2049), (2, 8200):  # a GPU sorts each length in another way
        x = rng.normal(0, 5, shape).round(1).astype(np.float32)  # with ties, and zeros of each sign
        actual = backend.download(backend.ranks(backend.upload(x)))
        yield f"rows of {shape[1]}", actual, np.array([plain_ranks(row) for row in x])


def _standardised_edges(backend: Backend, rng: np.random.Generator) -> _Cases:
    x = rng.normal(3, 1, (50, 37)).astype(np.float32)
    chosen, train = np.argsort(rng.random((3, 50)))[:, :21], rng.random((3, 37)) < 0.7
    found = backend.standardised_edges(backend.upload(x), backend.upload(chosen), train)
    z, flags = x[chosen].astype(np.float64), train[:, None]
    z = (z - z.mean(axis=1, keepdims=True)) / z.std(axis=1, keepdims=True)
    mean, scale = z.mean(axis=2, where=flags), 1 / z.std(axis=2, ddof=1, where=flags)
    expected = (z.swapaxes(1, 2) - mean[:, None]) * scale[:, None], mean, scale
    for case, ours, plain in zip(("values", "means", "factors"), found, expected, strict=True):
        yield case, backend.download(ours), plain
    products = backend.edge_products(backend.upload(x), backend.upload(chosen), train)
    yield "products", backend.download(products), expected[0] @ expected[0].swapaxes(1, 2)


def random_shuffles(
    backend: Backend, rng: np.random.Generator, basis: np.ndarray, tested: int, count: int
) -> Shuffles:
    moves = np.argsort(rng.random((len(basis), count)), axis=0).astype(np.int32)
    basis = basis.astype(np.float32)
    shuffled = basis[moves].transpose(0, 2, 1).reshape(len(basis), -1)
    arrays = shuffled, moves, np.argsort(moves, axis=0).astype(np.int32)
    return Shuffles(backend.upload(basis), tested, *map(backend.upload, arrays))


def _shuffled_tests(backend: Backend, rng: np.random.Generator) -> _Cases:
    basis, absent = np.linalg.qr(rng.standard_normal((23, 4)))[0], rng.random((3, 23)) < 0.3
    absent[0], patterns = False, np.arange(7, dtype=np.int32) % 3
    whiteners = [np.linalg.inv(np.linalg.cholesky(basis[~a].T @ basis[~a])) for a in absent]
    residuals = rng.standard_normal((23, 7)) * ~absent[patterns].T
    residuals /= np.linalg.norm(residuals, axis=0)
    ratios = np.arange(1, 8, dtype=np.float32)
    arrays = residuals.astype("f4"), patterns, absent.astype("u1"), np.array(whiteners, "f4")
    tile = ResidualTile(*map(backend.upload, (*arrays, ratios)))
    for tested in (1, 2):
        shuffles = random_shuffles(backend, rng, basis, tested, 21)
        moves = backend.download(shuffles.moves)
        expected = [
            [plain_shuffled(y, lacks, basis, tested, move) for move in moves.T]
            for y, lacks in zip(residuals.T, absent[patterns], strict=True)
        ]
        actual = backend.download(backend.shuffled_statistics(tile, shuffles))
        yield f"{tested} tested", actual, np.sqrt(ratios)[:, None] * expected


def _inverses(backend: Backend, rng: np.random.Generator) -> _Cases:
    matrix = rng.standard_normal((37, 37)) + 20 * np.eye(37)
    yield "37 x 37", backend.download(backend.invert(backend.upload(matrix))), np.linalg.inv(matrix)


def _svr_fits(backend: Backend, _: np.random.Generator) -> _Cases:
    x = np.arange(4.0)
    weights, intercept = backend.fit_svr(backend.upload(np.outer(x, x)), 2 * x + 1, 100.0, 0.1)
    fitted = x * (x @ weights) + intercept
    yield "the flattest line within epsilon", fitted, np.linspace(1.1, 6.9, 4)
