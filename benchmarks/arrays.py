"""The array functions. On a GPU their times include the copies to it and back."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
from threadpoolctl import threadpool_limits

import gpufc
from benchmarks.harness import Bench, Measure, Result, agree, timed
from gpufc.backend.machine import cores


def _on_threads(work: Callable[[np.ndarray], object], parts: Sequence[np.ndarray]) -> list:
    """A thread for each part is faster than BLAS's own threads."""
    with threadpool_limits(1), ThreadPoolExecutor(cores()) as pool:
        return list(pool.map(work, parts))


def clean(bench: Bench) -> Iterator[Result]:
    from nilearn import signal

    rng = np.random.default_rng(0)
    x = rng.standard_normal((1200, 91_282 * bench.scale), np.float32)
    x *= 50
    x += 10_000
    same = {"confounds": rng.standard_normal((1200, 36)), "high_pass": 0.009, "low_pass": 0.08}
    options = {"tr": 0.72, "filter_order": 5, "padding": "odd", "device": bench.device}
    theirs = partial(signal.clean, x, t_r=0.72, standardize=None, butterworth__copy=True, **same)
    basis = rng.standard_normal((1200, 37), np.float32)

    def without_filter(part: np.ndarray) -> None:
        out = np.empty_like(part)
        for left in range(0, part.shape[1], 256):
            tile = part[:, left : left + 256]
            np.subtract(tile, basis @ (basis.T @ tile), out=out[:, left : left + 256])

    def least_work() -> None:
        _on_threads(without_filter, np.array_split(x, cores(), axis=1))

    found = bench.result(
        f"`clean`: 1,200 x {x.shape[1]:,}, 36 regressors, order-5 band-pass",
        timed(lambda: gpufc.clean(x, **options, **same)[:, :100].copy()),
        ("`nilearn.signal.clean`", timed(lambda: theirs()[:, :100].copy())),
        ("the regression alone, by BLAS on tiles", timed(least_work)),
        "25x",
    )
    if found.peer:
        expected = found.peer.timing.value
        agree(
            np.abs(found.ours.value - expected + expected.mean(axis=0)).max() / expected.std(), 1e-3
        )
    yield found


def eigenvariates(bench: Bench) -> Iterator[Result]:
    from scipy.linalg import svd
    from scipy.sparse.linalg import svds

    rng, parcels, size = np.random.default_rng(0), 100 * bench.scale, 1300
    x = rng.standard_normal((1200, parcels * size), np.float32)
    parts = np.split(x, parcels, axis=1)
    for part in parts:  # as denoised: a few weak components in noise
        loadings = rng.normal([[0.25], [0], [0]], [[0.1], [0.2], [0.15]], (3, size))
        part += rng.standard_normal((1200, 3)) @ loadings
    labels = np.repeat(np.arange(1, parcels + 1), size)
    ours = timed(lambda: gpufc.parcellate(x, labels, aggregate="eigen", device=bench.device))

    def each(solve: Callable[[np.ndarray], tuple], count: int) -> Measure:
        def one(part: np.ndarray) -> np.ndarray:
            u, s, vt = solve(np.ascontiguousarray(part))
            return u[:, 0] * s[0] * np.sign(vt[0].sum()) / np.sqrt(size)

        return timed(_on_threads, one, parts[:count], times=parcels / count)

    def least_work() -> None:
        """Lanczos needs seven steps for six digits. Before them, unusable voxels must be found."""
        vector = np.ones(size, np.float32)
        _on_threads(np.max, np.array_split(x, cores()))
        _on_threads(lambda part: [part @ vector @ part for _ in range(7)], parts)

    work = f"Eigenvariates: {parcels} parcels of 1,300 voxels x 1,200 frames"
    peer = "SciPy's `svds`", each(partial(svds, k=1), parcels)
    limit = "reading it, and seven pairs of products by BLAS", timed(least_work)
    if (found := bench.result(work, ours, peer, limit, "5x")).peer:
        agree(np.abs(found.ours.value - np.transpose(found.peer.timing.value)).max(), 1e-3)
    yield found
    full = each(partial(svd, full_matrices=False), 4)
    yield bench.result("The same", ours, ("a full SVD, as in the paper, from 4 parcels", full))
