"""results.zarr/sweep/<pipeline>: one pipeline's scores, as the attributes of a group."""

from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from gpufc.store.results.result_store import ResultStore
from gpufc.store.zarr.location import Location


@dataclass
class PipelineScores:
    basis: str  # a digest of its settings, its runs and the people's columns
    row: dict[str, Any]  # of sweep.tsv; JSON has null for NaN
    resampled: dict[str, list[float]]  # some scores, in each bootstrap resample
    subjects: list[str]
    notes: list[str]


def scores_folder(store: ResultStore, atlas: str, kind: str, variant: str) -> Path:
    return store.path / "sweep" / f"{atlas}_{kind}_{variant}"


def read_scores(folder: Path, basis: str) -> PipelineScores | None:
    """Return stored scores, if they are whole and of this basis."""
    with suppress(OSError, ValueError, LookupError, TypeError):
        scores = PipelineScores(**Location(str(folder)).metadata()["attributes"])
        scores.row = {name: np.nan if cell is None else cell for name, cell in scores.row.items()}
        return scores if scores.basis == basis else None
    return None
