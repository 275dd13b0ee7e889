"""The regional series in a folder of XCP-D."""

import os
import re
from collections.abc import Iterator, Sequence
from dataclasses import replace

from gpufc.errors import InputError
from gpufc.io.images import open_image
from gpufc.io.layouts.bids_tree import pipeline_root, tree_runs
from gpufc.io.layouts.choosing.run_filters import select, with_parts, without_concatenations
from gpufc.io.layouts.denoised_series import CUT_FRAMES, series_run, with_timing
from gpufc.io.layouts.folders import Entities, Folder, without
from gpufc.io.layouts.own_atlases import group_atlas_versions
from gpufc.io.layouts.single_scan import single_run
from gpufc.io.names import entities_of
from gpufc.io.runs import SPATIAL_ENTITIES, Run
from gpufc.io.tables.delimited import read_table

_NAME = "XCP-D"
_PIPELINE = re.compile(r"xcp[-_]?d([-_]?v?\d[\w.+-]*)?", re.IGNORECASE)
_ENDINGS = (
    *("_timeseries.tsv", "_timeseries.ptseries.nii"),
    *("_desc-timeseries_bold.tsv", "_bold.ptseries.nii"),  # of the first versions
)
_OF_THE_SERIES = ("atlas", "seg", "stat", "desc")
_INTERPOLATED = "The frames that XCP-D censored and filled in are flagged, as in its connectomes."


def xcpd_runs(top: Folder, participants: Sequence[str], tasks: Sequence[str]) -> list[Run] | None:
    """Return the runs of the output folder or of one subject; None for another layout."""
    runs = tree_runs(root := pipeline_root(top, _PIPELINE), participants, _runs_in)
    return select(runs, (), tasks, root.path) if runs else None


def xcpd_scan(path: str) -> Run | None:
    """Return the run of one series. Only "stat-mean" shows that XCP-D wrote it."""
    parent, name = os.path.split(path)
    if not _is_series(name) or "stat" not in entities_of(name):
        return None
    run = single_run(path)
    if run.confounds or run.fault:
        return run
    censored = _with_censoring(run, Folder(parent), entities_of(name))
    if _INTERPOLATED not in censored.notes:  # which alone needs the files beside it
        censored = replace(run, notes=censored.notes)
    return replace(censored, denoised_by=_NAME)


def _is_series(name: str) -> bool:
    if not name.startswith("sub-") or not name.endswith(_ENDINGS):
        return False
    entities = entities_of(name)
    return (
        ("atlas" in entities or "seg" in entities)
        and entities.get("stat", "mean") == "mean"
        and entities.get("desc", "timeseries") == "timeseries"
    )


def _runs_in(folder: Folder) -> list[Run]:
    series = {name: entities_of(name) for name in sorted(filter(_is_series, folder.names))}
    # CIFTI series are there twice, and only the ptseries names its density.
    tables = [without(series[name], "den", "desc") for name in series if name.endswith(".tsv")]
    runs = [
        # Each set of parameters has its hash, and its series are not further runs.
        series_run(folder, name, without(entities, "hash"), _NAME, entities.get("hash", ""))
        for name, entities in series.items()
        if name.endswith(".tsv") or without(entities, "den", "desc") not in tables
    ]
    described: dict[object, Run] = {}
    versions = []
    for run in without_concatenations(with_parts(runs)):
        entities = series[os.path.basename(run.bold)]
        # A run's frames are the same for all atlases, so its files are read once.
        key = run.entities, entities.get("hash")
        if key not in described:
            sidecars = tuple(_scan_sidecars(folder, entities))
            first = _with_censoring(replace(run, notes=()), folder, entities)
            described[key] = with_timing(replace(first, sidecars=(*run.sidecars, *sidecars)))
        first = described[key]
        notes = tuple(dict.fromkeys((*run.notes, *first.notes)))
        versions.append(replace(first, bold=run.bold, atlas_name=run.atlas_name, notes=notes))
    return group_atlas_versions(versions)


def _scan_sidecars(folder: Folder, entities: Entities) -> Iterator[str]:
    """The series' own sidecar may lack the TR, which that of the denoised scan has."""
    wanted = without(entities, *_OF_THE_SERIES, "res", "den")
    for name in sorted(folder.names):
        if name.endswith(("_bold.json", "_bold.dtseries.json")):
            stated = entities_of(name)
            if without(stated, "desc", "res", "den") == wanted:
                yield os.path.join(folder.path, name)


def _with_censoring(run: Run, folder: Folder, entities: Entities) -> Run:
    """XCP-D cuts censored frames out or fills them in, and only their count tells which."""
    source = without(entities, *_OF_THE_SERIES, *(key for key in SPATIAL_ENTITIES if key != "proc"))
    stem = "_".join(f"{key}-{value}" for key, value in source.items())
    if not (outliers := folder.file(f"{stem}_outliers.tsv")):
        return run
    try:
        table = read_table(outliers, header=None)
        flags = table.numbers(table.find("framewise_displacement") or table.columns[0]) > 0
        is_whole = open_image(run.bold).frames == len(flags)
    except InputError as error:
        return replace(run, fault=str(error))
    if not is_whole:
        return replace(run, notes=(*run.notes, CUT_FRAMES)) if flags.any() else run
    motion = folder.file(f"{stem}_motion.tsv", f"{stem}_desc-filtered_motion.tsv")
    run = replace(run, confounds=motion)
    if not flags.any():
        return run
    signals = (("interpolated_frame", outliers),)
    return replace(run, signals=signals, notes=(*run.notes, _INTERPOLATED))
