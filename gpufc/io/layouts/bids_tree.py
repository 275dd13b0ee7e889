"""The folders sub-*/[ses-*/]func of a BIDS derivative, whichever pipeline wrote it."""

import logging
import os
import re
from collections.abc import Callable, Iterable, Iterator, Sequence

from gpufc.errors import InputError, join_some
from gpufc.io.layouts.choosing.run_filters import select
from gpufc.io.layouts.folders import Folder
from gpufc.io.names import match_label, safe_label
from gpufc.io.runs import Run

log = logging.getLogger("gpufc")


def pipeline_root(folder: Folder, pipeline: re.Pattern[str]) -> Folder:
    """Return the folder of a pipeline within a dataset, or else the folder itself."""
    # Subjects beside a pipeline's folder are raw data, unless they have the pipeline's reports.
    if any(f"{name}.html" in folder.names for name in _subjects(folder)):
        return folder
    parents = [folder]
    if "derivatives" in folder.names:
        parents.append(folder.child("derivatives"))
    nested = [
        Folder(os.path.join(parent.path, name))
        for parent in parents
        for name in sorted(filter(pipeline.fullmatch, parent.names))
    ]
    nested = [root for root in nested if root.names]
    if len(nested) > 1:
        paths = join_some(root.path for root in nested)
        raise InputError(f"{folder.path} holds several sets of results: {paths}. Give one of them.")
    return pipeline_root(nested[0], pipeline) if nested else folder


def asked_subjects(root: Folder, participants: Sequence[str]) -> list[str]:
    """Return the names of the people's folders, or of those that were asked for."""
    names = _subjects(root)
    if not (names and participants):
        return names
    labels = {safe_label(name[4:]): name for name in names}
    asked = {match_label(text, labels, "sub", "participant", root.path) for text in participants}
    return [labels[label] for label in sorted(asked)]


def folders_below(folder: Folder) -> Iterator[Folder]:
    yield folder
    for name in sorted(filter(_is_level, folder.names)):
        yield from folders_below(folder.child(name))


def tree_runs(
    root: Folder, participants: Sequence[str], runs_in: Callable[[Folder], Iterable[Run]]
) -> list[Run]:
    """Return the runs of the people asked for; none if the folder is another pipeline's."""
    runs, empty = [], []
    subjects = asked_subjects(root, participants)
    for name in subjects:
        found = [run for folder in folders_below(root.child(name)) for run in runs_in(folder)]
        runs += found
        if not found and os.path.isdir(os.path.join(root.path, name)):
            empty.append(name)
    if not (subjects and participants):
        others = sorted(set(filter(_is_level, root.names)).difference(subjects))
        folders = [root, *(below for name in others for below in folders_below(root.child(name)))]
        runs += [run for folder in folders for run in runs_in(folder)]
        runs = runs and select(runs, participants, (), root.path)
    if runs and empty:
        message = (
            f"In {root.path}, {len(empty)} folder(s) hold no preprocessed runs: "
            f"{join_some(empty)}. Fetch them, or finish them (fMRIPrep needs --level full)."
        )
        if participants:
            raise InputError(message)
        log.warning(message)
    return runs


def _subjects(folder: Folder) -> list[str]:
    return sorted(name for name in folder.names if name.startswith("sub-") and _is_level(name))


def _is_level(name: str) -> bool:
    return name == "func" or (name.startswith(("sub-", "ses-")) and "." not in name)
