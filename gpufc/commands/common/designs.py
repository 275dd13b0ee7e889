"""Showing the model that a command fits: in words, and as a file."""

from collections.abc import Collection, Mapping
from pathlib import Path

import numpy as np

from gpufc.cohort.inference.formulas import level_name
from gpufc.errors import join_some
from gpufc.store.atomic import write_bytes
from gpufc.store.derivatives import columns_bytes, file_name
from gpufc.store.results.sets import ResultSet

_MOST_NAMED = 30


def columns(names: Collection[str]) -> str:
    return f"Its {len(names)} column(s): {join_some(names, _MOST_NAMED)}."


def levels(categories: Mapping[str, np.ndarray]) -> list[str]:
    said = []
    for name, values in categories.items():
        counted = zip(*np.unique(values, return_counts=True), strict=True)
        each = join_some(
            (f"{level_name(level)} ({count})" for level, count in counted), _MOST_NAMED
        )
        said.append(f"The levels of {name}, with their rows: {each}.")
    return said


def write_design(
    folder: Path, result_set: ResultSet, kind: str, table: Mapping[str, np.ndarray]
) -> Path:
    """`kind` is the measure, or the model. Numbers keep all their digits."""
    name = file_name({"atlas": result_set.atlas}, result_set.variant, f"{kind}_design.tsv")
    path = folder / f"model_{name}"  # since programs find the results themselves as atlas-*
    text = {name: np.array([*map(level_name, x.tolist())]) for name, x in table.items()}
    write_bytes(path, columns_bytes(text))
    return path
