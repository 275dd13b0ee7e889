"""Joining runs: each is z-scored, then they follow one another."""

from collections.abc import Sequence

import numpy as np

from gpufc.backend import Array, Backend
from gpufc.errors import InputError
from gpufc.scan.measures.regions import RegionalSeries


def zscore(backend: Backend, x: Array) -> Array:
    """Return float32 z-scores (ddof 0); NaN for a constant series."""
    xp = backend.xp
    centred = x - x[0]  # leaves a constant series exactly 0, which its mean would not
    centred -= centred.mean(axis=0, dtype=np.float64).astype(x.dtype)
    spread = xp.sqrt(xp.square(centred).mean(axis=0, dtype=np.float64))
    centred /= xp.where(spread > 0, spread, np.nan).astype(x.dtype)
    return centred.astype(np.float32, copy=False)


def join_regional(backend: Backend, runs: Sequence[RegionalSeries]) -> RegionalSeries:
    """Join regional series. A parcel's coverage is its lowest; other measures are averaged."""
    first = runs[0]
    if any(run.parcellation.parcels != first.parcellation.parcels for run in runs):
        raise InputError(
            "Runs with different parcels cannot be joined. Give their atlases one table of "
            "labels, or set join_runs = false."
        )
    explained = [run.explained for run in runs if run.explained is not None]
    return RegionalSeries(
        first.parcellation,
        backend.xp.concatenate([zscore(backend, run.series) for run in runs]),
        np.concatenate([run.raw for run in runs]),
        np.min([run.coverage for run in runs], axis=0),
        np.mean([run.tsnr for run in runs], axis=0),
        np.mean(explained, axis=0) if explained else None,
    )
