"""Delays and graph measures."""

from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np

import gpufc
from benchmarks.harness import Against, Bench, Result, Timing, agree, timed
from gpufc.backend.machine import cores
from gpufc.scan.measures.graphs import COSTS


def _series(count: int) -> np.ndarray:
    rng = np.random.default_rng(0)
    x = rng.standard_normal((400, count), np.float32)
    x += rng.standard_normal((400, 7), np.float32) @ rng.normal(0, 0.3, (7, count)).astype("f4")
    return gpufc.clean(x, tr=2.0, low_pass=0.1, device="cpu")


def delays(bench: Bench) -> Iterator[Result]:
    x = _series(5000 * round(bench.scale**0.5))
    ours = timed(lambda: gpufc.time_delays(x, tr=2.0, device=bench.device).shape, 5)
    products = timed(lambda: [(x[k:].T @ x[: 400 - k]).shape for k in range(4)], 5)
    work = f"`time_delays`: {x.shape[1]:,} series x 400 frames, TR 2 s"
    yield Result(work, ours, limit=Against("its four products", products), target="1.5x the limit")


def projection(bench: Bench) -> Iterator[Result]:
    x = _series(91_282)
    ours = timed(partial(gpufc.lag_projection, x, tr=2.0, weighted=True, device=bench.device), 1)
    yield Result("`lag_projection`: 91,282 x 400", ours, target="1.5 GB")


def _toolbox(r: np.ndarray, cost: float) -> list[np.ndarray]:
    import bct

    w = bct.threshold_proportional(np.maximum(r, 0), cost)
    between = bct.betweenness_wei(bct.invert(w)) / (199 * 198)
    return [bct.strengths_und(w), between, bct.clustering_coef_wu(w), bct.efficiency_wei(w, True)]


def graphs(bench: Bench) -> Iterator[Result]:
    r = gpufc.connectome(_series(200), kind="correlation").astype(float)
    ours = timed(lambda: np.array([*gpufc.graph_measures(r).values()]))

    def toolbox() -> Timing:
        with ProcessPoolExecutor(cores()) as pool:
            return timed(lambda: list(pool.map(partial(_toolbox, r), COSTS[::-1]))[::-1], 1)

    if (peer := bench.peer("bctpy, a process a core", toolbox)).timing:
        agree(np.abs(ours.value.swapaxes(0, 1) - peer.timing.value).max(), 1e-9)
    yield Result("Graph measures: 200 nodes, 10 costs", ours, peer, target="20x")
