"""What the host still has to do when a GPU takes no time, which bounds what a GPU can gain.

Run it with `make bench-gpu`, and `ARGS="WORD..."` for the jobs whose names have one of the words.
Each job runs on one thread, after a first run that leaves start-up and compiling out.
"""

import logging
import os
import shutil
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from itertools import chain
from pathlib import Path
from typing import Any, NamedTuple
from unittest.mock import patch

import numpy as np
from threadpoolctl import threadpool_limits

import gpufc
from benchmarks import idle_gpu
from benchmarks.inputs import regional_study, stored_results, volume_study
from gpufc.backend import get_backend, release_gpu
from gpufc.commands.glm.permuting import _Shuffling
from tests import driver

_GRID = {"base": ["6p", "24p", "36p"], "fd_threshold": [False, 0.4], "low_pass": [False, 0.08]}


class Job(NamedTuple):
    name: str
    work: Callable[..., object]  # takes the device
    prepare: Callable[[], object] = lambda: None


class Seconds(NamedTuple):
    cpu: float
    host: float


def _on_scans(data: Path, out: Path) -> Iterator[Job]:
    root, small = volume_study(data, 1), volume_study(data, 1, shape=(37, 44, 37))
    gpufc.ingest(root, store := data / "scans.zarr")
    atlas, clear = root / "400.nii.gz", partial(shutil.rmtree, out, ignore_errors=True)

    def job(name: str, command: Callable[..., object], source: Path, **options: Any) -> Job:
        return Job(name, partial(command, source, out, workers=1, **options), clear)

    def first_run() -> None:
        clear()
        gpufc.run(store, out, atlas=atlas, device="cpu")

    eigen = {"atlas": atlas, "aggregate": "eigen", "level": "voxel"}
    yield job("`run` from .nii.gz", gpufc.run, root, atlas=atlas)
    yield job("`run` from a store", gpufc.run, store, atlas=atlas)
    later = job("`run` from stored means", gpufc.run, out, denoise=["6p", "9p", "24p"])
    yield later._replace(prepare=first_run)
    yield job("Voxel-level eigenvariates from .nii.gz", gpufc.run, root, **eigen)
    yield job("The same from a store", gpufc.run, store, **eigen)
    yield job("`seed` from a store", gpufc.seed, store, seed=f"{atlas}:1")
    yield job("`local --denoise linc` from a store", gpufc.local, store, denoise="linc")
    yield job("`seed --dense`, 12,000 voxels", gpufc.seed, small, dense=True)
    yield job("`lag --voxels`, 12,000 voxels", gpufc.lag, small, voxels=True)


def _on_cohorts(data: Path, out: Path) -> Iterator[Job]:
    def only_means() -> None:
        shutil.rmtree(out, ignore_errors=True)
        root = regional_study(data, 60)
        gpufc.run(root / "runs.csv", out, atlas=root / "400.nii.gz", tables=False, device="cpu")

    def job(name: str, command: Callable[..., object], size: tuple, **options: Any) -> Job:
        def work(device: str) -> object:
            stored = stored_results(data, *size)
            return command(stored, participants=stored / "people.tsv", device=device, **options)

        return Job(name, work)

    sweep = partial(gpufc.sweep, out, out, grid=_GRID, workers=1)
    yield Job("`sweep`, 12 pipelines on 120 runs", sweep, only_means)
    yield job("`compare`, 400 people x 2 sessions", gpufc.compare, (400, 400, 2))
    model = {"formula": "dx + age + sex + fd", "test": "dx", "workers": 1}
    yield job("`glm`, 400 people", gpufc.glm, (400, 400), **model)
    yield job("`glm` with 5,120 permutations", gpufc.glm, (400, 400), permutations=5120, **model)
    predict = partial(gpufc.predict, target="age", workers=1)
    svr = partial(predict, kernel="linear")
    name = "`predict`, 80 people left out in turn, 40 permutations"
    yield job(name, svr, (80, 400), permutations=40)
    name = "`predict`, 1,000 people in 5 folds, 10 permutations"
    yield job(name, svr, (1000, 400), folds=5, permutations=10)
    yield job("`predict --model krr`, 1,000 people", predict, (1000, 400), model="krr", repeats=1)


def _core_seconds(job: Job, device: str) -> float:
    start = time.process_time()
    outcome = job.work(device=device)
    assert not getattr(outcome, "failed", 0), outcome
    return time.process_time() - start


def _measure(job: Job) -> Seconds:
    job.prepare()
    answers = idle_gpu.record(partial(job.work, device="cuda"))
    job.prepare()
    cpu = _core_seconds(job, "cpu")
    for _ in ("compiling", "timed"):
        job.prepare()
        release_gpu()
        get_backend("cuda").xp.get_default_pinned_memory_pool().free_all_blocks()
        driver.reset_counters()
        with idle_gpu.playing_back(answers):
            host = _core_seconds(job, "cuda")
    return Seconds(cpu, host)


@contextmanager
def _timing_permutations() -> Iterator[list[float]]:
    """Yield the seconds of each of `glm`'s tasks, over the four runs of `_measure`."""
    seconds, untimed = [], _Shuffling.__call__

    def timed(*arguments: Any) -> object:
        start, null = time.process_time(), untimed(*arguments)
        seconds.append(time.process_time() - start)
        return null

    with patch.object(_Shuffling, "__call__", timed):
        yield seconds


def main() -> None:
    logging.disable(logging.WARNING)
    os.environ["OMP_NUM_THREADS"] = "1"
    print("| Job | On one core | The host's part | Bound | Pool's peak | Pinned | Copied |")
    print("|---|---|---|---|---|---|---|")
    of_tasks: list[float] = []
    with tempfile.TemporaryDirectory(prefix="gpufc-bench-") as scratch, threadpool_limits(1):
        data, out = Path(scratch), Path(scratch, "out")
        for job in chain(_on_scans(data, out), _on_cohorts(data, out)):
            if not any(word in job.name for word in sys.argv[1:] or [""]):
                continue
            with _timing_permutations() as tasks:
                cpu, host = _measure(job)
            counts = driver.counters()
            copied = counts["bytes up"] + counts["bytes down"]
            sizes = counts["peak bytes"], counts["peak pinned bytes"], copied
            cells = [job.name, f"{cpu:.3g} s", f"{host:.3g} s", f"{cpu / host:.1f}x"]
            cells += (f"{size / 1e6:,.0f} MB" for size in sizes)
            print("|", " | ".join(cells), "|", flush=True)
            of_tasks = tasks or of_tasks
    if of_tasks:
        _, cpu, _, host = 1e3 * np.median(np.reshape(of_tasks, (4, -1)), axis=1)
        print(f"\n128 permutations take a core {cpu:.0f} ms, and the host {host:.1f} ms.")


if __name__ == "__main__":
    main()
