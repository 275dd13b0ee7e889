"""The six sites of ABIDE that the test data have."""

import os
from collections.abc import Iterable
from pathlib import Path

import numpy as np
import pandas as pd

DATA = Path(os.environ.get("GPUFC_TEST_DATA", "../shared")) / "data"


def series_and_people(data: Path) -> tuple[dict[str, np.ndarray], pd.DataFrame]:
    series = {}
    for name in ("NYU", "five_sites"):
        series |= np.load(data / f"abide/abide_{name}_cc200.npz")
    series = {name: series[name].astype(np.float32) for name in sorted(series)}
    table = pd.read_csv(data / "abide/Phenotypic_V1_0b_preprocessed1.csv")
    return series, table.set_index("FILE_ID").loc[list(series)]


def fisherz(series: Iterable[np.ndarray]) -> np.ndarray:
    """Return each series' edges, with NaN for those of a constant region."""
    with np.errstate(invalid="ignore", divide="ignore"):
        r = np.array([np.corrcoef(x.T) for x in series])
        return np.arctanh(r[:, *np.triu_indices(r.shape[1], 1)].clip(-1 + 1e-7, 1 - 1e-7))
