"""results.zarr/sweep/<pipeline>: one pipeline's scores, as the attributes of a group."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import orjson

from gpufc.store.results.entries import Origin
from gpufc.store.results.result_store import ResultStore, children
from gpufc.store.zarr.location import Location


@dataclass
class PipelineScores:
    basis: str  # a digest of its settings, its runs and the people's columns
    row: dict[str, Any]  # of sweep.tsv; JSON has null for NaN
    resampled: dict[str, list[float]]  # some scores, in each bootstrap resample
    subjects: list[str]
    notes: list[str]
    origin: Origin | None = None  # of its atlas's name

    @property
    def is_whole(self) -> bool:
        """Earlier versions had no ICC, which a cohort with second sessions would now get."""
        return "icc_median" in self.row or np.isnan(self.row["i2c2"])


def scores_folder(store: ResultStore, atlas: str, kind: str, variant: str) -> Path:
    return store.path / "sweep" / f"{atlas}_{kind}_{variant}"


def read_scores(folder: Path) -> PipelineScores | None:
    """Return stored scores, if they are whole."""
    with suppress(OSError, ValueError, LookupError, TypeError):
        scores = PipelineScores(**Location(str(folder)).metadata()["attributes"])
        scores.row = {name: np.nan if cell is None else cell for name, cell in scores.row.items()}
        scores.origin = scores.origin and Origin(*scores.origin)
        return scores
    return None


def all_scores(store: ResultStore) -> Iterator[tuple[str, str, Path, PipelineScores]]:
    """Yield the atlas, the variant, the folder and the scores of each pipeline."""
    for name in children(store.path / "sweep"):
        if scores := read_scores(folder := store.path / "sweep" / name):
            atlas, _, variant = name.split("_", 2)
            yield atlas, variant, folder, scores


def read_sweep_record(out: Path) -> dict[str, Any]:
    """Return group/sweep.json, which lists the Runs of the last sweep by atlas, if any."""
    with suppress(OSError, ValueError):
        return {"Runs": {}} | orjson.loads((out / "group/sweep.json").read_bytes())
    return {"Runs": {}}
