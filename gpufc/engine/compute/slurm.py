"""Workers as SLURM jobs: submitted through dask-jobqueue, and again when they end."""

from __future__ import annotations

import logging
import os
import re
import subprocess
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field
from functools import partial
from itertools import count, product
from pathlib import Path
from typing import Any

from gpufc.engine.compute import own_gpu
from gpufc.engine.compute.clusters import Workers, threads_of
from gpufc.engine.compute.resources import ComputeOptions
from gpufc.errors import GpufcError, InputError

_NO_DASHBOARD = "127.0.0.1:0"  # Dask always serves HTTP; here, with no pages
_ASK_SECONDS = 10  # between questions to squeue about a job that has no worker
_MOST_BARREN_ROUNDS = 3  # of jobs that end while no task does
_SETTINGS = "jobqueue.slurm in Dask's configuration"
log = logging.getLogger("gpufc")


@contextmanager
def slurm_workers(compute: ComputeOptions) -> Iterator[Workers]:
    import dask
    from distributed import Client

    with ExitStack() as stack:
        stack.enter_context(dask.config.set({"distributed.scheduler.http.routes": []}))
        cluster = stack.enter_context(_cluster(compute.device, stack))
        client = stack.enter_context(Client(cluster, set_as_default=False))
        stack.callback((jobs := _Jobs(cluster)).cancel)
        for _ in range(compute.workers or 1):
            jobs.submit()
        yield Workers(client, partial(threads_of, client), jobs.supervise)


def _credentials(stack: ExitStack, shared_folder: str) -> Any:
    """Return Dask's temporary TLS credentials, as private files that go with the job."""
    from distributed import Security

    made = Security.temporary().get_tls_config_for_role("worker")
    parent = os.path.expanduser(os.path.expandvars(shared_folder))
    folder = stack.enter_context(tempfile.TemporaryDirectory(prefix=".gpufc-tls-", dir=parent))
    for name in ("ca_file", "cert", "key"):
        Path(folder, name).write_text(made[name])
    roles = product(("client", "scheduler", "worker"), ("cert", "key"))
    files = {f"tls_{role}_{name}": f"{folder}/{name}" for role, name in roles}
    return Security(require_encryption=True, tls_ca_file=f"{folder}/ca_file", **files)


def _cluster(device: str, stack: ExitStack) -> Any:
    """Return a cluster with no jobs yet. A scheduler runs any code, so it takes only TLS."""
    import dask

    try:
        import cryptography  # noqa: F401  (makes the temporary credentials)
        from dask_jobqueue import SLURMCluster
    except ImportError as error:
        raise InputError(f"--scheduler slurm needs {error.name}. Install gpufc[slurm].") from None

    def setting(name: str, default: Any) -> Any:
        return dask.config.get(f"jobqueue.slurm.{name}", None) or default

    scheduler = dict(setting("scheduler-options", {}))
    of_workers = list(setting("worker-extra-args", []))
    if not any("dashboard" in key for key in scheduler):
        scheduler |= {"dashboard": False, "dashboard_address": _NO_DASHBOARD}
    if not any("dashboard-address" in word for word in of_workers):
        of_workers += ["--no-dashboard", "--dashboard-address", _NO_DASHBOARD]
    of_workers += ["--preload-nanny", own_gpu.__name__]
    directives = list(setting("job-extra-directives", []))
    if device == "cuda" and not any(re.search("gpu|^-G", line) for line in directives):
        log.info("Each job asks for one GPU. For more, set job-extra-directives in %s.", _SETTINGS)
        directives.append("--gres=gpu:1")
    try:
        return SLURMCluster(
            security=_credentials(stack, setting("shared-temp-directory", "~")),
            scheduler_options=scheduler,
            worker_extra_args=of_workers,
            job_extra_directives=directives,
            silence_logs="error",
        )
    except (ValueError, RuntimeError, OSError) as error:
        raise InputError(
            f"The SLURM cluster could not be set up: {error} Set cores, memory and the like under "
            f"{_SETTINGS}, as docs/clusters.md shows."
        ) from None


@dataclass
class _Job:
    submitted: Any  # dask-jobqueue's
    has_worked: bool = False
    last_heard: float = field(default_factory=time.monotonic)


class _Jobs:
    """The cluster's own scaling neither reports a refused job nor replaces one that has ended."""

    def __init__(self, cluster: Any) -> None:
        self._cluster, self._numbers = cluster, count()
        self._jobs: dict[str, _Job] = {}
        self._ended_since_progress = 0
        self._last_look = 0.0

    def submit(self) -> None:
        cluster, name = self._cluster, f"gpufc-{next(self._numbers)}"
        spec = cluster.new_spec

        async def start() -> Any:
            return await spec["cls"](cluster.scheduler_address, name=name, **spec["options"])

        try:
            self._jobs[name] = _Job(cluster.sync(start))
        except (RuntimeError, ValueError, OSError) as error:
            reason = " ".join(str(error).rpartition("stderr:")[2].split())
            raise GpufcError(
                f"sbatch did not take a job: {reason.rstrip('.')}. Correct {_SETTINGS}, then run "
                "the same command again; finished work is kept."
            ) from None

    def cancel(self) -> None:
        while self._jobs:
            self._cancel(next(iter(self._jobs)))

    def _cancel(self, name: str) -> None:
        with suppress(OSError):
            self._cluster.sync(self._jobs.pop(name).submitted.close)

    def supervise(self, has_progressed: bool) -> None:
        if has_progressed:
            self._ended_since_progress = 0
        if (now := time.monotonic()) < self._last_look + 0.5:
            return
        self._last_look = now
        workers = self._cluster.scheduler_info["workers"].values()
        working = {"-".join(str(worker["name"]).split("-")[:2]) for worker in list(workers)}
        for name, job in list(self._jobs.items()):
            if name in working:
                job.has_worked, job.last_heard = True, now
            elif now > job.last_heard + _ASK_SECONDS:
                job.last_heard, listed = now, _is_listed(job.submitted.job_id)
                if listed is False or (listed is None and job.has_worked):
                    self._replace(name, job)

    def _replace(self, name: str, job: _Job) -> None:
        self._ended_since_progress += 1
        if self._ended_since_progress >= _MOST_BARREN_ROUNDS * len(self._jobs):
            cause = "Raise their walltime or memory" if job.has_worked else "No worker has started"
            raise GpufcError(
                f"{self._ended_since_progress} SLURM jobs have ended without finishing a task. "
                f"{cause}: see the log of job {job.submitted.job_id}, and {_SETTINGS}. Finished "
                "work is kept."
            )
        log.info("SLURM job %s has ended; submitting another.", job.submitted.job_id)
        self._cancel(name)
        self.submit()


def _is_listed(job_id: str) -> bool | None:
    """Tell whether a job is waiting or running; None if SLURM does not say."""
    try:
        words = ["squeue", "--noheader", "--format=%T", f"--jobs={job_id}"]
        done = subprocess.run(words, capture_output=True, text=True, timeout=30)
    except (OSError, subprocess.TimeoutExpired):
        return None
    if done.returncode:
        return False if "Invalid job id" in done.stderr else None
    return done.stdout.strip() not in ("", "COMPLETING")
