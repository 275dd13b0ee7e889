"""How `gpufc run` scales: with workers, with runs, with variants, and within --memory."""

import os
import sys
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import gpufc
from benchmarks.harness import Against, Bench, Measure, Result, agree, command, in_turn
from benchmarks.inputs import volume_study

_SMALL = {"frames": 120, "shape": (12, 14, 12)}
_TWELVE = "none baseline 6p 9p 12p 24p 27p 32p 36p 36pscrub hcpminimal hcpfix"


def workers(bench: Bench) -> Iterator[Result]:
    # With over 64 runs, one worker is a Dask worker too.
    root = volume_study(bench.data, 66, frames=150, shape=(61, 73, 61))
    words = "run", root, "--atlas", root / "400.nii.gz", "--no-tables", "--workers"
    two, one = (bench.afresh(*words, n, env={**os.environ, "OMP_NUM_THREADS": "1"}) for n in (2, 1))
    work = "`run`: 66 3 mm runs of 150 frames, on two single-threaded workers"
    yield bench.result(work, two, ("on one", one), target="1.8x")


def many_runs(bench: Bench) -> Iterator[Result]:
    def run(runs: int, out: Path) -> Measure:
        root = volume_study(bench.data, runs, **_SMALL)
        words = "run", root, out, "--atlas", root / "100.nii.gz", "--no-tables"
        return partial(bench.gpufc, *words, memory="first")

    few = run(300 * bench.scale, bench.fresh())()
    many = (again := run(3000 * bench.scale, out := bench.fresh()))()
    yield Result(f"`run`: {300 * bench.scale:,} small runs; memory of the coordinator", few)
    target = "11x the time, 1.5x the memory"
    yield Result("Ten times as many", many, limit=Against("the row above", few), target=target)
    yield Result("Resuming them", *in_turn(again), Against("computing them", many), target="20x")
    status = partial(command, sys.executable, "-m", "gpufc", "status", out, memory="first")
    yield Result("`status` of them", *in_turn(status), target="5 s")


def variants(bench: Bench) -> Iterator[Result]:
    root = volume_study(bench.data, 4)
    one = bench.afresh("run", root, "--atlas", root / "400.nii.gz", "--no-tables")
    words = [f"--atlas={root}/{n}.nii.gz" for n in (100, 400, 1000)]
    many = bench.afresh(
        "run", root, *words, *(f"--denoise={n}" for n in _TWELVE.split()), "--no-tables"
    )
    work = "`run`: 12 strategies on 100, 400 and 1,000 parcels, 4 .nii.gz runs"
    yield bench.result(work, many, limit=("one strategy on 400", one), target="1.2x the limit")


def memory(bench: Bench) -> Iterator[Result]:
    root = volume_study(bench.data, 1, frames=1200)
    words = "--atlas", root / "400.nii.gz", "--aggregate", "eigen", "--level", "voxel"
    free = bench.gpufc("run", root, free_out := bench.fresh("free"), *words)
    held = bench.gpufc("run", root, bench.fresh(), *words, "--memory", "600MB")
    a, b = (gpufc.open_results(out).edges().compute() for out in (free_out, bench.scratch / "out"))
    agree(abs(a - b).max(), 1e-5)
    work = "Eigenvariates of a 1,200-frame 2 mm run, `--memory 600MB`"
    yield Result(work, held, limit=Against("no limit", free), target="600 MB")
