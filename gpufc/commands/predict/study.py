"""What the two models of `gpufc predict` share."""

import tempfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from gpufc.backend import Backend
from gpufc.commands.common.cohorts import Cohort
from gpufc.commands.common.options import ComputeOptions
from gpufc.engine.resources import TaskResources
from gpufc.engine.scheduling import WorkerDied, execute
from gpufc.errors import GpufcError
from gpufc.store.results.sets import ResultSet

T = TypeVar("T")


@dataclass(frozen=True, eq=False)
class PredictionStudy:
    backend: Backend
    compute: ComputeOptions
    folder: Path
    cohort: Cohort
    target: str
    y: np.ndarray
    families: np.ndarray
    kind: str
    folds: int | None
    permutations: int
    seed: int
    fd_column: str | None

    @contextmanager
    def shared(self, **arrays: np.ndarray | None) -> Iterator[str]:
        """Yield a folder of arrays in OUT, for workers to read rather than be sent."""
        self.folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(prefix=".partial-", dir=self.folder) as folder:
            while arrays:  # what is saved is no longer held here
                name, values = arrays.popitem()
                if values is not None:
                    np.save(f"{folder}/{name}.npy", values)
                del values
            yield folder

    def spread(self, work: Callable[[T, TaskResources], Any], tasks: Sequence[T]) -> list[Any]:
        """Return the results in the order of the tasks."""
        with execute(work, tasks, self.compute) as results:
            done = dict(results)
        if lost := [result for result in done.values() if isinstance(result, WorkerDied)]:
            raise GpufcError(f"A part of the cross-validation could not be done. {lost[0].reason}")
        return [done[task] for task in tasks]


def read_shared(folder: str) -> dict[str, np.ndarray]:
    return {path.stem: np.load(path, "r") for path in Path(folder).glob("*.npy")}


@dataclass
class PredictionOutputs:
    scores: list[dict[str, Any]] = field(default_factory=list)
    tables: dict[str, list[dict[str, Any]]] = field(default_factory=dict)  # by file
    blocks: list[Any] = field(default_factory=list)  # for the report
    comparison: list[Any] = field(default_factory=list)  # for its comparison of variants
    warnings: list[str] = field(default_factory=list)

    def add(self, table: str, shared: dict[str, Any], **columns: Any) -> None:
        rows = (
            dict(zip(columns, values, strict=True))
            for values in zip(*columns.values(), strict=True)
        )
        self.tables.setdefault(table, []).extend(shared | row for row in rows)


def naming(one: ResultSet, model: str) -> dict[str, Any]:
    return {"atlas": one.atlas, "variant": one.variant, "model": model}


def p_value(as_good: np.ndarray) -> float:
    """Return the permutation p, from a flag for each permutation; NaN without any."""
    return float((1 + as_good.sum()) / (1 + len(as_good))) if len(as_good) else np.nan
