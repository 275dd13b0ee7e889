"""What the two models of `gpufc predict` share."""

import tempfile
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from gpufc.backend import Backend
from gpufc.commands.common.cohorts import Cohort
from gpufc.engine.compute.resources import ComputeOptions, TaskResources
from gpufc.engine.compute.scheduling import WorkerDied, execute
from gpufc.errors import GpufcError
from gpufc.report.page import Block
from gpufc.store.cohort_records import merge_table
from gpufc.store.derivatives import Row
from gpufc.store.results.sets import ResultSet

Task = TypeVar("Task")
Result = TypeVar("Result")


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

    def map_tasks(
        self, work: Callable[[Task, TaskResources], Result], tasks: Sequence[Task]
    ) -> list[Result]:
        """Return the results in the order of the tasks."""
        with execute(work, tasks, self.compute) as results:
            done = dict(results)
        ordered = []
        for result in map(done.__getitem__, tasks):
            if isinstance(result, WorkerDied):
                raise GpufcError(
                    f"A part of the cross-validation could not be done. {result.reason}"
                )
            ordered.append(result)
        return ordered


def read_shared(folder: str) -> dict[str, np.ndarray]:
    return {path.stem: np.load(path, "r") for path in Path(folder).glob("*.npy")}


@dataclass
class PredictionOutputs:
    scores: list[dict[str, Any]] = field(default_factory=list)
    tables: dict[str, list[dict[str, Any]]] = field(default_factory=dict)  # by file
    blocks: list[Block] = field(default_factory=list)  # for the report
    figures: dict[ResultSet, list[Block]] = field(default_factory=lambda: defaultdict(list))
    settings: dict[str, object] = field(
        default_factory=dict
    )  # as used, where None asks for a default
    comparison: list[Block] = field(default_factory=list)  # for its comparison of variants
    warnings: list[str] = field(default_factory=list)

    def add(self, table: str, shared: dict[str, Any], **columns: Iterable[object]) -> None:
        rows = (
            dict(zip(columns, values, strict=True))
            for values in zip(*columns.values(), strict=True)
        )
        self.tables.setdefault(table, []).extend(shared | row for row in rows)


def identifying_columns(result_set: ResultSet, model: str) -> dict[str, Any]:
    return {"atlas": result_set.atlas, "variant": result_set.variant, "model": model}


def model_file(folder: Path, result_set: ResultSet) -> Path:
    return folder / f"atlas-{result_set.atlas}_desc-{result_set.variant}_model.npz"


def merge_tables(
    folder: Path, tables: dict[str, list[Row]], sets: Sequence[ResultSet], model: str
) -> tuple[list[Row], list[Row]]:
    """Write a model's rows beside those that were not recomputed.

    Return the model's rows of the first table, and the ones that they replace.
    """
    keys, labels = {(s.atlas, s.variant) for s in sets}, {result_set.label for result_set in sets}

    def is_replaced(row: Row) -> bool:
        if not row["model"].startswith(model):
            return False
        if "atlas" in row:
            return (row["atlas"], row["variant"]) in keys
        return row["a"] in labels or row["b"] in labels  # a test between two variants

    [(merged, replaced), *_] = [
        merge_table(folder / f"{name}.tsv", rows, is_replaced) for name, rows in tables.items()
    ]
    return [row for row in merged if row["model"].startswith(model)], replaced
