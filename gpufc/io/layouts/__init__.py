"""From what a user gives as INPUT to runs. Files are opened only where names cannot tell."""

import os
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from gpufc.errors import InputError
from gpufc.io.layouts.choosing.bids_filters import filtered
from gpufc.io.layouts.choosing.extra_confounds import with_extra_confounds
from gpufc.io.layouts.choosing.run_filters import select, with_label, without_concatenations
from gpufc.io.layouts.choosing.spaces import choose_spaces, in_space
from gpufc.io.layouts.dcan import dcan_runs, dcan_scan
from gpufc.io.layouts.fmriprep import fmriprep_runs
from gpufc.io.layouts.folders import NO_MASK, Folder
from gpufc.io.layouts.giga_connectome import giga_runs, giga_scan
from gpufc.io.layouts.hcp import hcp_runs, hcp_scan
from gpufc.io.layouts.manifest_runs import manifest_runs
from gpufc.io.layouts.own_atlases import atlas_advice
from gpufc.io.layouts.refusals import KINDS, check_file, refuse_folder, warn_of_archives
from gpufc.io.layouts.single_scan import is_scan, main_file, single_run
from gpufc.io.layouts.uk_biobank import biobank_runs, biobank_scan
from gpufc.io.layouts.xcp_d import xcpd_runs, xcpd_scan
from gpufc.io.names import split_labels
from gpufc.io.runs import Run
from gpufc.io.tables.motion_files import check_format

__all__ = ["atlas_advice", "choose_spaces", "locate", "runs_at", "select", "with_options"]

_Path = str | os.PathLike[str]
_OF_ONE_SCAN = ("confounds", "mask", "motion")
# Each returns a folder's runs, or None if it has another layout.
_LAYOUTS = (hcp_runs, biobank_runs, fmriprep_runs, dcan_runs, xcpd_runs, giga_runs)
# Each returns the run of one file, or None if that does not lie in its layout.
_SCANS = (dcan_scan, hcp_scan, biobank_scan, xcpd_scan, giga_scan)


def locate(input: _Path) -> str:
    """Return the absolute path of INPUT, which must exist."""
    return _existing(input, f"Give {KINDS}.")


def runs_at(path: str, participants: Sequence[str], tasks: Sequence[str]) -> list[Run]:
    """Return every space of every acquisition in a folder, a manifest or one scan."""
    if is_scan(path):
        scan = main_file(path)
        run = next(filter(None, (layout(scan) for layout in _SCANS)), None) or single_run(scan)
        return select([run], participants, tasks, path)
    if os.path.isdir(path):
        top = Folder.at(path, {})
        found = (layout(top, participants, tasks) for layout in _LAYOUTS)
        runs = next(filter(None, found), None) or refuse_folder(top, participants)
        if not participants:
            warn_of_archives(top)
        return runs
    check_file(path)
    return select(manifest_runs(path), participants, tasks, path)


def with_options(
    runs: list[Run],
    path: str,
    *,
    space: str | None = None,
    tr: float | None = None,
    motion_format: str | None = None,
    session: Sequence[str] = (),
    bids_filter_file: _Path | None = None,
    extra_confounds: _Path | None = None,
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
    runs = with_label(runs, "ses", "session", session, path)
    if bids_filter_file is not None:
        runs = filtered(runs, _existing(bids_filter_file, "Check the path."))
    if space is not None:
        runs = in_space(runs, space, path)
    runs = without_concatenations(runs)  # after the space, in which only a concatenation may be
    given: dict[str, Any] = {name: _region(spec) for name, spec in files.items() if spec}
    if tr is not None:
        given["tr"] = tr
    if given or motion_format:
        runs = [_with_given(run, given, motion_format) for run in runs]
    if extra_confounds is not None:
        runs = with_extra_confounds(runs, _existing(extra_confounds, "Check the path."))
    for run in runs:
        if run.motion:
            check_format(run.motion, run.motion_format)
    return sorted(runs, key=lambda run: (run.name, run.form))


def _with_given(run: Run, given: dict[str, Any], motion_format: str | None) -> Run:
    if "confounds" in given or "motion" in given:
        # A motion file that was found would win over the table, or lend its format to another.
        run = replace(run, motion=None, motion_format=None, denoised_by=None)
    return replace(
        run,
        motion_format=run.motion_format or motion_format,
        notes=tuple(note for note in run.notes if note != NO_MASK or "mask" not in given),
        per_atlas=tuple(_with_given(version, given, motion_format) for version in run.per_atlas),
        **given,
    )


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
