"""The one path by which every command spreads its tasks over workers."""

from __future__ import annotations

import logging
from collections.abc import Callable, Generator, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import dataclass, field, replace
from functools import partial
from queue import Empty, SimpleQueue
from secrets import token_hex
from typing import Generic, TypeVar

from threadpoolctl import threadpool_limits

from gpufc.engine.compute import clusters, progress
from gpufc.engine.compute.census import Census, Placement, open_device
from gpufc.engine.compute.clusters import Workers
from gpufc.engine.compute.devices import (
    DeviceChoice,
    announce,
    choose_for_job,
    may_use_gpus,
    opened,
    using,
)
from gpufc.engine.compute.resources import (
    ClusterLayout,
    ComputeOptions,
    TaskResources,
    plan_layout,
    share_of_worker,
)
from gpufc.engine.compute.slurm import slurm_workers
from gpufc.engine.compute.task_memory import end_job, within_memory
from gpufc.errors import GpufcError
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


@dataclass(frozen=True)
class _Job(Generic[Task, Outcome]):
    work: Callable[[Task, TaskResources], Outcome]
    compute: ComputeOptions
    name: str = field(default_factory=lambda: token_hex(8))
    # Where these are None, each worker finds its own.
    share: TaskResources | None = None
    chosen: DeviceChoice | None = None

    def do(self, share: TaskResources, task: Task) -> Outcome:
        return within_memory(partial(self.work, task), replace(share, job=self.name))


class _Call(Generic[Task, Outcome]):
    """A task for a worker, as one opaque callable, which Dask does not search for keys."""

    def __init__(
        self, job: _Job[Task, Outcome], task: Task, placements: Mapping[str, Placement]
    ) -> None:
        self.job, self.task, self.placements = job, task, placements

    def __call__(self) -> Outcome:
        from distributed import get_worker

        job = self.job
        device, processes = self.placements.get(get_worker().address) or self._own_placement()
        share = job.share or share_of_worker(job.compute, device)
        return job.do(replace(share, device=device, processes_a_gpu=processes), self.task)

    def _own_placement(self) -> Placement:
        """Return that of a worker that no census has reached yet."""
        sharing = max((known.processes_a_gpu for known in self.placements.values()), default=1)
        return Placement(open_device(self.job.compute, self.job.chosen).choice.device, sharing)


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
    job = _Job(work, compute)
    if compute.scheduler:
        return _start_remote(stack, job, tasks)
    choice = choose_for_job(compute.device, compute.demand, kept_bytes=compute.kept_bytes)
    layout = plan_layout(compute, choice.gpus, len(tasks))
    if layout.processes == 0 and choice.gpus:
        choice = opened(compute.device, using(compute.device, choice.gpus[:1]))
        layout = layout if choice.gpus else plan_layout(compute, (), len(tasks))
    plan = f"{len(tasks)} to do: {layout.describe()}."
    if layout.processes == 0:
        announce(choice, plan)
        return _start_here(stack, job, tasks, layout)
    workers = stack.enter_context(clusters.local_workers(layout, len(choice.gpus)))
    census = Census(workers, compute, choice) if choice.gpus else None
    announce(census.choice() if census else choice, plan)
    return _gather(workers, replace(job, share=layout.share, chosen=choice), tasks, census)


def _start_here(
    stack: ExitStack, job: _Job[Task, Outcome], tasks: Sequence[Task], layout: ClusterLayout
) -> Iterator[tuple[Task, Outcome]]:
    import scipy.linalg  # noqa: F401  (has a BLAS of its own, to be limited too)

    local = partial(job.do, layout.share)
    stack.callback(release_buffers)
    stack.callback(end_job, job.name)
    stack.enter_context(threadpool_limits(layout.share.threads))
    if layout.slots == 1:
        return ((task, local(task)) for task in tasks)
    return stack.enter_context(closing(_on_threads(local, tasks, layout.slots)))


def _start_remote(
    stack: ExitStack, job: _Job[Task, Outcome], tasks: Sequence[Task]
) -> Iterator[tuple[Task, Outcome | WorkerDied]]:
    compute, census = job.compute, None
    if compute.scheduler == "slurm":
        workers = stack.enter_context(slurm_workers(compute))
    else:
        workers = stack.enter_context(clusters.remote_workers(str(compute.scheduler)))
        stack.callback(_end_on_workers, workers, job.name)
    if not workers.slots():
        log.info("Waiting for the first worker of %s.", compute.scheduler)
        list(_bounded(workers, lambda task: task, [int], lambda: 1))  # a task that does nothing
    if may_use_gpus(compute.device, compute.demand):
        choice = (census := Census(workers, compute, None)).choice()
    else:
        choice = choose_for_job(compute.device, compute.demand)
    announce(choice, f"Work goes to {compute.scheduler}.")
    return _gather(workers, job, tasks, census)


def _end_on_workers(workers: Workers, job: str) -> None:
    """The user's workers outlive the job, and must not keep its memory."""
    if clusters.addresses_of(workers.client):
        with suppress(OSError, RuntimeError):  # the scheduler has just gone
            workers.client.run(end_job, job, on_error="ignore")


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


def _gather(
    workers: Workers, job: _Job[Task, Outcome], tasks: Sequence[Task], census: Census | None
) -> Iterator[tuple[Task, Outcome | WorkerDied]]:
    def call(task: Task) -> Callable[[], Outcome]:
        return _Call(job, task, census.placements() if census else {})

    # When a worker dies, every task that it held is a suspect. They are tried again one at a
    # time, after the rest, so that only the culprit is blamed.
    suspects = []
    for task, result in _bounded(workers, call, tasks, lambda: 2 * max(workers.slots(), 1)):
        if isinstance(result, WorkerDied):
            suspects.append(task)
        else:
            yield task, result
    if suspects:
        log.warning("A worker died. Trying the %d task(s) that it held again.", len(suspects))
    for task in suspects:
        for _ in range(_ATTEMPTS_ALONE):
            [(_, result)] = _bounded(workers, call, [task], lambda: 1)
            if not isinstance(result, WorkerDied):
                break
        yield task, result


def _bounded(
    workers: Workers,
    call: Callable[[Task], Callable[[], Outcome]],
    tasks: Iterable[Task],
    limit: Callable[[], int],
) -> Iterator[tuple[Task, Outcome | WorkerDied]]:
    """Run each task's call, with no more than `limit` of them in flight."""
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
            fetching = fetch(client.submit(call(task), key=f"gpufc-{token_hex(8)}"))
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
