"""Despiking, ALFF, ReHo and tangent space, beside plain NumPy, SciPy and nilearn."""

from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor

import numpy as np
from scipy import fft, sparse, stats

import gpufc
from benchmarks.harness import Against, Bench, Result, Timing, agree, timed
from benchmarks.inputs import volume_study
from gpufc.backend.definitions import plain_despike
from gpufc.backend.machine import cores
from gpufc.cohort import tangent
from gpufc.scan.denoising.despiking import curve_basis

_FRAMES, _SERIES, _TR = 1200, 91_282, 0.72
_PEER_SHARE = 8  # plain despiking is timed on this part of the series


def _in_pieces(work: Callable[[np.ndarray], np.ndarray], x: np.ndarray) -> np.ndarray:
    pieces = (x[:, left : left + 512] for left in range(0, x.shape[1], 512))
    with ThreadPoolExecutor(cores()) as threads:
        return np.concatenate(list(threads.map(work, pieces)), axis=-1)


def _plain_alff(x: np.ndarray) -> np.ndarray:
    low, high = (round(hertz * _FRAMES * _TR) for hertz in (0.01, 0.08))
    return 2 * np.sqrt(2) / _FRAMES * np.abs(fft.rfft(x, axis=0)[low:high]).mean(axis=0)


def _plain_reho(x: np.ndarray, neighbours: sparse.csr_array) -> np.ndarray:
    groups = neighbours + sparse.eye_array(_SERIES)
    ranks = _in_pieces(lambda part: stats.rankdata(part, axis=0) - (_FRAMES + 1) / 2, x)
    squares = np.square(groups @ ranks.T).sum(axis=1)
    return 12 * squares / (groups.sum(axis=1) ** 2 * (_FRAMES**3 - _FRAMES))


def voxel_methods(bench: Bench) -> Iterator[Result]:
    x = np.random.default_rng(0).standard_normal((_FRAMES, _SERIES), np.float32) * 50
    x[::97] *= 5
    device, size = {"device": bench.device}, f"{_FRAMES:,} x {_SERIES:,}"
    ring = sparse.diags_array(
        [1.0] * 6, offsets=[-181, -180, -1, 1, 180, 181], shape=(_SERIES,) * 2
    )

    def despiking() -> Timing:
        part, basis = x[:, : _SERIES // _PEER_SHARE], curve_basis(_FRAMES)
        timing = timed(lambda: _in_pieces(lambda piece: plain_despike(piece, basis), part), 1)
        return timing._replace(seconds=timing.seconds * _PEER_SHARE)

    cases = {
        "despike": (lambda: gpufc.despike(x, **device), despiking, "25x"),
        "alff": (
            lambda: gpufc.alff(x, tr=_TR, **device),
            lambda: timed(lambda: _in_pieces(_plain_alff, x)),
            "4x",
        ),
        "reho": (
            lambda: gpufc.reho(x, ring.tocsr(), **device),
            lambda: timed(lambda: _plain_reho(x, ring.tocsr()), 1),
            "4x",
        ),
    }
    for name, (work, theirs, target) in cases.items():
        ours, peer = timed(work), bench.peer("NumPy and SciPy, in pieces on threads", theirs)
        if peer.timing:
            expected = peer.timing.value
            agree(np.abs(ours.value[..., : expected.shape[-1]] - expected).max(), 1e-2)
        yield Result(f"`{name}`: {size}", ours._replace(value=None), _bare(peer), target=target)


def _bare(peer: Against) -> Against:
    return Against(peer.name, peer.timing and peer.timing._replace(value=None))


def tangent_space(bench: Bench) -> Iterator[Result]:
    from nilearn.connectome import ConnectivityMeasure

    rng = np.random.default_rng(0)
    shared = np.eye(200) + rng.normal(0, 0.05, (200, 200))
    people = [
        rng.normal(size=(300, 200)) @ (shared + rng.normal(0, 0.02, (200, 200))) for _ in range(200)
    ]

    def embed() -> np.ndarray:
        covariances = np.array([tangent.shrunk_covariance([x]) for x in people])
        return tangent.tangent_edges(covariances, tangent.geometric_mean(covariances))

    ours, measure = timed(embed, 2), ConnectivityMeasure(kind="tangent")
    peer = bench.peer("nilearn", lambda: timed(lambda: measure.fit_transform(people), 1))
    if peer.timing:
        agree(np.abs(peer.timing.value[:, *np.triu_indices(200, 1)] - ours.value).max(), 1e-4)
    yield Result("Tangent space: 200 people x 200 parcels", ours, peer, target="3x")


def linc_mode(bench: Bench) -> Iterator[Result]:
    root = volume_study(bench.data, 1)
    words = "run", root, "--atlas", root / "400.nii.gz", "--memory", "2GB"
    ours = bench.best(*words, "--denoise", "linc", "--measure", "alff", "--measure", "reho")
    work = "XCP-D's `linc` job on one 2 mm .nii.gz run, `--memory 2GB`"
    yield Result(
        work, ours, limit=Against("a plain `run`", bench.best(*words)), target="4x the limit"
    )
