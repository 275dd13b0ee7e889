"""Starting, joining and closing Dask clusters."""

from __future__ import annotations

import logging
import multiprocessing
import os
import signal
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from types import ModuleType
from typing import TYPE_CHECKING, Any, NamedTuple

from gpufc.engine.compute import own_gpu
from gpufc.engine.compute.resources import ClusterLayout
from gpufc.errors import InputError

if TYPE_CHECKING:
    from distributed import Client
    from distributed.deploy import SpecCluster

_LOOPBACK = "127.0.0.1"
_CONNECTING_SECONDS = _CLOSING_SECONDS = 15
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


class Workers(NamedTuple):
    client: Client
    slots: Callable[[], int]  # how many tasks they take at once
    # Called about every second, and with True when a task has ended.
    supervise: Callable[[bool], None] = lambda _: None


def threads_of(client: Client) -> int:
    """Count a cluster's threads; none, if its scheduler has gone."""
    with suppress(OSError):
        return sum(client.nthreads().values())
    return 0


def addresses_of(client: Client) -> set[str]:
    """Return those of a cluster's workers; none, if its scheduler has gone."""
    with suppress(OSError, RuntimeError):  # the latter once the client has closed
        return set(client.nthreads())
    return set()


@contextmanager
def local_workers(layout: ClusterLayout, gpus: int) -> Iterator[Workers]:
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
        if gpus:
            os.environ[own_gpu.VISIBLE] = own_gpu.first_gpus(gpus)
            preloads = dask.config.get("distributed.nanny.preload")
            options["preload_nanny"] = [*preloads, own_gpu.__name__]
        stack.enter_context(_main_hidden())
        with _interrupts_deferred():
            cluster = LocalCluster(processes=True, **options)
            stack.callback(_close, cluster)
            client = stack.enter_context(Client(cluster, set_as_default=False))
        yield Workers(client, lambda: layout.processes * layout.slots)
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


@contextmanager
def remote_workers(address: str) -> Iterator[Workers]:
    """Join the scheduler at an address."""
    from distributed import Client

    try:
        client = Client(address, timeout=_CONNECTING_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"No Dask scheduler answers at {address} ({error}). Give the address that `dask "
            "scheduler` prints, or leave out --scheduler to use this machine."
        ) from None
    with client:
        yield Workers(client, partial(threads_of, client))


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
