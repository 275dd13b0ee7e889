"""Dividing a machine among tasks."""

import logging
import re
import threading
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace
from typing import Self

from gpufc.backend import DEVICES, Backend, get_backend, machine
from gpufc.errors import InputError, check_choice

PROCESS_BYTES = 330_000_000  # Python with NumPy, SciPy, Numba, Zarr and Dask loaded
COORDINATOR_BYTES = 200_000_000
_LEAST_TASK_BYTES = 150_000_000
_AMPLE_TASK_BYTES = 1_000_000_000
_LARGEST_TILE_BYTES = 2**28
# Up to this many tasks, starting processes costs more than sharing one interpreter does.
SMALL_JOB = 64
# One core inflates about 0.3 GB/s, and a GPU takes in far more, so several feed each device.
_READERS_A_GPU = 8

log = logging.getLogger("gpufc")
_device_lock = threading.RLock()


@dataclass(frozen=True)
class ComputeOptions:
    """Where work runs, as the user asked for it."""

    device: str = "auto"
    workers: int | None = None
    memory_bytes: int | None = None
    scheduler: str | None = None

    @classmethod
    def parse(
        cls,
        device: str,
        workers: int | None = None,
        memory: str | int | None = None,
        scheduler: str | None = None,
    ) -> Self:
        check_choice("device", device, DEVICES)
        if workers is not None and not (isinstance(workers, int) and 1 <= workers <= 100_000):
            raise InputError(f"--workers must be a whole number from 1 up, not {workers!r}.")
        return cls(device, workers, _parse_bytes(memory), scheduler)


def _parse_bytes(size: str | int | None) -> int | None:
    if size is None or isinstance(size, int):
        return size
    match = re.fullmatch(r"(\d+\.?\d*|\.\d+) *([kmgt])(i?)b?", size.strip().lower())
    if match is None:
        raise InputError(f"--memory '{size}' is not a size with a unit. Write it as 8GB or 900MB.")
    base = 1024 if match[3] else 1000
    return int(float(match[1]) * base ** (1 + "kmgt".index(match[2])))


@dataclass(frozen=True)
class TaskResources:
    """What one task may use."""

    device: str
    threads: int
    memory_bytes: int

    @property
    def backend(self) -> Backend:
        return get_backend("cpu", self.threads) if self.device == "cpu" else get_backend("cuda")

    @property
    def buffer_bytes(self) -> int:
        """The most for scans' values, with their smoothed and denoised copies."""
        return self.memory_bytes // 2

    @property
    def reading_bytes(self) -> int:
        """The most for an inflated file and what is held of it. Dask pauses a worker at 80 %."""
        return self.memory_bytes * 7 // 10

    @property
    def tile_bytes(self) -> int:
        return min(self.memory_bytes // 5, _LARGEST_TILE_BYTES)

    def turn(self) -> AbstractContextManager[object]:
        """Wait for the device. Tasks take turns on a GPU, and read their scans meanwhile."""
        return _device_lock if self.device == "cuda" else nullcontext()


@dataclass(frozen=True)
class ClusterLayout:
    """A cluster on this machine."""

    processes: int  # 0: the tasks run in this process
    slots: int  # tasks at once, in each process
    share: TaskResources

    def describe(self) -> str:
        if self.processes == 0:
            return f"{self.slots} at a time, in this process"
        return f"{self.processes * self.slots} at a time, in {self.processes} worker process(es)"


def plan_layout(compute: ComputeOptions, device: str, gpus: int, tasks: int) -> ClusterLayout:
    """Size a cluster to the job, and to the cores and memory that are really there."""
    memory = compute.memory_bytes or machine.memory_bytes()
    on_gpu, cores = device == "cuda", machine.cores()
    if on_gpu and (compute.workers or 0) > gpus:
        log.warning("There are %d GPU(s), and each takes one worker.", gpus)
        compute = replace(compute, workers=gpus)
    workers = min(compute.workers or (gpus if on_gpu else cores), tasks)
    inside = tasks <= SMALL_JOB and (workers == 1 or not (compute.workers or on_gpu))
    readers = min(max(cores // workers, 2), _READERS_A_GPU, -(-tasks // workers)) if on_gpu else 1

    def spare() -> int:
        fixed = PROCESS_BYTES if inside else COORDINATOR_BYTES + workers * PROCESS_BYTES
        return (memory - fixed) // (workers * readers)

    while readers > 1 and spare() < _AMPLE_TASK_BYTES:
        readers -= 1
    while workers > 1 and spare() < _LEAST_TASK_BYTES:
        workers -= 1
    if compute.workers and workers < min(compute.workers, tasks):
        log.warning("%.0f MB of memory holds only %d worker(s).", memory / 1e6, workers)
    inside = inside or spare() < _LEAST_TASK_BYTES
    if spare() < _LEAST_TASK_BYTES:
        least = (PROCESS_BYTES + _LEAST_TASK_BYTES) / 1e6
        log.warning("%.0f MB of memory is too little: expect up to %.0f MB.", memory / 1e6, least)
    share = TaskResources(
        device, machine.threads_each(workers * readers), max(spare(), _LEAST_TASK_BYTES)
    )
    return (
        ClusterLayout(0, workers * readers, share)
        if inside
        else ClusterLayout(workers, readers, share)
    )


def share_of_worker(device: str, memory_bytes: int | None) -> TaskResources:
    """Return a task's share of the Dask worker that it runs on, which someone else has sized."""
    from distributed import get_worker

    worker = get_worker()
    memory = memory_bytes or worker.memory_manager.memory_limit or machine.memory_bytes()
    each = (memory - PROCESS_BYTES) // worker.state.nthreads
    return TaskResources(device, 1, max(each, _LEAST_TASK_BYTES))
