"""The regional series in a folder of giga_connectome."""

import os
import re
from collections.abc import Sequence
from dataclasses import replace

from gpufc.io.layouts.bids_tree import pipeline_root, tree_runs
from gpufc.io.layouts.choosing.run_filters import select
from gpufc.io.layouts.denoised_series import series_name, series_run, with_timing
from gpufc.io.layouts.folders import Folder
from gpufc.io.layouts.own_atlases import group_atlas_versions
from gpufc.io.layouts.single_scan import single_run
from gpufc.io.names import entities_of
from gpufc.io.runs import Run

_NAME = "giga_connectome"
_PIPELINE = re.compile(r"giga[-_]?connectome([-_]?v?\d[\w.+-]*)?", re.IGNORECASE)
# "desc" holds the strategy, whose name may have a full stop, and in older versions the scale too.
_SERIES = re.compile(
    r"(?P<source>sub-.+?)_(?P<atlas>(?:seg|atlas)-[^_]+)_desc-(?P<desc>[^_]+)_timeseries\.tsv"
)


def giga_runs(top: Folder, participants: Sequence[str], tasks: Sequence[str]) -> list[Run] | None:
    """Return the runs of the output folder or of one subject; None for another layout."""
    runs = tree_runs(root := pipeline_root(top, _PIPELINE), participants, _runs_in)
    return select(runs, (), tasks, root.path) if runs else None


def giga_scan(path: str) -> Run | None:
    """Return the run of one series. Only "desc-denoise" shows that giga_connectome wrote it."""
    parent, name = os.path.split(path)
    if not (match := _SERIES.fullmatch(name)) or not match["desc"].startswith("denoise"):
        return None
    run = single_run(path)
    return replace(
        run,
        atlas_name=series_name(entities_of(name), match["desc"]),
        denoised_by=None if run.confounds else _NAME,
        notes=_run(Folder.at(parent, {}), match).notes,
    )


def _runs_in(folder: Folder) -> list[Run]:
    matches = filter(None, map(_SERIES.fullmatch, sorted(folder.names)))
    return group_atlas_versions(_run(folder, match) for match in matches)


def _run(folder: Folder, match: re.Match[str]) -> Run:
    run = series_run(folder, match[0], entities_of(match[0]), _NAME, match["desc"])
    # One sidecar serves all atlases of a strategy or, in older versions, all scales of an atlas.
    words = (f"_desc-{match['desc']}", f"_{match['atlas']}", "")
    shared = folder.file(*(f"{match['source']}{word}_timeseries.json" for word in words))
    return with_timing(replace(run, sidecars=(*run.sidecars, shared) if shared else run.sidecars))
