"""From what a user gives as INPUT to runs, by names alone: no image is opened."""

import os
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from gpufc.errors import InputError
from gpufc.io.layouts.fmriprep import fmriprep_runs
from gpufc.io.layouts.folders import Folder
from gpufc.io.layouts.hcp import hcp_runs
from gpufc.io.layouts.manifest_runs import manifest_runs
from gpufc.io.layouts.run_filters import select
from gpufc.io.layouts.single_scan import is_scan, single_run
from gpufc.io.layouts.spaces import choose_spaces, in_space
from gpufc.io.names import split_labels
from gpufc.io.runs import Run
from gpufc.io.tables.motion_files import check_format

__all__ = ["choose_spaces", "locate", "runs_at", "select", "with_options"]

_Path = str | os.PathLike[str]
_KINDS = (
    "a folder of fMRIPrep, NiBabies, HCP or ciftify, a scan store, a manifest (.tsv, .csv), or a "
    "scan (.nii, .nii.gz, .func.gii, or a table of regional series)"
)
_OF_ONE_SCAN = ("confounds", "mask", "motion")
# Each returns a folder's runs, or None if it has another layout. fMRIPrep's takes any folder.
_LAYOUTS = (hcp_runs, fmriprep_runs)


def locate(input: _Path) -> str:
    """Return the absolute path of INPUT, which must exist."""
    return _existing(input, f"Give {_KINDS}.")


def runs_at(path: str, participants: Sequence[str], tasks: Sequence[str]) -> list[Run]:
    """Return every space of every acquisition in a folder, a manifest or one scan."""
    if is_scan(path):
        return select([single_run(path)], participants, tasks, path)
    if os.path.isdir(path):
        top = Folder.at(path, {})
        found = (layout(top, participants, tasks) for layout in _LAYOUTS)
        return next(runs for runs in found if runs is not None)
    if path.lower().endswith((".gz", ".mgz", ".img", ".hdr", ".json", ".npz", ".mat")):
        raise InputError(f"{path} is not a kind of file that gpufc reads. Give {_KINDS}.")
    return select(manifest_runs(path), participants, tasks, path)


def with_options(
    runs: list[Run],
    path: str,
    *,
    space: str | None = None,
    tr: float | None = None,
    motion_format: str | None = None,
    **files: _Path | None,
) -> list[Run]:
    """Apply the user's options to the runs at a path, and return them in order of name.

    `files` are fields of `Run`, and win over the files that were found.
    """
    if (wrong := [name for name in _OF_ONE_SCAN if files.get(name)]) and not is_scan(path):
        raise InputError(
            f"--{wrong[0]} belongs to one scan, and {path} is not one. Leave the option out; a "
            f"manifest has the column {wrong[0]} instead."
        )
    if space is not None:
        runs = in_space(runs, space, path)
    given: dict[str, Any] = {name: _region(spec) for name, spec in files.items() if spec}
    if tr is not None:
        given["tr"] = tr
    if given or motion_format:
        runs = [
            replace(run, motion_format=run.motion_format or motion_format, **given) for run in runs
        ]
    for run in runs:
        if run.motion:
            check_format(run.motion, run.motion_format)
    return sorted(runs, key=lambda run: (run.name, run.form))


def _region(spec: _Path) -> str:
    path, _ = split_labels(spec := os.fspath(spec))
    return _existing(path, "Check the path.") + spec[len(path) :]


def _existing(path: _Path, remedy: str) -> str:
    if not os.fspath(path):
        raise InputError(f"The path is empty. {remedy}")
    path = os.path.abspath(os.path.expanduser(path))
    if not os.path.lexists(path):
        raise InputError(f"{path} does not exist. {remedy}")
    return path
