"""The one path by which every command spreads its tasks over workers."""

from __future__ import annotations

import logging
import math
import os
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass, replace
from functools import partial
from operator import call
from queue import Empty, SimpleQueue
from secrets import token_hex
from typing import Generic, TypeVar

from threadpoolctl import threadpool_limits

from gpufc.backend.faults import device_faults
from gpufc.engine.compute import clusters, progress
from gpufc.engine.compute.clusters import Workers
from gpufc.engine.compute.devices import DeviceChoice, announce, choose_for_job, claim_gpu, opened
from gpufc.engine.compute.resources import (
    ComputeOptions,
    TaskResources,
    plan_layout,
    share_of_worker,
)
from gpufc.engine.compute.slurm import slurm_workers
from gpufc.errors import DeviceError, GpufcError
from gpufc.io.images.inflating import release_buffers

Task = TypeVar("Task")
Outcome = TypeVar("Outcome")
_ATTEMPTS_ALONE = 2
log = logging.getLogger("gpufc")


@dataclass(frozen=True)
class WorkerDied:
    """Stands for the result of a task that kept killing its worker."""

    reason: str = (
        "Its worker died at every attempt, even with no other run in hand. That is most often "
        "the system's memory running out: lower --memory to what the job really has, or check "
        "the file."
    )


@contextmanager
def execute(
    work: Callable[[Task, TaskResources], Outcome], tasks: Sequence[Task], compute: ComputeOptions
) -> Iterator[Iterator[tuple[Task, Outcome | WorkerDied]]]:
    """Start workers, and give an iterator over each task with ``work(task, share)``.

    No task starts before the iterator does. `work` must read and write storage itself, return
    something small, and be safe to repeat. An exception from it stops the whole job.
    """
    if not tasks:
        yield iter(())
        return
    with ExitStack() as stack:
        results = _start(stack, work, tasks, compute)
        try:
            yield stack.enter_context(progress.tracked(results, len(tasks)))
        except RuntimeError as error:
            # Ctrl-C within `threading`'s own waits can leave a lock released twice.
            if isinstance(error.__context__, KeyboardInterrupt):
                raise KeyboardInterrupt from None
            raise


def _start(
    stack: ExitStack,
    work: Callable[[Task, TaskResources], Outcome],
    tasks: Sequence[Task],
    compute: ComputeOptions,
) -> Iterator[tuple[Task, Outcome | WorkerDied]]:
    if compute.scheduler:
        return _start_remote(stack, work, tasks, compute)
    choice = choose_for_job(compute.device, compute.demand)
    layout = plan_layout(compute, choice.gpus, len(tasks))
    if layout.processes == 0 and choice.gpus:
        choice = opened(compute.device, choice)
        layout = layout if choice.gpus else plan_layout(compute, (), len(tasks))
    if layout.processes == 0:
        import scipy.linalg  # noqa: F401  (has a BLAS of its own, to be limited too)

        announce(choice, f"{len(tasks)} to do: {layout.describe()}.")
        local = partial(_with_share, work, layout.share)
        stack.callback(release_buffers)
        stack.enter_context(threadpool_limits(layout.share.threads))
        if layout.slots == 1:
            return ((task, local(task)) for task in tasks)
        return stack.enter_context(closing(_on_threads(local, tasks, layout.slots)))
    workers = stack.enter_context(clusters.local_workers(layout, len(choice.gpus)))
    if choice.gpus:
        choice = _ask(workers, partial(_opened_on_worker, compute.device, choice))
    announce(choice, f"{len(tasks)} to do: {layout.describe()}.")
    share = replace(layout.share, device=choice.device)
    return _gather(workers, partial(_on_own_worker, work, share), tasks)


def _start_remote(
    stack: ExitStack,
    work: Callable[[Task, TaskResources], Outcome],
    tasks: Sequence[Task],
    compute: ComputeOptions,
) -> Iterator[tuple[Task, Outcome | WorkerDied]]:
    is_ours = compute.scheduler == "slurm"
    workers = stack.enter_context(
        slurm_workers(compute) if is_ours else clusters.remote_workers(str(compute.scheduler))
    )
    if not workers.slots():
        log.info("Waiting for the first worker of %s.", compute.scheduler)
    choice, sharing = _ask(workers, partial(_choose_on_worker, compute, workers.processes_a_job))
    announce(choice, f"Work goes to {compute.scheduler}.")
    share = partial(share_of_worker, choice.device, compute.memory_bytes, sharing)
    return _gather(workers, partial(_on_remote_worker, work, share, is_ours), tasks)


def _ask(workers: Workers, question: Callable[[], Outcome]) -> Outcome:
    [(_, answer)] = _bounded(workers, call, [question], lambda: 1)
    if isinstance(answer, WorkerDied):
        raise DeviceError(
            "A worker died while it opened its device. Check the node with `gpufc doctor`, or "
            "pass --device cpu."
        )
    return answer


def _claim_gpu() -> None:
    from distributed import get_worker

    claim_gpu(str(get_worker().name))


def _opened_on_worker(asked: str, choice: DeviceChoice) -> DeviceChoice:
    _claim_gpu()
    return opened(asked, choice)


def _choose_on_worker(compute: ComputeOptions, processes: int | None) -> tuple[DeviceChoice, int]:
    """Return the device, and how many of a SLURM job's processes share each of its GPUs."""
    visible = len(os.environ.get("CUDA_VISIBLE_DEVICES", "").split(","))
    if processes:
        _claim_gpu()
    choice = opened(compute.device, choose_for_job(compute.device, compute.demand, 1))
    return choice, math.ceil((processes or 1) / visible)


def _on_threads(
    function: Callable[[Task], Outcome], tasks: Sequence[Task], threads: int
) -> Generator[tuple[Task, Outcome], None, None]:
    """A small job is over before a cluster could have started."""
    pool, wait = ThreadPoolExecutor(threads), True
    try:
        yield from zip(tasks, pool.map(function, tasks), strict=True)
    except KeyboardInterrupt:
        wait = False
        raise
    finally:
        pool.shutdown(wait, cancel_futures=True)


def _with_share(
    work: Callable[[Task, TaskResources], Outcome], share: TaskResources, task: Task
) -> Outcome:
    with device_faults():
        return work(task, share)


def _on_own_worker(
    work: Callable[[Task, TaskResources], Outcome], share: TaskResources, task: Task
) -> Outcome:
    _claim_gpu()
    return _with_share(work, share, task)


def _on_remote_worker(
    work: Callable[[Task, TaskResources], Outcome],
    share: Callable[[], TaskResources],
    is_ours: bool,
    task: Task,
) -> Outcome:
    """Someone else's worker keeps the GPU that it was given."""
    return (_on_own_worker if is_ours else _with_share)(work, share(), task)


class _Call(Generic[Task, Outcome]):
    """A task as one opaque callable, which Dask does not search for keys."""

    def __init__(self, function: Callable[[Task], Outcome], task: Task) -> None:
        self.function, self.task = function, task

    def __call__(self) -> Outcome:
        return self.function(self.task)


def _gather(
    workers: Workers, function: Callable[[Task], Outcome], tasks: Sequence[Task]
) -> Iterator[tuple[Task, Outcome | WorkerDied]]:
    # When a worker dies, every task that it held is a suspect. They are tried again one at a
    # time, after the rest, so that only the culprit is blamed.
    suspects = []
    for task, result in _bounded(workers, function, tasks, lambda: 2 * max(workers.slots(), 1)):
        if isinstance(result, WorkerDied):
            suspects.append(task)
        else:
            yield task, result
    if suspects:
        log.warning("A worker died. Trying the %d task(s) that it held again.", len(suspects))
    for task in suspects:
        for _ in range(_ATTEMPTS_ALONE):
            [(_, result)] = _bounded(workers, function, [task], lambda: 1)
            if not isinstance(result, WorkerDied):
                break
        yield task, result


def _bounded(
    workers: Workers,
    function: Callable[[Task], Outcome],
    tasks: Iterable[Task],
    limit: Callable[[], int],
) -> Iterator[tuple[Task, Outcome | WorkerDied]]:
    """Run tasks with no more than `limit` of them in flight."""
    import asyncio

    from distributed import KilledWorker

    client, waiting = workers.client, iter(tasks)
    loop = client.loop.asyncio_loop  # type: ignore[union-attr]

    async def fetch(future: object) -> Outcome:
        """A result can be lost with its worker, and waiting for another must not stop this loop."""
        return await client.gather(future, asynchronous=True)

    flying: dict[Future[Outcome], Task] = {}
    finished: SimpleQueue[Future[Outcome]] = SimpleQueue()
    while True:
        for _, task in zip(range(limit() - len(flying)), waiting, strict=False):
            fetching = fetch(client.submit(_Call(function, task), key=f"gpufc-{token_hex(8)}"))
            flying[future := asyncio.run_coroutine_threadsafe(fetching, loop)] = task
            future.add_done_callback(finished.put)
        if not flying:
            return
        try:
            future = finished.get(timeout=1)
        except Empty:
            workers.supervise(False)
            continue
        try:
            result: Outcome | WorkerDied = future.result()
        except KilledWorker:
            result = WorkerDied()
        except (CancelledError, asyncio.CancelledError):
            raise GpufcError(
                "The Dask scheduler has gone. Run the same command again; finished work is kept."
            ) from None
        workers.supervise(True)
        yield flying.pop(future), result
