"""Running a command's tasks, whose results workers commit to OUT."""

from collections.abc import Sequence
from contextlib import suppress
from typing import Protocol, TypeVar

from gpufc.engine.commits import Committer, create_out
from gpufc.engine.compute.resources import ComputeOptions, TaskResources
from gpufc.engine.compute.scheduling import WorkerDied, execute
from gpufc.engine.faults import writing_to
from gpufc.engine.summary import Summary, VariantRecords
from gpufc.store import derivatives
from gpufc.store.atomic import folder_lock
from gpufc.store.results.result_store import ResultStore
from gpufc.store.results.runs_table import write_runs_table

Task = TypeVar("Task", contravariant=True)


class Worker(Protocol[Task]):
    @property
    def committer(self) -> Committer: ...

    def __call__(self, task: Task, resources: TaskResources) -> VariantRecords:
        """Do a task and commit its results."""

    def record_failure(self, task: Task, reason: str) -> VariantRecords:
        """Account for a task that killed its workers."""


def check_out(store: ResultStore) -> None:
    """Refuse a folder that holds someone else's files, or a store of another kind or version."""
    derivatives.check_out(store.out)
    store.exists()


def run_tasks(
    worker: Worker[Task], tasks: Sequence[Task], compute: ComputeOptions, summary: Summary
) -> None:
    """Do the tasks, and count them in the summary. An interrupted job leaves a true runs.tsv.

    No two tasks may write the same result: a commit takes the unfinished files that it finds
    there, unless another job is alive, for those of a job that was killed.
    """
    store = worker.committer.store
    with execute(worker, tasks, compute) as outcomes, writing_to(store.out):
        create_out(store)
        try:
            for task, records in outcomes:
                if isinstance(records, WorkerDied):
                    records = worker.record_failure(task, records.reason)
                summary.add(records)
        except BaseException:
            with suppress(OSError), folder_lock(store.out):
                write_runs_table(store)
            raise
