"""Starting, joining and closing Dask clusters."""

from __future__ import annotations

import logging
import multiprocessing
import os
import signal
import sys
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from types import ModuleType
from typing import TYPE_CHECKING, Any

from gpufc.engine.resources import ClusterLayout, ComputeOptions
from gpufc.errors import DeviceError, InputError

if TYPE_CHECKING:
    from distributed import Client
    from distributed.deploy import Cluster, SpecCluster

_LOOPBACK = "127.0.0.1"
_CLOSING_SECONDS = 15
_THREAD_SETTINGS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")
_SETTINGS: dict[str, Any] = {
    "distributed.scheduler.allowed-failures": 0,  # `scheduling` retries, and finds the culprit
    "distributed.scheduler.worker-ttl": None,  # a dead local worker closes its connection
    "distributed.scheduler.http.routes": [],
    "distributed.scheduler.active-memory-manager.start": False,
    # With Dask's default, every block of a scan would get new pages from the system.
    "distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": None,
    "distributed.worker.http.routes": [],
    "distributed.worker.profile.enabled": False,
    "distributed.worker.multiprocessing-method": "spawn",  # CUDA does not survive a fork
    "distributed.admin.low-level-log-length": 0,
    "distributed.admin.tick.interval": "500ms",
}


@contextmanager
def local_client(layout: ClusterLayout) -> Iterator[Client]:
    """Start a cluster on this machine, listening on loopback alone."""
    import dask
    from distributed import Client, LocalCluster

    with ExitStack() as stack:
        stack.enter_context(_restoring_environment())
        # Dask's settings give way to these variables, which a batch job sets to all its cores.
        os.environ.update(dict.fromkeys(_THREAD_SETTINGS, str(layout.share.threads)))
        stack.enter_context(dask.config.set(_SETTINGS))
        options: dict[str, Any] = {
            "n_workers": layout.processes,
            "threads_per_worker": layout.slots,
            "host": _LOOPBACK,
            "protocol": "tcp",
            "scheduler_port": 0,
            "dashboard_address": None,
            "scheduler_kwargs": {"dashboard_address": f"{_LOOPBACK}:0"},
            "memory_limit": 0,  # tasks keep to their share; Dask holds only small records
            "local_directory": stack.enter_context(tempfile.TemporaryDirectory(prefix="gpufc-")),
            "silence_logs": logging.CRITICAL + 1,
        }
        stack.enter_context(_main_hidden())
        with _interrupts_deferred():
            if layout.share.device == "cuda":
                cluster = _cuda_cluster(options)
            else:
                cluster = LocalCluster(processes=True, **options)
            stack.callback(_close, cluster)
            client = stack.enter_context(Client(cluster, set_as_default=False))
        yield client
        with suppress(TimeoutError):  # closing can hang while a dead worker is being replaced
            client.wait_for_workers(layout.processes, timeout=_CLOSING_SECONDS)


def _close(cluster: SpecCluster) -> None:
    """Close a local cluster, and end its processes if Dask cannot."""
    try:
        cluster.close(timeout=_CLOSING_SECONDS)
    except TimeoutError:
        for nanny in cluster.workers.values():
            if pid := nanny.pid:
                with suppress(ProcessLookupError):
                    os.kill(pid, signal.SIGTERM)


def _cuda_cluster(options: dict[str, Any]) -> SpecCluster:
    try:
        from dask_cuda import LocalCUDACluster
    except ImportError as error:
        raise DeviceError(
            f"Worker processes on GPUs need dask-cuda, which cannot be imported ({error}). Install "
            "gpufc[cuda12] or gpufc[cuda13], or pass --device cpu."
        ) from None
    return LocalCUDACluster(device_memory_limit=None, **options)


@contextmanager
def remote_client(compute: ComputeOptions) -> Iterator[Client]:
    """Join the scheduler at an address, or start workers as SLURM jobs."""
    from distributed import Client

    with ExitStack() as stack:
        address: Any = compute.scheduler
        if address == "slurm":
            address = stack.enter_context(_slurm_cluster())
            address.scale(jobs=compute.workers or 1)
        try:
            client = stack.enter_context(Client(address, timeout=15, set_as_default=False))
        except (OSError, ValueError) as error:
            raise InputError(
                f"No Dask scheduler answers at {compute.scheduler} ({error}). Give the address "
                "that `dask scheduler` prints, or leave out --scheduler to use this machine."
            ) from None
        yield client


def _slurm_cluster() -> Cluster:
    try:
        from dask_jobqueue import SLURMCluster
    except ImportError:
        raise InputError("--scheduler slurm needs dask-jobqueue. Install gpufc[slurm].") from None
    try:
        return SLURMCluster(silence_logs="error")
    except (ValueError, RuntimeError) as error:
        raise InputError(
            f"The SLURM cluster could not be set up: {error} Set cores, memory and the like under "
            "jobqueue.slurm in Dask's configuration, as docs/clusters.md shows."
        ) from None


@contextmanager
def _restoring_environment() -> Iterator[None]:
    """Dask sets its workers' variables in this process, where they would outlive the cluster."""
    before = dict(os.environ)
    try:
        yield
    finally:
        for name in os.environ.keys() - before.keys():
            del os.environ[name]
        os.environ.update(before)


@contextmanager
def _main_hidden() -> Iterator[None]:
    """Keep spawned workers from running the user's script, which may have no __main__ guard."""
    main = sys.modules["__main__"]
    sys.modules["__main__"] = ModuleType("__main__")
    try:
        yield
    finally:
        sys.modules["__main__"] = main


@contextmanager
def _interrupts_deferred() -> Iterator[None]:
    """Block Ctrl-C. Threads and workers that start meanwhile inherit that, and never see it."""
    if sys.platform == "win32":
        yield
        return
    # Multiprocessing's resource tracker unblocks signals in the thread that starts it, so it is
    # started first, by making something for it to track.
    multiprocessing.get_context("spawn").Lock()
    before = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)
