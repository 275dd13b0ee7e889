"""Real schedulers and worker processes on loopback, and jobs that are killed."""

import os
import signal
import subprocess
import sys
import threading
import time
from contextlib import suppress
from functools import partial

import numpy as np
import psutil
import pytest
from threadpoolctl import threadpool_info

import gpufc
from gpufc.engine.compute.resources import ComputeOptions
from gpufc.engine.compute.scheduling import WorkerDied, execute
from tests import emulator
from tests.studies import Study, cli, runs_table

PEOPLE = 40


@pytest.fixture(scope="module")
def cohort(tmp_path_factory):
    """A study whose `out` holds the results of an undisturbed job."""
    names = [f"sub-{n:02d}_task-rest" for n in range(PEOPLE)]
    study = Study(tmp_path_factory.mktemp("cohort"), names, frames=120)
    study.run()
    return study


def assert_undisturbed(cohort, out, tolerance=0):
    ours, theirs = (gpufc.open_results(folder).edges().compute() for folder in (out, cohort.out))
    np.testing.assert_allclose(ours, theirs, 0, tolerance)
    assert runs_table(out).status.tolist() == ["ok"] * PEOPLE
    files = [
        {p.relative_to(o): p.read_bytes() for p in o.glob("sub-*/func/*")}
        for o in (out, cohort.out)
    ]
    assert files[0].keys() == files[1].keys() and (tolerance or files[0] == files[1])


def start(cohort, out, *words):
    words = (
        "-m",
        "gpufc",
        "run",
        cohort.root,
        out,
        "--atlas",
        cohort.atlas,
        "--device",
        "cpu",
        *words,
    )
    return subprocess.Popen(
        [sys.executable, *map(str, words)],
        # A suite that was started in the background ignores Ctrl-C, and so would its children.
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
    )


def wait_for(job, out, results):
    deadline = time.monotonic() + 120
    while len(list(out.glob("results.zarr/results/sub-*"))) < results:
        assert job.poll() is None and time.monotonic() < deadline
        time.sleep(0.002)


def test_two_workers_on_emulated_gpus(cohort, tmp_path):
    words = "run", cohort.root, tmp_path, "--atlas", cohort.atlas, "--device=cuda", "--workers=2"
    done = cli(*words, env=emulator.environment() | {"SIMULATED_GPUS": "2"})
    assert "emulated GPU" in done.stderr and "2 worker process" in done.stderr
    assert_undisturbed(cohort, tmp_path, 1e-5)


def test_a_scheduler_by_address(cohort, tmp_path):
    from distributed import LocalCluster

    where = {
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
        "local_directory": str(tmp_path),
    }
    with LocalCluster(n_workers=2, threads_per_worker=1, **where) as cluster:
        cohort.run(out=tmp_path / "out", workers=None, scheduler=cluster.scheduler_address)
    assert_undisturbed(cohort, tmp_path / "out")


def test_a_killed_worker(cohort, tmp_path):
    job = start(cohort, tmp_path, "--workers", 2)
    wait_for(job, tmp_path, 5)
    children = psutil.Process(job.pid).children()
    next(child for child in children if "spawn_main" in " ".join(child.cmdline())).kill()
    assert "Traceback" not in job.communicate(timeout=200)[1] and job.returncode == 0
    assert_undisturbed(cohort, tmp_path)


def test_the_whole_command_killed_at_random_moments(cohort, tmp_path):
    rng = np.random.default_rng(0)
    for results, how in (
        (1, signal.SIGKILL),
        (8, signal.SIGINT),
        (15, signal.SIGKILL),
        (22, signal.SIGTERM),
    ):
        job = start(cohort, tmp_path, "--workers", 1 if results == 1 else 2)
        wait_for(job, tmp_path, results)
        time.sleep(rng.uniform(0, 0.02))
        os.killpg(job.pid, how)
        said = job.communicate(timeout=100)[1]  # ends only when the workers have ended too
        if how != signal.SIGKILL:
            assert job.returncode == 130 and "Interrupted" in said and "Traceback" not in said, said
        with suppress(gpufc.InputError):  # of a store with nothing finished
            partial, whole = gpufc.open_results(tmp_path), gpufc.open_results(cohort.out)
            for name in partial.names():
                np.testing.assert_array_equal(partial.connectome(name), whole.connectome(name))
    assert 0 < cohort.run(out=tmp_path).skipped < PEOPLE
    assert_undisturbed(cohort, tmp_path)


def test_jobs_share_one_out(cohort, tmp_path):
    labels = np.array_split([f"{n:02d}" for n in range(PEOPLE)], 3)
    jobs = [
        start(cohort, tmp_path, "--workers", 1, *(f"--participant-label={x}" for x in some))
        for some in labels
    ]
    assert [(job.communicate(timeout=200), job.returncode)[1] for job in jobs] == [0, 0, 0]
    assert_undisturbed(cohort, tmp_path)


def test_a_task_that_keeps_killing_its_worker_fails_alone(tmp_path):
    def work(folder, task, _):
        (folder / str(task)).touch()
        return os._exit(1) if task == 20 else task

    with execute(partial(work, tmp_path), range(30), ComputeOptions("cpu", 2)) as results:
        done = dict([next(results)])
        time.sleep(0.5)
        assert len(list(tmp_path.iterdir())) <= 4  # no more are in flight
        done.update(results)
    assert isinstance(done.pop(20), WorkerDied) and done == {n: n for n in range(30) if n != 20}


def blas_threads(task, share):
    return share.threads, {pool["num_threads"] for pool in threadpool_info()}


def test_workers_ignore_a_thread_count_that_was_meant_for_the_whole_job(monkeypatch):
    monkeypatch.setattr("gpufc.backend.machine.cores", lambda: 2)
    for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
        monkeypatch.setenv(name, "2")
    with execute(blas_threads, [0, 1], ComputeOptions("cpu", 2)) as results:
        assert [found for _, found in results] == [(1, {1})] * 2
    assert os.environ["OPENBLAS_NUM_THREADS"] == "2"


@pytest.mark.parametrize(
    ("first", "seen"), [(KeyboardInterrupt, KeyboardInterrupt), (ValueError, RuntimeError)]
)
def test_an_interrupt_is_not_hidden_by_the_lock_that_it_breaks(first, seen):
    def work(task, share):
        with (lock := threading.Lock()):
            lock.release()
            raise first

    with pytest.raises(seen), execute(work, [0], ComputeOptions("cpu")) as results:
        list(results)


def test_a_scheduler_that_goes_stops_the_job(tmp_path, monkeypatch):
    from distributed import LocalCluster

    monkeypatch.setattr("gpufc.engine.compute.clusters._CONNECTING_SECONDS", 3)
    where = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "processes": False}
    with LocalCluster(
        n_workers=1, protocol="tcp", local_directory=str(tmp_path), **where
    ) as cluster:
        compute = ComputeOptions("cpu", scheduler=cluster.scheduler_address)
        with (
            pytest.raises(gpufc.GpufcError, match="scheduler has gone"),
            execute(lambda *_: time.sleep(0.1), range(999), compute) as results,
        ):
            next(results)
            cluster.close()
            list(results)
