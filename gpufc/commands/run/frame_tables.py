"""Tables with a row for each frame of a run, censored or not: its design, motion and outliers."""

from collections.abc import Sequence

import numpy as np

from gpufc.backend import Backend
from gpufc.commands.common.connectome_files import table_writer
from gpufc.engine.analysis import ExtractedTarget, ParcelExtract, ParcelOptions, Target
from gpufc.engine.commits import FileWriter
from gpufc.scan.data.confounds import MOTION
from gpufc.scan.denoising.fitting import FittedStrategy
from gpufc.scan.denoising.voxelwise import with_filled_frames
from gpufc.scan.measures.joining import zscore

_FD = "framewise_displacement"


def _tables(fitted: FittedStrategy) -> dict[str, dict[str, np.ndarray]]:
    selection = fitted.selection
    motion = dict(zip(MOTION, fitted.motion.T, strict=False))
    return {
        "design": {name: fitted.columns[name] for name in fitted.regressors},
        "motion": motion | {_FD: selection.fd} if np.isfinite(selection.fd).any() else {},
        "outliers": {_FD: ~selection.keep},
    }


def frame_tables(target: Target, fits: Sequence[FittedStrategy]) -> dict[str, FileWriter]:
    """Joined runs follow one another, with n/a in a column that one of them lacks."""
    of_runs, files = [_tables(fitted) for fitted in fits], {}
    for table in of_runs[0]:
        if names := list(dict.fromkeys(name for tables in of_runs for name in tables[table])):
            blanks = (np.full(len(fitted.selection.keep), np.nan) for fitted in fits)
            parts = [
                np.column_stack([tables[table].get(name, blank) for name in names])
                for tables, blank in zip(of_runs, blanks, strict=True)
            ]
            files[target.file(f"{table}.tsv")] = table_writer(np.vstack(parts), names)
    return files


def filled_file(target: Target) -> str:
    return target.file("timeseries.tsv", atlas=target.atlas, stat="meanfilled")


def filled_series(
    backend: Backend, item: ExtractedTarget[ParcelOptions, ParcelExtract]
) -> np.ndarray:
    runs = []
    for _, _, fitted, (regional, _, _) in item.extracts:
        filled = with_filled_frames(backend, backend.upload(regional.raw), regional.series, fitted)
        runs.append(
            backend.download(zscore(backend, filled) if fitted.strategy.join_runs else filled)
        )
    return np.vstack(runs)
