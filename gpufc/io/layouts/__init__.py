"""From what a user gives as INPUT to runs, by names alone: no image is opened."""

import os
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from gpufc.errors import InputError
from gpufc.io.layouts.fmriprep import folder_runs
from gpufc.io.layouts.manifest_runs import manifest_runs
from gpufc.io.layouts.run_filters import select
from gpufc.io.layouts.single_scan import is_scan, single_run
from gpufc.io.layouts.spaces import choose_spaces, in_space
from gpufc.io.names import split_labels
from gpufc.io.runs import Run
from gpufc.io.tables.motion_files import check_format
from gpufc.store.scans import Location, is_remote, is_scan_store, stored_runs

__all__ = ["choose_spaces", "find_runs"]

_Path = str | os.PathLike[str]
_KINDS = (
    "a folder of fMRIPrep, NiBabies, HCP or ciftify, a scan store, a manifest (.tsv, .csv), or a "
    "scan (.nii, .nii.gz, .func.gii, or a table of regional series)"
)
_OF_ONE_SCAN = ("confounds", "mask", "motion")


def find_runs(
    input: _Path,
    *,
    participants: Sequence[str] = (),
    tasks: Sequence[str] = (),
    space: str | None = None,
    tr: float | None = None,
    motion_format: str | None = None,
    **files: _Path | None,
) -> list[Run]:
    """Return every space of every acquisition that passes the filters, in order of name.

    `files` are fields of `Run`, and win over the files that are found.
    """
    path = Location.of(input).path if "://" in str(input) else _existing(input, f"Give {_KINDS}.")
    if is_scan(path):
        runs = select([single_run(path)], participants, tasks, path)
    elif wrong := [name for name in _OF_ONE_SCAN if files.get(name)]:
        raise InputError(
            f"--{wrong[0]} belongs to one scan, and {path} is not one. Leave the option out; a "
            f"manifest has the column {wrong[0]} instead."
        )
    else:
        runs = _collection(path, participants, tasks)
    if space is not None:
        runs = in_space(runs, space, path)
    given: dict[str, Any] = {name: _region(spec) for name, spec in files.items() if spec}
    if tr is not None:
        given["tr"] = tr
    if given or motion_format:
        runs = [replace(r, motion_format=r.motion_format or motion_format, **given) for r in runs]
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


def _collection(path: str, participants: Sequence[str], tasks: Sequence[str]) -> list[Run]:
    if not is_remote(path) and not os.path.isdir(path):
        if path.lower().endswith((".gz", ".mgz", ".img", ".hdr", ".json", ".npz", ".mat")):
            raise InputError(f"{path} is not a kind of file that gpufc reads. Give {_KINDS}.")
        return select(manifest_runs(path), participants, tasks, path)
    if not is_remote(path) and not is_scan_store(path):
        return folder_runs(path, participants, tasks)
    if not (runs := stored_runs(path)):
        raise InputError(f"The scan store {path} holds no runs. Fill it with `gpufc ingest`.")
    return select(runs, participants, tasks, path)
