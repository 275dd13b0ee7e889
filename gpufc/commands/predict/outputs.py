"""What a model of `gpufc predict` gives, and the tables that all models and variants share."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from gpufc.commands.predict.study import PredictionStudy
from gpufc.report import findings
from gpufc.report.page import Block
from gpufc.store.cohort_records import merge_long_table, merge_table
from gpufc.store.derivatives import Row
from gpufc.store.results.sets import ResultSet


@dataclass
class PredictionOutputs:
    scores: list[dict[str, Any]] = field(default_factory=list)
    tables: dict[str, list[dict[str, Any]]] = field(default_factory=dict)  # by file
    weights: list[dict[str, np.ndarray]] = field(default_factory=list)  # columns of weights.tsv
    fold: np.ndarray | None = None  # each person's, where they have only one
    blocks: list[Block] = field(default_factory=list)  # for the report
    figures: dict[ResultSet, list[Block]] = field(default_factory=lambda: defaultdict(list))
    settings: dict[str, object] = field(default_factory=dict)  # as used, with their defaults
    files: dict[ResultSet, list[Path]] = field(default_factory=lambda: defaultdict(list))
    comparison: list[Block] = field(default_factory=list)  # for its comparison of variants
    warnings: list[str] = field(default_factory=list)

    def add(self, table: str, shared: dict[str, Any], **columns: Iterable[object]) -> None:
        rows = (
            dict(zip(columns, values, strict=True))
            for values in zip(*columns.values(), strict=True)
        )
        self.tables.setdefault(table, []).extend(shared | row for row in rows)

    def add_held_out(
        self, study: PredictionStudy, key: Row, observed: np.ndarray, predicted: np.ndarray
    ) -> None:
        """With --fold-by, add each fold's own scores to folds.tsv."""
        rows = self.tables.setdefault("folds", [])
        for k, name in enumerate(study.held_out[0] if study.held_out else ()):
            own = study.fold == k
            of_fold = study.target.scores(observed[own], predicted[own])
            rows.append(key | {"held_out": name, "people": own.sum()} | of_fold)

    def draw(
        self,
        study: PredictionStudy,
        result_set: ResultSet,
        model: str,
        drawn: findings.Prediction,
        mark: str = "",
    ) -> None:
        what = study.target.name + ", adjusted" * bool(study.covariate)
        name = f"{study.folder.name}-{model}"
        self.figures[result_set].append(
            findings.prediction(result_set, name, what, study.target.labels, drawn, mark)
        )


def identifying_columns(result_set: ResultSet, model: str) -> dict[str, Any]:
    return {"atlas": result_set.atlas, "variant": result_set.variant, "model": model}


def model_file(folder: Path, result_set: ResultSet) -> Path:
    return folder / f"atlas-{result_set.atlas}_desc-{result_set.variant}_model.npz"


def merge_tables(
    folder: Path,
    tables: dict[str, list[Row]],
    sets: Sequence[ResultSet],
    model: str,
    weights: Sequence[dict[str, np.ndarray]] = (),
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

    if weights:
        merge_long_table(folder / "weights.tsv", weights, is_replaced)
    [(merged, replaced), *_] = [
        merge_table(folder / f"{name}.tsv", rows, is_replaced) for name, rows in tables.items()
    ]
    return [row for row in merged if row["model"].startswith(model)], replaced
