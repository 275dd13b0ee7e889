"""Timing each operation of a device, on seeded input of a size that real jobs have."""

import time
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
from scipy.sparse import csr_array

from gpufc.backend.interface import Backend, LagSearch, ResidualTile, Sparse, VoxelState
from gpufc.backend.selftest import random_denoiser, random_shuffles

FRAMES, SERIES = 600, 64_000
_SECONDS_EACH = 1.5  # after which an operation is not repeated
_MOST_REPEATS = 5


def speed_test(backend: Backend) -> dict[str, float]:
    """Return each operation's best time in seconds, without compiling, until the device is done."""
    flag, seconds = backend.xp.zeros(1), {}

    def once(work: Callable[[], object]) -> float:
        start = time.perf_counter()
        work()
        backend.download(flag)  # waits for all that is queued
        return time.perf_counter() - start

    for name, work in _operations(backend):
        once(work)
        times = [once(work)]
        while sum(times) < _SECONDS_EACH and len(times) < _MOST_REPEATS:
            times.append(once(work))
        seconds[name] = min(times)
    return seconds


def _operations(backend: Backend) -> Iterator[tuple[str, Callable[[], object]]]:
    rng, xp = np.random.default_rng(0), backend.xp
    parcels, few = SERIES // 160, SERIES // 32
    host = rng.standard_normal((FRAMES, SERIES), np.float32)
    host += rng.standard_normal((FRAMES, 1), np.float32) / 2
    x, size = backend.upload(host), f"{FRAMES:,} x {SERIES:,}"
    blocks = np.array_split(host, 20)
    yield f"upload {size}", lambda: [block.copy() for block in backend.stream(blocks)]
    yield f"download {size}", lambda: backend.download(x.copy())
    yield "checksum", partial(backend.extend_checksum, xp.zeros(1, np.int32), x)
    index = backend.upload(np.arange(0, SERIES, 2))
    half = xp.empty((FRAMES, len(index)), np.float32)
    yield "gather half of it", partial(backend.gather, x, index, half)
    ends = xp.zeros(SERIES, np.float32), xp.zeros(SERIES, np.float32)
    yield "range", partial(backend.widen_range, x, np.arange(FRAMES), *ends)
    state = VoxelState(*(xp.zeros(SERIES, kind) for kind in (np.float32, np.int32, np.int32)))
    yield "tracking", partial(backend.track_frames, x, state, True, True)
    starts = np.arange(parcels + 1) * (SERIES // parcels)
    weights = csr_array((np.ones(starts[-1]), np.arange(starts[-1]), starts), (parcels, SERIES))
    sums = partial(backend.weighted_sums, x, Sparse.upload(backend, weights), np.float64)
    yield f"sums of {parcels} parcels", sums
    denoiser = random_denoiser(rng, FRAMES, before=2, sections=2, edge=FRAMES // 4, after=36)
    yield "denoise, with 36 regressors and a band-pass", partial(backend.denoise, x, [denoiser])
    curve = np.linalg.qr(np.vander(np.linspace(-1, 1, FRAMES), 9))[0].astype(np.float32, order="C")
    yield "despike", partial(backend.despike, x, curve)
    yield f"eigenvariates of {parcels} parcels", partial(backend.eigenvariates, x, starts)
    regional = [backend.upload(host[:, :parcels])] * 50
    yield f"50 connectomes of {parcels}", partial(backend.connectomes, regional, "fisherz")
    some = backend.upload(host[:, :few])
    search = LagSearch(FRAMES - np.arange(4.0), 2, 4)
    yield f"delays between {few:,} series", partial(backend.lag_sums, some, None, search)
    by_series = backend.upload(host[:, :few].T)
    basis = np.linalg.qr(rng.standard_normal((FRAMES, 6)))[0].T
    picks = np.tile(np.arange(few), 10)[:, None] * [1, 0, 0]
    correlate = partial(backend.partial_correlations, by_series, picks, basis[:1], basis[None, 1:])
    yield f"{len(picks):,} partial correlations", correlate
    rows = backend.upload(host[: FRAMES // 6])
    yield f"ranks of {len(rows)} x {SERIES:,}", partial(backend.ranks, rows)
    yield f"product of {few:,} x {SERIES // 2:,} series", lambda: some.T @ half
    shuffles = random_shuffles(backend, rng, basis.T, 1, 128)
    whole = np.zeros(few, "i4"), np.zeros((1, FRAMES), "u1"), np.eye(6, dtype="f4")[None]
    tile = ResidualTile(some / FRAMES, *map(backend.upload, (*whole, np.ones(few, "f4"))))
    yield f"128 permutations of {few:,} tests", partial(backend.shuffled_statistics, tile, shuffles)
    square = backend.upload(np.eye(few // 2) + rng.random((few // 2, few // 2)) / few)
    yield f"inverse of {few // 2:,} x {few // 2:,}", partial(backend.invert, square)
