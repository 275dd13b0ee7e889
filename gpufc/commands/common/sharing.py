"""Spreading a cohort's permutations or folds over workers, which read its arrays from OUT."""

import tempfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TypeVar

import numpy as np

from gpufc.engine.compute.resources import ComputeOptions, TaskResources
from gpufc.engine.compute.scheduling import WorkerDied, execute
from gpufc.errors import GpufcError
from gpufc.store.atomic import PARTIAL

Task = TypeVar("Task")
Result = TypeVar("Result")


@contextmanager
def shared_folder(parent: Path, **arrays: np.ndarray | None) -> Iterator[Path]:
    """Yield a hidden folder of arrays, for workers to read rather than be sent."""
    parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix=PARTIAL, dir=parent) as folder:
        while arrays:  # what is saved is no longer held here
            name, values = arrays.popitem()
            if values is not None:
                np.save(f"{folder}/{name}.npy", values)
            del values
        yield Path(folder)


def read_shared(folder: Path) -> dict[str, np.ndarray]:
    return {path.stem: np.asarray(np.load(path, "r")) for path in folder.glob("*.npy")}


def map_tasks(
    work: Callable[[Task, TaskResources], Result], tasks: Sequence[Task], compute: ComputeOptions
) -> list[Result]:
    """Return the results in the order of the tasks."""
    with execute(work, tasks, compute) as results:
        done = dict(results)
    ordered = []
    for result in map(done.__getitem__, tasks):
        if isinstance(result, WorkerDied):
            raise GpufcError(f"Some folds or permutations could not be done. {result.reason}")
        ordered.append(result)
    return ordered


def batches(count: int, size: int) -> list[range]:
    return [range(start, min(start + size, count)) for start in range(0, count, size)]
