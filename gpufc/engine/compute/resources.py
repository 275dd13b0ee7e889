"""Dividing a machine among tasks."""

import logging
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

from gpufc.backend import DEVICES, Backend, Gpu, get_backend, has_opened_cuda, machine
from gpufc.engine.compute.devices import Demand, rough_seconds
from gpufc.errors import InputError, check_choice

PROCESS_BYTES = 330_000_000  # Python with NumPy, SciPy, Numba, Zarr and Dask loaded
CUDA_BYTES = 200_000_000  # more for CuPy, NVRTC, a context and pinned buffers
CUML_BYTES = 400_000_000
COORDINATOR_BYTES = 200_000_000
_LEAST_TASK_BYTES = 150_000_000
_LARGEST_TILE_BYTES = 2**28
# Up to this many tasks, starting processes costs more than sharing one interpreter does.
SMALL_JOB = 64
# Reading releases the interpreter, and a few threads seldom wait for it. Each process on a GPU
# costs a context there, and needs room for its tiles.
_THREADS_A_PROCESS = 4
_GPU_BYTES_A_PROCESS, _GPU_BYTES_A_TASK = 2**32, 2**27
_BRIEF_SECONDS = 10  # of one GPU. Workers take about as long to start and to open theirs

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
    # What the job asks of GPUs, if it gets any.
    gpu_flop: float = math.inf  # roughly, in all
    needs_cores: bool = True  # its tasks do much of their work on the host even so
    kept_bytes: int = 0  # that each process keeps on its GPU for all its tasks
    uses_cuml: bool = False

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
    tasks_a_process: int = 1  # which share its part of the GPU
    halvings: int = 0  # of that part, since the GPU has run out of memory
    job: str = ""  # the same for all the tasks of one `execute`

    @cached_property
    def backend(self) -> Backend:
        if self.device == "cpu":
            return get_backend("cpu", self.threads)
        return self._part_of_gpu(self.tasks_a_process)

    def _part_of_gpu(self, parts: int) -> Backend:
        return get_backend("cuda").shared(parts * 2**self.halvings, self.processes_a_gpu)

    @property
    def keeping_bytes(self) -> int:
        """The most of a cohort to keep on the device, for all the tasks of this process."""
        return 0 if self.device == "cpu" else self._part_of_gpu(2).free_bytes()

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


class _Wish(NamedTuple):
    """A layout, before the host's memory is counted."""

    workers: int
    slots: int  # tasks at once, for each worker
    inside: bool  # the workers are threads of this process


def plan_layout(compute: ComputeOptions, gpus: Sequence[Gpu], tasks: int) -> ClusterLayout:
    """Size a cluster to the job, and to the cores and memory that are really there."""
    memory, device = compute.memory_bytes or machine.memory_bytes(), "cuda" if gpus else "cpu"
    workers, slots, inside = _on_gpus(compute, gpus, tasks) if gpus else _on_cpus(compute, tasks)
    each = _process_bytes(compute, device)

    def spare() -> int:
        fixed = each if inside else COORDINATOR_BYTES + workers * each
        return (memory - fixed) // (workers * slots)

    while slots > 1 and spare() < _LEAST_TASK_BYTES:
        slots -= 1
    while workers > 1 and spare() < _LEAST_TASK_BYTES:
        workers -= 1
    if compute.workers and not gpus and workers < min(compute.workers, tasks):
        log.warning("%.0f MB of memory holds only %d worker(s).", memory / 1e6, workers)
    inside = inside or spare() < _LEAST_TASK_BYTES
    if spare() < _LEAST_TASK_BYTES:
        least = (each + _LEAST_TASK_BYTES) / 1e6
        log.warning("%.0f MB of memory is too little: expect up to %.0f MB.", memory / 1e6, least)
    task_bytes = max(spare(), _LEAST_TASK_BYTES)
    processes, slots = (0, workers * slots) if inside else (workers, slots)
    share = TaskResources(
        device,
        machine.threads_each(max(processes, 1) * slots),
        task_bytes,
        math.ceil(processes / len(gpus)) if gpus and processes else 1,
        slots,
    )
    return ClusterLayout(processes, slots, share)


def _process_bytes(compute: ComputeOptions, device: str) -> int:
    """Return the host's memory that a process takes before its first task."""
    if device == "cpu":
        return PROCESS_BYTES
    return PROCESS_BYTES + CUDA_BYTES + (CUML_BYTES if compute.uses_cuml else 0)


def _on_cpus(compute: ComputeOptions, tasks: int) -> _Wish:
    workers = min(compute.workers or machine.cores(), tasks)
    wants_processes = workers > 1 and bool(compute.workers or compute.wants_processes)
    return _Wish(workers, 1, tasks <= SMALL_JOB and not wants_processes)


def _on_gpus(compute: ComputeOptions, gpus: Sequence[Gpu], tasks: int) -> _Wish:
    """Give each core a task, in a few processes on each GPU; or only as many as feed the GPUs."""
    at_once = min(machine.cores(), tasks)
    if not compute.needs_cores:
        at_once = min(at_once, _THREADS_A_PROCESS * len(gpus))
    workers = _processes_on_gpus(compute, gpus, at_once)
    is_small = tasks <= SMALL_JOB or not compute.needs_cores
    is_brief = rough_seconds(gpus[0], compute.demand, compute.gpu_flop) < _BRIEF_SECONDS
    if is_small and is_brief and not (compute.workers or compute.wants_processes):
        workers = 1
    # A GPU that this process has opened may take no other context.
    is_taken = gpus[0].is_exclusive and has_opened_cuda()
    workers = 1 if is_taken else workers
    slots = 1 if compute.workers == 1 else math.ceil(at_once / workers)
    gpu_bytes = min(gpu.memory_bytes for gpu in gpus) // math.ceil(workers / len(gpus))
    most = (gpu_bytes - compute.kept_bytes) // _GPU_BYTES_A_TASK
    most = most if compute.needs_cores else min(most, _THREADS_A_PROCESS)
    return _Wish(workers, max(min(slots, most), 1), is_taken or (workers == 1 and is_small))


def _processes_on_gpus(compute: ComputeOptions, gpus: Sequence[Gpu], at_once: int) -> int:
    """Return as many on each GPU as the cores call for, and as the least of the GPUs holds."""
    needed = max(_GPU_BYTES_A_PROCESS, 2 * compute.kept_bytes)
    room = min(1 if gpu.is_exclusive else gpu.memory_bytes // needed for gpu in gpus)
    asked, most = compute.workers, max(room, 1) * len(gpus)
    if asked and asked > most:
        log.warning("The GPU(s) hold only %d worker(s), which share the cores.", most)
    each = math.ceil(at_once / len(gpus) / (1 if compute.wants_processes else _THREADS_A_PROCESS))
    return min(asked or each * len(gpus), most, at_once)


def whole_process(device: str) -> TaskResources:
    """Return the share of a command that is its own one task."""
    return TaskResources(device, machine.threads_each(1), machine.memory_bytes())


def share_of_worker(compute: ComputeOptions, device: str) -> TaskResources:
    """Return a task's share of the Dask worker that it runs on, which someone else has sized."""
    from distributed import get_worker

    worker = get_worker()
    memory = compute.memory_bytes or worker.memory_manager.memory_limit or machine.memory_bytes()
    tasks = worker.state.nthreads
    each = (memory - _process_bytes(compute, device)) // tasks
    return TaskResources(device, 1, max(each, _LEAST_TASK_BYTES), tasks_a_process=tasks)
