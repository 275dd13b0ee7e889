"""How `gpufc run` scales: with workers, with runs, with variants, and within --memory."""

import os
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from statistics import fmean

import gpufc
from benchmarks.harness import Against, Bench, Result, Timing, agree, timed
from benchmarks.inputs import volume_study
from benchmarks.main_job import inflate

_SMALL = {"frames": 120, "shape": (12, 14, 12)}
_TWELVE = "none baseline 6p 9p 12p 24p 27p 32p 36p 36pscrub hcpminimal hcpfix"


def _in_turn(work: str, measure: Callable[[int], Timing], rounds: int, target: str = "") -> Result:
    """Set two against one, in an order that lets a drift in the machine's speed fall on both."""
    timings: dict[int, list[Timing]] = {1: [], 2: []}
    for n in (2, 1, 1, 2) * rounds:
        timings[n].append(measure(n))
    one, two = (
        Timing(fmean(t.seconds for t in own), max(t.peak_bytes for t in own))
        for own in timings.values()
    )
    return Result(work, two, Against("on one", one), target=target)


def workers(bench: Bench) -> Iterator[Result]:
    # With over 64 runs, one worker is a Dask worker too.
    root = volume_study(bench.data, 128, frames=150, shape=(61, 73, 61))
    words = "--atlas", root / "400.nii.gz", "--no-tables", "--workers"
    env, scans = {**os.environ, "OMP_NUM_THREADS": "1"}, list(root.rglob("*_bold.nii.gz"))[:2]

    def command(n: int) -> Timing:
        return bench.gpufc("run", root, bench.fresh(), *words, n, env=env)

    def inflating(n: int) -> Timing:
        with ThreadPoolExecutor(n) as threads:
            return timed(lambda: list(threads.map(inflate, scans)), 1)

    work = "`run`: 128 3 mm runs of 150 frames, on two single-threaded workers"
    yield _in_turn(work, command, 1, "1.8x")
    yield _in_turn("Only inflating two of them, on two threads", inflating, 8)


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
    yield Result(work, many, limit=Against("one strategy on 400", one), target="1.2x the limit")


def memory(bench: Bench) -> Iterator[Result]:
    root = volume_study(bench.data, 1, frames=1200)
    words = "--atlas", root / "400.nii.gz", "--aggregate", "eigen", "--level", "voxel"
    free = bench.gpufc("run", root, free_out := bench.fresh("free"), *words)
    held = bench.gpufc("run", root, bench.fresh(), *words, "--memory", "600MB")
    a, b = (gpufc.open_results(out).edges().compute() for out in (free_out, bench.scratch / "out"))
    agree(abs(a - b).max(), 1e-5)
    work = "Eigenvariates of a 1,200-frame 2 mm run, `--memory 600MB`"
    yield Result(work, held, limit=Against("no limit", free), target="600 MB")
