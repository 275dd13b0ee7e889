"""Dividing a machine among tasks."""

import logging
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

from gpufc.backend import DEVICES, Backend, Gpu, get_backend, has_opened_cuda, machine
from gpufc.engine.compute.devices import Demand, share_gpu
from gpufc.errors import InputError, check_choice

PROCESS_BYTES = 330_000_000  # Python with NumPy, SciPy, Numba, Zarr and Dask loaded
COORDINATOR_BYTES = 200_000_000
_LEAST_TASK_BYTES = 150_000_000
_LARGEST_TILE_BYTES = 2**28
# Up to this many tasks, starting processes costs more than sharing one interpreter does.
SMALL_JOB = 64
# Reading releases the interpreter, and a few threads seldom wait for it. Each process on a GPU
# costs a context there, and needs room for its tiles.
_THREADS_A_PROCESS = 4
_GPU_BYTES_A_PROCESS = 2**32

log = logging.getLogger("gpufc")


@dataclass(frozen=True)
class ComputeOptions:
    """Where work runs, as the user asked for it."""

    device: str = "auto"
    workers: int | None = None
    memory_bytes: int | None = None
    scheduler: str | None = None
    demand: Demand = "reading"  # of the job, for "auto"
    wants_processes: bool = False  # its tasks are few and long, and hold the interpreter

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
    processes_a_gpu: int = 1

    @property
    def backend(self) -> Backend:
        if self.device == "cpu":
            return get_backend("cpu", self.threads)
        share_gpu(backend := get_backend("cuda"), self.processes_a_gpu)
        return backend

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


def plan_layout(compute: ComputeOptions, gpus: Sequence[Gpu], tasks: int) -> ClusterLayout:
    """Size a cluster to the job, and to the cores and memory that are really there.

    With GPUs, as without, there is a task for each core. They share a few processes on each GPU.
    """
    memory, cores = compute.memory_bytes or machine.memory_bytes(), machine.cores()
    workers, slots = min(compute.workers or cores, tasks), 1
    inside = tasks <= SMALL_JOB and (
        workers == 1 or not (compute.workers or compute.wants_processes)
    )
    if gpus:
        workers = _processes_on_gpus(compute, gpus, at_once := min(cores, tasks))
        # A GPU that this process has opened may take no other context.
        taken = gpus[0].is_exclusive and has_opened_cuda()
        inside = taken or (workers == 1 and tasks <= SMALL_JOB)
        workers = 1 if taken else workers
        slots = 1 if compute.workers == 1 else math.ceil(at_once / workers)

    def spare() -> int:
        fixed = PROCESS_BYTES if inside else COORDINATOR_BYTES + workers * PROCESS_BYTES
        return (memory - fixed) // (workers * slots)

    while slots > 1 and spare() < _LEAST_TASK_BYTES:
        slots -= 1
    while workers > 1 and spare() < _LEAST_TASK_BYTES:
        workers -= 1
    if compute.workers and not gpus and workers < min(compute.workers, tasks):
        log.warning("%.0f MB of memory holds only %d worker(s).", memory / 1e6, workers)
    inside = inside or spare() < _LEAST_TASK_BYTES
    if spare() < _LEAST_TASK_BYTES:
        least = (PROCESS_BYTES + _LEAST_TASK_BYTES) / 1e6
        log.warning("%.0f MB of memory is too little: expect up to %.0f MB.", memory / 1e6, least)
    share = TaskResources(
        "cuda" if gpus else "cpu",
        machine.threads_each(workers * slots),
        max(spare(), _LEAST_TASK_BYTES),
        math.ceil(workers / len(gpus)) if gpus and not inside else 1,
    )
    return ClusterLayout(*((0, workers * slots) if inside else (workers, slots)), share)


def _processes_on_gpus(compute: ComputeOptions, gpus: Sequence[Gpu], at_once: int) -> int:
    """Return as many on each GPU as the cores call for, and as the least of the GPUs holds."""
    room = min(1 if gpu.is_exclusive else gpu.memory_bytes // _GPU_BYTES_A_PROCESS for gpu in gpus)
    asked, most = compute.workers, max(room, 1) * len(gpus)
    if asked and asked > most:
        log.warning("The GPU(s) hold only %d worker(s), which share the cores.", most)
    each = math.ceil(at_once / len(gpus) / (1 if compute.wants_processes else _THREADS_A_PROCESS))
    return min(asked or each * len(gpus), most, at_once)


def share_of_worker(device: str, memory_bytes: int | None, processes_a_gpu: int) -> TaskResources:
    """Return a task's share of the Dask worker that it runs on, which someone else has sized."""
    from distributed import get_worker

    worker = get_worker()
    memory = memory_bytes or worker.memory_manager.memory_limit or machine.memory_bytes()
    each = (memory - PROCESS_BYTES) // worker.state.nthreads
    return TaskResources(device, 1, max(each, _LEAST_TASK_BYTES), processes_a_gpu)
