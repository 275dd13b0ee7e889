"""The array functions. On a GPU their times include the copies to it and back."""

from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
from threadpoolctl import threadpool_limits

import gpufc
from benchmarks.harness import Against, Bench, Result, Timing, agree, timed
from gpufc.backend.machine import cores


def clean(bench: Bench) -> Iterator[Result]:
    rng = np.random.default_rng(0)
    x = rng.standard_normal((1200, 91_282 * bench.scale), np.float32)
    x *= 50
    x += 10_000
    same = {"confounds": rng.standard_normal((1200, 36)), "high_pass": 0.009, "low_pass": 0.08}
    options = {"tr": 0.72, "filter_order": 5, "padding": "odd", "device": bench.device}
    ours = timed(lambda: gpufc.clean(x, **options, **same)[:, :100].copy(), 4)
    limit = Against("copying the array", timed(lambda: x.copy().shape))

    def nilearn() -> Timing:
        from nilearn.signal import clean

        call = partial(clean, x, t_r=0.72, standardize=None, butterworth__copy=True, **same)
        return timed(lambda: call()[:, :100].copy(), 2)

    if (peer := bench.peer("`nilearn.signal.clean`", nilearn)).timing:
        theirs = peer.timing.value
        agree(np.abs(ours.value - theirs + theirs.mean(axis=0)).max() / theirs.std(), 1e-3)
    work = f"`clean`: 1,200 x {x.shape[1]:,}, 36 regressors, order-5 band-pass"
    yield Result(work, ours, peer, limit, "12x")


def eigenvariates(bench: Bench) -> Iterator[Result]:
    from scipy.linalg import svd
    from scipy.sparse.linalg import svds

    rng, parcels, size = np.random.default_rng(0), 100 * bench.scale, 1300
    x = rng.standard_normal((1200, parcels * size), np.float32)
    for part in np.split(x, parcels, axis=1):  # as denoised: a few weak components in noise
        loadings = rng.normal([[0.25], [0], [0]], [[0.1], [0.2], [0.15]], (3, size))
        part += rng.standard_normal((1200, 3)) @ loadings
    labels = np.repeat(np.arange(1, parcels + 1), size)
    ours = timed(lambda: gpufc.parcellate(x, labels, aggregate="eigen", device=bench.device))

    def each(solve: Callable[[np.ndarray], tuple], repeats: int) -> Timing:
        """The better of BLAS's own threads, and of a thread a parcel."""

        def one(part: np.ndarray) -> np.ndarray:
            u, s, vt = solve(np.ascontiguousarray(part))
            return u[:, 0] * s[0] * np.sign(vt[0].sum()) / np.sqrt(size)

        parts = np.split(x, parcels, axis=1)
        plain = timed(lambda: list(map(one, parts)), repeats)
        with threadpool_limits(1), ThreadPoolExecutor(cores()) as pool:
            threaded = timed(lambda: list(pool.map(one, parts)), repeats)
        return min(plain, threaded, key=lambda timing: timing.seconds)

    work = f"Eigenvariates: {parcels} parcels of 1,300 voxels x 1,200 frames"
    limit = Against("one pass over the array", timed(x.max))
    if (peer := bench.peer("SciPy's `svds`", partial(each, partial(svds, k=1), 3))).timing:
        agree(np.abs(ours.value - np.transpose(peer.timing.value)).max(), 1e-3)
    yield Result(work, ours, peer, limit, "2.5x")
    full = partial(each, partial(svd, full_matrices=False), 1)
    yield Result("The same", ours, bench.peer("a full SVD, as in the paper", full))
