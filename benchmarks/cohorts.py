"""How `gpufc run` scales: with workers, with runs, with variants, and within --memory."""

import os
from collections.abc import Iterator

import gpufc
from benchmarks.harness import Against, Bench, Result, agree
from benchmarks.inputs import volume_study

_SMALL = {"frames": 120, "shape": (12, 14, 12)}
_TWELVE = "none baseline 6p 9p 12p 24p 27p 32p 36p 36pscrub hcpminimal hcpfix"


def workers(bench: Bench) -> Iterator[Result]:
    root = volume_study(bench.data, 32)
    words = "--atlas", root / "400.nii.gz", "--no-tables", "--workers"
    env = {**os.environ, "OMP_NUM_THREADS": "1"}
    two, one = (bench.gpufc("run", root, bench.fresh(), *words, n, env=env) for n in (2, 1))
    work = "`run`: 32 2 mm runs on two single-threaded workers"
    yield Result(work, two, Against("one worker", one), target="1.8x")


def many_runs(bench: Bench) -> Iterator[Result]:
    timings = []
    for runs in (1000, 10_000):
        root = volume_study(bench.data, runs, **_SMALL)
        words = "run", root, bench.fresh(), "--atlas", root / "100.nii.gz", "--no-tables"
        timings.append(bench.gpufc(*words, memory="first"))
    few, many = timings
    yield Result("`run`: 1,000 small runs; memory of the coordinator", few)
    target = "11x the time, 1.5x the memory"
    yield Result("The same, 10,000 runs", many, limit=Against("1,000 runs", few), target=target)
    again = min(bench.gpufc(*words, memory="first") for _ in range(2))
    yield Result("Resuming them", again, Against("computing them", many), target="20x")


def variants(bench: Bench) -> Iterator[Result]:
    root = volume_study(bench.data, 8)
    one = bench.best("run", root, "--atlas", root / "400.nii.gz", "--no-tables")
    words = [f"--atlas={root}/{n}.nii.gz" for n in (100, 400, 1000)]
    words += [f"--denoise={name}" for name in _TWELVE.split()]
    many = bench.best("run", root, *words, "--no-tables")
    work = "`run`: 12 strategies on 100, 400 and 1,000 parcels, 8 .nii.gz runs"
    yield Result(work, many, limit=Against("one strategy on 400", one), target="1.5x the limit")


def memory(bench: Bench) -> Iterator[Result]:
    root = volume_study(bench.data, 1, frames=1200)
    words = "--atlas", root / "400.nii.gz", "--aggregate", "eigen", "--level", "voxel"
    free = bench.gpufc("run", root, free_out := bench.fresh("free"), *words)
    held = bench.gpufc("run", root, bench.fresh(), *words, "--memory", "600MB")
    a, b = (gpufc.open_results(out).edges().compute() for out in (free_out, bench.scratch / "out"))
    agree(abs(a - b).max(), 1e-5)
    work = "Eigenvariates of a 1,200-frame 2 mm run, `--memory 600MB`"
    yield Result(work, held, limit=Against("no limit", free), target="600 MB")
