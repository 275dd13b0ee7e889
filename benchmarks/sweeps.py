"""`gpufc sweep`, beside `run` and `compare`, and beside a loop over nilearn's `clean`."""

from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats
from scipy.spatial.distance import pdist
from threadpoolctl import threadpool_limits

from benchmarks.harness import Against, Bench, Result, Timing, agree, timed
from benchmarks.inputs import regional_study
from gpufc.backend.machine import cores
from gpufc.io.strategy_files import to_toml
from gpufc.io.strategy_grids import load_grid
from gpufc.scan.denoising.strategy import Strategy

_GRID = """
base = ["6p", "24p", "36p"]
global_signal = [false, true]
fd_threshold = [false, 0.4]
low_pass = [false, 0.08]
high_pass = [0.008, 0.015]
padding = "odd"
filter_order = 5
"""
_PEER_PIPELINES = 4  # nilearn is timed on a spread of them
_PEOPLE = 60


def _nilearn(root: Path, options: dict[str, str]) -> float:
    """Compute the main scores of one pipeline, and return its QC-FC."""
    from nilearn.signal import clean

    upper, edges, fd = np.triu_indices(400, 1), [], []
    with threadpool_limits(1):
        for person, session in np.ndindex(_PEOPLE, 2):
            signals = np.loadtxt(root / f"{person}-{session + 1}.tsv", skiprows=1)
            steps = np.diff(signals, axis=0, prepend=signals[:1])
            moved = np.abs(steps[:, :6]) @ [1, 1, 1, 50, 50, 50]
            count = 8 if options["base"] == "36p" else 6
            used = [*range(count), *[8] * (options["global_signal"] == "true")]
            expanded = used if options["base"] == "36p" else used[: 6 * (options["base"] == "24p")]
            more = [part[:, expanded] for part in (steps, signals**2, steps**2)]
            kept = np.flatnonzero(moved <= float(options["fd_threshold"].replace("false", "inf")))
            series = clean(
                np.load(root / f"{person}-{session + 1}.npy"),
                confounds=np.hstack([signals[:, used], *more]),
                sample_mask=kept if len(kept) < len(moved) else None,
                t_r=2.0,
                high_pass=float(options["high_pass"]),
                low_pass=None if options["low_pass"] == "false" else float(options["low_pass"]),
                standardize=None,
                butterworth__copy=True,
            )
            edges.append(np.arctanh(np.corrcoef(series.T)[upper]).astype("f4"))
            fd.append(moved.mean())
        sessions, fd = np.reshape(edges, (_PEOPLE, 2, -1)), np.reshape(fd, (-1, 2)).mean(axis=1)
        qcfc = stats.pearsonr(sessions.mean(axis=1), fd[:, None])
        stats.false_discovery_control(qcfc.pvalue)
        stats.spearmanr(qcfc.statistic, pdist(np.argwhere(np.ones((8, 10, 5)))))
        np.corrcoef(*stats.rankdata(sessions, axis=2).transpose(1, 0, 2))
    return float(np.median(np.abs(qcfc.statistic)))


def pipelines(bench: Bench) -> Iterator[Result]:
    root = regional_study(bench.data, _PEOPLE)
    (grid := bench.scratch / "grid.toml").write_text(_GRID)
    points = load_grid(grid)
    some = [points[(7 * k + k // 2 * 5) % len(points)] for k in range(_PEER_PIPELINES)]
    share, atlas = len(points) / len(some), ("--atlas", root / "400.nii.gz")
    ours = bench.afresh("sweep", root / "runs.csv", *atlas, "--grid", grid)
    work = f"`sweep`: {len(points)} pipelines on {2 * _PEOPLE} runs of 300 x 400"
    with ProcessPoolExecutor(cores()) as pool:
        list(pool.map(exec, ["import nilearn.signal"] * cores()))
        loop = partial(pool.map, partial(_nilearn, root), [point.options for point in some])
        name = f"a loop over nilearn's `clean`, a process a core, from {len(some)} pipelines"
        found = bench.result(
            work, ours, (name, timed(lambda: list(loop()), times=share)), target="6x"
        )
    table = pd.read_csv(bench.scratch / "out/group/sweep.tsv", sep="\t").set_index("variant")
    for point, qcfc in zip(some, found.peer.timing.value if found.peer else (), strict=False):
        if not point.strategy.fd_threshold:  # nilearn fills censored frames in another way
            agree(abs(qcfc - table.qcfc_median[point.strategy.name]), 1e-3)
    yield found

    def run_and_compare(**options: Any) -> Timing:
        lines = (line for point in points for line in to_toml(point.strategy).splitlines(True))
        usual = to_toml(Strategy()).splitlines(True)  # which an earlier version may not know
        (file := bench.scratch / "all.toml").write_text("".join(x for x in lines if x not in usual))
        words = *atlas, "--denoise", file, "--no-tables"
        first = bench.gpufc("run", root / "runs.csv", bench.fresh(), *words, **options)
        second = bench.gpufc("compare", bench.scratch / "out", **options)
        return first._replace(seconds=first.seconds + second.seconds)

    if bench.baseline:
        peer = Against("`run` and `compare` of the baseline", run_and_compare(cwd=bench.baseline))
        yield Result("The same", found.ours, peer)


def large_cohort(bench: Bench) -> Iterator[Result]:
    """Four pipelines, with the first read; and then more, of which `--scale 25` makes 200."""
    root, out = regional_study(bench.data, 1000), bench.fresh()
    for cutoffs, target in (
        ([0.08], ""),
        (np.linspace(0.07, 0.099, 2 * bench.scale), "4 GB; 2 GB of disk"),
    ):
        keys = 'base = ["24p", "36p"]\nfd_threshold = [false, 0.4]\n'
        keys += f"low_pass = {np.round(cutoffs, 5).tolist()}"
        (grid := bench.scratch / "grid.toml").write_text(keys)
        words = root / "runs.csv", out, "--atlas", root / "400.nii.gz", "--grid", grid
        ours, pairs = bench.gpufc("sweep", *words, memory="all"), 4 * len(cutoffs) * 2000
        disk = sum(path.stat().st_size for path in out.rglob("*")) / 1e9
        work = (
            f"`sweep`: {4 * len(cutoffs)} {'more ' * bool(target)}pipelines on 2,000 runs, at "
            f"{1e3 * ours.core_seconds / pairs:.0f} ms of a core for each pair, leaving "
            f"{disk:.2f} GB; all processes"
        )
        yield Result(work, ours, target=target)
