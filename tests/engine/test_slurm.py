"""--scheduler slurm, through stand-ins for SLURM's commands, with everything on loopback."""

import os
import socket
import ssl
import time

import dask
import dask_jobqueue  # noqa: F401  (has the defaults of its settings)
import pytest

import gpufc
from gpufc.backend import machine
from gpufc.engine.compute import slurm
from gpufc.engine.compute.resources import ComputeOptions
from gpufc.engine.compute.scheduling import execute
from tests.studies import runs_table

# The job's file is deleted as soon as sbatch returns, so it is copied before that.
SUBMIT = 'cp "$1" "$0.$$"; setsid bash "$0.$$" >/dev/null 2>&1 & echo $!'
LIST = 'id=${3#*=}; grep -qs "^State:.[^Z]" /proc/$id/status && echo RUNNING; true'
SETTINGS = {"cores": 1, "memory": "2GB", "interface": "lo", "death-timeout": 20}


@pytest.fixture
def commands(tmp_path, monkeypatch):
    def write(**scripts):
        for name, script in scripts.items():
            (tmp_path / name).write_text(f"#!/bin/bash\n{script}\n")
            (tmp_path / name).chmod(0o755)

    write(sbatch=SUBMIT, squeue=LIST, scancel='kill -KILL -- "-$1"')
    monkeypatch.setenv("PATH", f"{tmp_path}:{os.environ['PATH']}")
    monkeypatch.setenv("PYTHONPATH", os.getcwd(), prepend=os.pathsep)
    monkeypatch.setattr(slurm, "_ASK_SECONDS", 0.5)
    settings = SETTINGS | {"shared-temp-directory": str(tmp_path)}
    with dask.config.set({f"jobqueue.slurm.{key}": value for key, value in settings.items()}):
        yield write


def on_slurm(work, tasks, device="cpu"):
    with execute(work, tasks, ComputeOptions(device, scheduler="slurm")) as results:
        return dict(results)


def test_a_study(commands, study, tmp_path):
    assert study.run(scheduler="slurm").ok == len(runs_table(study.out)) == 1
    assert not list(tmp_path.glob(".gpufc-tls*"))  # the keys


def test_a_job_that_its_walltime_ends_is_submitted_again(commands, tmp_path):
    def work(task, _):
        if task == 3 and not (mark := tmp_path / "ended").exists():
            mark.touch()
            os.killpg(0, 9)  # the stand-in's job has a process group of its own
        return os.getpgid(0)

    done = on_slurm(work, range(6))
    assert len(done) == 6 and len(set(done.values())) == 2


def test_jobs_that_are_refused_or_never_start_stop_the_command(commands):
    commands(sbatch="echo 'sbatch: error: invalid partition specified: x' >&2; exit 1")
    with pytest.raises(gpufc.GpufcError, match="invalid partition specified"):
        on_slurm(max, [0])
    commands(sbatch="echo 77", squeue="true", scancel="true")
    with pytest.raises(gpufc.GpufcError, match="No worker has started: see the log of job 77"):
        on_slurm(max, [0])


def test_the_scheduler_takes_only_its_own_credentials(commands):
    with slurm.slurm_workers(ComputeOptions("cpu", scheduler="slurm")) as workers:
        scheduler = workers.client.cluster.scheduler
        assert scheduler.address.startswith("tls://127.0.0.1:")
        assert scheduler.http_server.address == "127.0.0.1"
        assert not scheduler.http_application.applications  # no dashboard
        stranger = ssl.create_default_context()
        stranger.check_hostname, stranger.verify_mode = False, ssl.CERT_NONE
        with (
            socket.create_connection(("127.0.0.1", scheduler.port), 10) as plain,
            pytest.raises(OSError, match=r"(?i)certificate|reset|eof"),
            stranger.wrap_socket(plain, suppress_ragged_eofs=False) as secured,
        ):
            secured.recv(1)


@pytest.mark.cuda
def test_each_worker_of_a_job_gets_a_gpu(commands, node, tmp_path, monkeypatch):
    def work(task, share):
        time.sleep(0.2)
        return share.backend.name, os.getpid()

    node.set(gpus=8, exclusive=True)
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "5,7")
    with dask.config.set({"jobqueue.slurm.cores": 2, "jobqueue.slurm.processes": 2}):
        found = set(on_slurm(work, range(32), "cuda").values())
    assert {(name, node.contexts()[pid]) for name, pid in found} == {("cuda", 5), ("cuda", 7)}
    [job] = tmp_path.glob("sbatch.*")
    assert "--gres=gpu:1" in job.read_text()


@pytest.mark.parametrize(
    ("variables", "cores", "megabytes"),
    [
        ({"NTASKS": 4, "CPUS_PER_TASK": 2, "MEM_PER_CPU": 100}, 2, 200),
        ({"TASKS_PER_NODE": "4(x2),3", "CPUS_PER_TASK": 2, "MEM_PER_NODE": 800}, 2, 200),
        ({"STEP_ID": 0, "STEP_TASKS_PER_NODE": 4, "MEM_PER_NODE": 800}, 2, 200),
        ({"NTASKS": 4, "MEM_PER_NODE": 800}, 8, 800),  # a batch script, alone
    ],
)
def test_tasks_share_their_node(variables, cores, megabytes, monkeypatch):
    monkeypatch.setattr("os.sched_getaffinity", lambda _: range(64))
    monkeypatch.setattr(machine, "_core_quotas", list)
    for name, value in {"CPUS_ON_NODE": 8, **variables}.items():
        monkeypatch.setenv(f"SLURM_{name}", str(value))
    assert (machine.cores(), machine.memory_bytes()) == (cores, megabytes * 2**20)
