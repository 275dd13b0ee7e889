"""Delays and graph measures."""

import sys
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import Any

import numpy as np

import gpufc
from benchmarks.harness import Bench, Result, Timing, agree, command, timed
from gpufc.backend.machine import cores


def _series(count: int) -> np.ndarray:
    rng = np.random.default_rng(0)
    x = rng.standard_normal((400, count), np.float32)
    x += rng.standard_normal((400, 7), np.float32) @ rng.normal(0, 0.3, (7, count)).astype("f4")
    return gpufc.clean(x, tr=2.0, low_pass=0.1, device="cpu")


def delays(bench: Bench) -> Iterator[Result]:
    x = _series(5000 * round(bench.scale**0.5))
    ours = timed(lambda: gpufc.time_delays(x, tr=2.0, device=bench.device).shape)
    products = timed(lambda: [(x[k:].T @ x[: 400 - k]).shape for k in range(4)])
    work = f"`time_delays`: {x.shape[1]:,} series x 400 frames, TR 2 s"
    yield bench.result(work, ours, limit=("its four products", products), target="1.2x the limit")


def projection(bench: Bench) -> Iterator[Result]:
    x = _series(30_000 * round(bench.scale**0.5))
    ours = timed(partial(gpufc.lag_projection, x, tr=2.0, weighted=True, device=bench.device))
    yield Result(f"`lag_projection`: {x.shape[1]:,} x 400", ours(), target="1.5 GB")


def _toolbox(r: np.ndarray, cost: float) -> list[np.ndarray]:
    import bct

    w = bct.threshold_proportional(np.maximum(r, 0), cost)
    between = bct.betweenness_wei(bct.invert(w)) / (199 * 198)
    return [bct.strengths_und(w), between, bct.clustering_coef_wu(w), bct.efficiency_wei(w, True)]


def graphs(bench: Bench) -> Iterator[Result]:
    r = gpufc.connectome(_series(200), kind="correlation").astype(float)
    costs = [0.2] * cores()  # so that the peer's processes have the same work

    def toolbox() -> list[list[np.ndarray]]:
        with ProcessPoolExecutor(cores()) as pool:
            return list(pool.map(partial(_toolbox, r), costs))

    ours = timed(
        lambda: [[x[0] for x in gpufc.graph_measures(r, costs=[c]).values()] for c in costs]
    )
    work = f"Graph measures: {len(costs)} graphs of 200 nodes at a cost of 0.2, on one core"
    if (
        found := bench.result(work, ours, ("bctpy, a process a core", timed(toolbox)), target="20x")
    ).peer:
        agree(np.abs(np.subtract(found.ours.value, found.peer.timing.value)).max(), 1e-9)
    yield found
    if not bench.is_quick:
        yield bench.result(
            "`graph`: 175 people x 200 nodes, 10 costs",
            partial(_whole_command, bench),
            with_baseline=True,
        )


def _whole_command(bench: Bench, **options: Any) -> Timing:
    """Each version makes its own OUT, of simulated series."""
    folder, rows = bench.fresh(), ["bold,subject,tr"]
    folder.mkdir()
    for person, x in enumerate(np.split(_series(175 * 200)[:176], 175, axis=1)):
        np.save(folder / f"{person}.npy", x)
        rows.append(f"{person}.npy,{person},2")
    (folder / "runs.csv").write_text("\n".join(rows))
    bench.gpufc(
        "run", folder / "runs.csv", folder / "out", "--denoise", "none", "--no-tables", **options
    )
    return command(sys.executable, "-m", "gpufc", "graph", folder / "out", **options)
