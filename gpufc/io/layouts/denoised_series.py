"""What the layouts share whose pipelines denoise scans and save regional series."""

from dataclasses import replace
from typing import TypeGuard

from gpufc.errors import InputError
from gpufc.io.layouts.folders import Entities, Folder
from gpufc.io.layouts.single_scan import run_in
from gpufc.io.names import safe_label
from gpufc.io.runs import Run
from gpufc.io.text import read_json

CUT_FRAMES = (
    "The pipeline cut censored frames out of the series, so the rest are unevenly spaced. Filters "
    "and delays would be wrong, and the TR of its sidecars is not used."
)


def series_name(entities: Entities, version: str) -> str:
    """Return the atlas's name in the results, with what tells its series of one run apart."""
    return safe_label(
        (entities.get("atlas") or entities["seg"]) + version[:1].upper() + version[1:]
    )


def series_run(folder: Folder, name: str, entities: Entities, pipeline: str, version: str) -> Run:
    run = run_in(folder, name, entities)
    return replace(
        run, confounds=None, atlas_name=series_name(entities, version), denoised_by=pipeline
    )


def with_timing(run: Run) -> Run:
    """Add the TR, which these sidecars may give as a SamplingFrequency, if frames are even."""
    try:
        sidecars = [read_json(path) for path in run.sidecars]
    except InputError as error:
        return replace(run, fault=run.fault or str(error))
    if any(sidecar.get("NumberOfVolumesDiscardedByMotionScrubbing") for sidecar in sidecars):
        run = replace(run, notes=(*run.notes, CUT_FRAMES))
    if CUT_FRAMES in run.notes:
        return replace(run, sidecars=())
    for sidecar in sidecars:
        if _is_positive(tr := sidecar.get("RepetitionTime")):
            return replace(run, tr=float(tr))
        # XCP-D writes the word "TR" here.
        if _is_positive(frequency := sidecar.get("SamplingFrequency")):
            return replace(run, tr=round(1 / frequency, 9))
    return run


def _is_positive(value: object) -> TypeGuard[float]:
    return isinstance(value, int | float) and value > 0
