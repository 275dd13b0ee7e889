"""Checking a device against the interface's definitions, written in plain float64 NumPy.

The cases are small and seeded, have ragged sizes, and between them launch every kernel.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import pairwise, product

import numpy as np
from scipy.sparse import csr_array

from gpufc.backend.interface import MAX_R, MAX_SECTIONS, Backend, Denoiser, Sparse, ZeroPhase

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


def self_test(backend: Backend) -> list[Check]:
    """Check each operation of a backend. One that raises fails, and the rest still run."""
    operations: list[tuple[str, Callable[[Backend, np.random.Generator], _Cases], float]] = [
        ("transfer", _transfers, 0.0),
        ("gather", _gathers, 0.0),
        ("range", _ranges, 0.0),
        ("weighted sums", _weighted_sums, 1e-5),
        ("denoise", _denoised, 1e-5),
        ("eigenvariates", _eigenvariates, 1e-5),
        ("connectomes", _connectomes, 1e-9),
        ("invert", _inverses, 1e-9),
    ]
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


def plain_denoise(x: np.ndarray, d: Denoiser) -> np.ndarray:
    """The definition of `Backend.denoise`."""
    from scipy.signal import sosfilt

    w = np.empty((len(d.kept) + len(d.gaps), x.shape[1]))
    w[d.kept] = x[d.rows].astype(np.float64) - x[d.rows[0]]
    w[d.gaps] = d.fill @ w[d.kept]
    w -= d.before_basis @ (d.before_dual.T @ w)
    if len(sections := d.filter.sections):
        edge, shape = d.filter.head.shape[1], (len(sections), 2, x.shape[1])
        forward, state = sosfilt(sections, w, axis=0, zi=(d.filter.head @ w[:edge]).reshape(shape))
        state = d.filter.carry @ state.reshape(-1, x.shape[1]) + d.filter.tail @ w[-edge:]
        w = sosfilt(sections, forward[::-1], axis=0, zi=state.reshape(shape))[0][::-1]
    return w[d.kept] - d.after_basis @ (d.after_basis.T @ w[d.kept])


def plain_eigenvariates(x: np.ndarray, starts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The definition of `Backend.eigenvariates`."""
    series, explained = np.full((len(x), len(starts) - 1), np.nan), np.full(len(starts) - 1, np.nan)
    for p, (left, right) in enumerate(pairwise(starts)):
        if x[:, left:right].any():
            u, s, vt = np.linalg.svd(x[:, left:right].astype(np.float64), full_matrices=False)
            series[:, p] = np.sign(vt[0].sum()) * u[:, 0] * s[0] / np.sqrt(right - left)
            explained[p] = s[0] ** 2 / (s**2).sum()
    return series, explained


def plain_connectome(x: np.ndarray, kind: str) -> np.ndarray:
    """The definition of `Backend.connectomes`."""
    defined = np.isfinite(x).all(axis=0)
    if kind != "covariance":
        defined &= (x != x[0]).any(axis=0)
    columns = x[:, defined].astype(np.float64).T
    inner = np.atleast_2d(np.cov(columns) if kind == "covariance" else np.corrcoef(columns))
    if kind == "fisherz":
        inner = np.arctanh(np.clip(inner, -MAX_R, MAX_R))
        np.fill_diagonal(inner, 0)
    matrix = np.full((x.shape[1], x.shape[1]), np.nan)
    matrix[np.ix_(defined, defined)] = inner
    return matrix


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


def _eigenvariates(backend: Backend, rng: np.random.Generator) -> _Cases:
    starts = np.cumsum([2, 1, 0, 7, 45, 300])
    x = rng.standard_normal((83, starts[-1] + 1)).astype(np.float32)
    actual, expected = (
        backend.eigenvariates(backend.upload(x), starts),
        plain_eigenvariates(x, starts),
    )
    yield "series", backend.download(actual[0]), expected[0]
    yield "explained share", backend.download(actual[1]), expected[1]


def _connectomes(backend: Backend, rng: np.random.Generator) -> _Cases:
    for kind, dtype in product(("covariance", "correlation", "fisherz"), _FLOATS):
        x = _raw(rng, 29, 41, dtype)
        x[:, 3], x[7, 35], x[:, 39] = 0.1, np.nan, -x[:, 0]
        [matrix] = backend.connectomes([backend.upload(x)], kind)
        yield f"{kind}, {dtype.__name__}", backend.download(matrix), plain_connectome(x, kind)


def _inverses(backend: Backend, rng: np.random.Generator) -> _Cases:
    matrix = rng.standard_normal((37, 37)) + 20 * np.eye(37)
    yield "37 x 37", backend.download(backend.invert(backend.upload(matrix))), np.linalg.inv(matrix)
