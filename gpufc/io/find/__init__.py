"""From what a user gives as INPUT to runs, by names alone: no image is opened."""

import os
from collections.abc import Sequence
from dataclasses import replace

from gpufc.errors import InputError
from gpufc.io.find.filters import select
from gpufc.io.find.fmriprep import folder_runs
from gpufc.io.find.manifest import manifest_runs
from gpufc.io.find.single import is_scan, single_run
from gpufc.io.find.spaces import choose_spaces, in_space
from gpufc.io.run import Run

__all__ = ["choose_spaces", "find_runs"]

_Path = str | os.PathLike[str]
_KINDS = "an fMRIPrep folder, a scan store, a manifest (.tsv, .csv) or a scan (.nii, .nii.gz)"


def find_runs(
    input: _Path,
    *,
    participants: Sequence[str] = (),
    tasks: Sequence[str] = (),
    space: str | None = None,
    confounds: _Path | None = None,
    mask: _Path | None = None,
    tr: float | None = None,
) -> list[Run]:
    """Return every space of every acquisition that passes the filters, in order of name."""
    path = _existing(input, f"Give {_KINDS}.")
    if is_scan(path):
        own = [_existing(one, "Check the path.") if one else None for one in (confounds, mask)]
        runs = select([single_run(path, *own)], participants, tasks, path)
    elif confounds or mask:
        raise InputError(
            f"--{'confounds' if confounds else 'mask'} belongs to one scan, and {path} is not "
            "one. Leave the option out; a manifest has the columns confounds and mask instead."
        )
    else:
        runs = _collection(path, participants, tasks)
    if space is not None:
        runs = in_space(runs, space, path)
    if tr is not None:
        runs = [replace(run, tr=tr) for run in runs]
    return sorted(runs, key=lambda run: (run.name, run.form))


def _existing(path: _Path, remedy: str) -> str:
    if not os.fspath(path):
        raise InputError(f"The path is empty. {remedy}")
    path = os.path.abspath(os.path.expanduser(path))
    if not os.path.lexists(path):
        raise InputError(f"{path} does not exist. {remedy}")
    return path


def _collection(path: str, participants: Sequence[str], tasks: Sequence[str]) -> list[Run]:
    if not os.path.isdir(path):
        if path.lower().endswith((".gii", ".gz", ".mgz", ".img", ".hdr", ".json", ".npy")):
            raise InputError(f"{path} is not a kind of file that gpufc reads. Give {_KINDS}.")
        return select(manifest_runs(path), participants, tasks, path)
    from gpufc.io.scan_store import is_scan_store, stored_runs

    if not is_scan_store(path):
        return folder_runs(path, participants, tasks)
    if not (runs := stored_runs(path)):
        raise InputError(f"The scan store {path} holds no runs. Fill it with `gpufc ingest`.")
    return select(runs, participants, tasks, path)
