"""Despiking, ALFF, ReHo and tangent space, beside plain NumPy, SciPy and nilearn."""

from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor

import numpy as np
from scipy import fft, sparse, stats

import gpufc
from benchmarks.harness import Against, Bench, Result, agree, timed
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

    part, basis = x[:, : _SERIES // _PEER_SHARE], curve_basis(_FRAMES)
    despiking = timed(
        _in_pieces, lambda piece: plain_despike(piece, basis), part, times=_PEER_SHARE
    )
    cases = {
        "despike": (
            lambda: gpufc.despike(x, **device)[:, : part.shape[1]].copy(),
            despiking,
            "25x",
        ),
        "alff": (lambda: gpufc.alff(x, tr=_TR, **device), timed(_in_pieces, _plain_alff, x), "4x"),
        "reho": (
            lambda: gpufc.reho(x, ring.tocsr(), **device),
            timed(_plain_reho, x, ring.tocsr()),
            "4x",
        ),
    }
    for name, (work, theirs, target) in list(cases.items())[: 1 if bench.is_quick else None]:
        peer = "NumPy and SciPy, in pieces on threads", theirs
        if (found := bench.result(f"`{name}`: {size}", timed(work), peer, target=target)).peer:
            agree(np.abs(found.ours.value - found.peer.timing.value).max(), 1e-2)
        yield found


def tangent_space(bench: Bench) -> Iterator[Result]:
    from nilearn.connectome import ConnectivityMeasure

    rng = np.random.default_rng(0)
    shared = np.eye(200) + rng.normal(0, 0.05, (200, 200))
    people = [
        rng.normal(size=(300, 200)) @ (shared + rng.normal(0, 0.02, (200, 200))) for _ in range(200)
    ]

    def embed() -> np.ndarray:
        covariances = np.array([tangent.shrunk_covariance([x]) for x in people])
        return tangent.Tangents(covariances).edges()

    peer = "nilearn", timed(ConnectivityMeasure(kind="tangent").fit_transform, people)
    found = bench.result("Tangent space: 200 people x 200 parcels", timed(embed), peer, target="3x")
    if found.peer:
        theirs = found.peer.timing.value[:, *np.triu_indices(200, 1)]
        agree(np.abs(theirs - found.ours.value).max(), 1e-4)
    yield found


def linc_mode(bench: Bench) -> Iterator[Result]:
    root = volume_study(bench.data, 1)
    words = "run", root, "--atlas", root / "400.nii.gz", "--memory", "2GB"
    ours = bench.afresh(*words, "--denoise", "linc", "--measure", "alff", "--measure", "reho")
    work = "XCP-D's `linc` job on one 2 mm .nii.gz run, `--memory 2GB`"
    yield bench.result(
        work, ours, limit=("a plain `run`", bench.afresh(*words)), target="4x the limit"
    )


def long_run(bench: Bench) -> Iterator[Result]:
    usual, long = (
        bench.afresh("local", volume_study(bench.data, 1, frames), "--memory", "2GB")()
        for frames in (300, 3000)
    )
    work = "`local`: all three maps of 3,000 frames at 2 mm, `--memory 2GB`"
    yield Result(work, long, limit=Against("300 frames", usual), target="2 GB")
