"""The one path by which every command spreads its tasks over workers."""

from __future__ import annotations

import logging
import secrets
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Generic, TypeVar

from threadpoolctl import threadpool_limits

from gpufc.backend import choose_device, count_gpus
from gpufc.engine import clusters, progress
from gpufc.engine.resources import ComputeOptions, TaskResources, plan_layout, share_of_worker
from gpufc.io.images.inflating import release_buffers

if TYPE_CHECKING:
    from distributed import Client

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
        client = stack.enter_context(clusters.remote_client(compute))
        if not client.nthreads():
            log.info("Waiting for the first worker of %s.", compute.scheduler)
        device, why = client.submit(choose_device, compute.device, pure=False).result()
        log.info("%s Work goes to %s.", why, compute.scheduler)
        remote = partial(_on_worker, work, device, compute.memory_bytes)
        return _gather(client, remote, tasks, lambda: sum(client.nthreads().values()))

    device, why = choose_device(compute.device)
    layout = plan_layout(compute, device, count_gpus(device), len(tasks))
    log.info("%s %d to do: %s.", why, len(tasks), layout.describe())
    local = partial(_with_share, work, layout.share)
    if layout.processes == 0:
        import scipy.linalg  # noqa: F401  (has a BLAS of its own, to be limited too)

        stack.callback(release_buffers)
        stack.enter_context(threadpool_limits(layout.share.threads))
        if layout.slots == 1:
            return ((task, local(task)) for task in tasks)
        return stack.enter_context(closing(_on_threads(local, tasks, layout.slots)))
    client = stack.enter_context(clusters.local_client(layout))
    return _gather(client, local, tasks, lambda: layout.processes * layout.slots)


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
    return work(task, share)


def _on_worker(
    work: Callable[[Task, TaskResources], Outcome],
    device: str,
    memory_bytes: int | None,
    task: Task,
) -> Outcome:
    choose_device(device)  # a worker that lacks the first one's GPU must say so
    return work(task, share_of_worker(device, memory_bytes))


class _Call(Generic[Task, Outcome]):
    """A task as one opaque callable, which Dask does not search for keys."""

    def __init__(self, function: Callable[[Task], Outcome], task: Task) -> None:
        self.function, self.task = function, task

    def __call__(self) -> Outcome:
        return self.function(self.task)


def _gather(
    client: Client,
    function: Callable[[Task], Outcome],
    tasks: Sequence[Task],
    slots: Callable[[], int],
) -> Iterator[tuple[Task, Outcome | WorkerDied]]:
    # When a worker dies, every task that it held is a suspect. They are tried again one at a
    # time, after the rest, so that only the culprit is blamed.
    suspects = []
    for task, result in _bounded(client, function, tasks, lambda: 2 * max(slots(), 1)):
        if isinstance(result, WorkerDied):
            suspects.append(task)
        else:
            yield task, result
    if suspects:
        log.warning("A worker died. Trying the %d task(s) that it held again.", len(suspects))
    for task in suspects:
        for _ in range(_ATTEMPTS_ALONE):
            [(_, result)] = _bounded(client, function, [task], lambda: 1)
            if not isinstance(result, WorkerDied):
                break
        yield task, result


def _bounded(
    client: Client,
    function: Callable[[Task], Outcome],
    tasks: Iterable[Task],
    limit: Callable[[], int],
) -> Iterator[tuple[Task, Outcome | WorkerDied]]:
    """Run tasks with no more than `limit` of them in flight."""
    from distributed import KilledWorker, as_completed

    waiting = iter(tasks)
    flying: dict[object, Task] = {}
    finished = as_completed(loop=client.loop)
    while True:
        for _, task in zip(range(limit() - len(flying)), waiting, strict=False):
            future = client.submit(_Call(function, task), key=f"gpufc-{secrets.token_hex(8)}")
            flying[future.key] = task
            finished.add(future)
        if not flying:
            return
        future = next(finished)
        try:
            result = future.result()
        except KilledWorker:
            result = WorkerDied()
        future.release()
        yield flying.pop(future.key), result
