"""The runs in a folder of fMRIPrep or NiBabies."""

import os
import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NoReturn

from gpufc.errors import InputError, join_some
from gpufc.io.layouts.folders import Folder, loose, without
from gpufc.io.layouts.run_filters import select
from gpufc.io.layouts.single_scan import run_in
from gpufc.io.names import entities_of, hemispheres, match_label, safe_label
from gpufc.io.runs import SPATIAL_ENTITIES, Run

_RUN_ENDINGS = (
    *("_desc-preproc_bold.nii.gz", "_desc-preproc_bold.nii"),
    *("_bold.dtseries.nii", "_bold.func.gii"),
)
_PIPELINE = re.compile(r"(fmriprep|nibabies)([-_]?v?\d[\w.+-]*)?", re.IGNORECASE)


def fmriprep_runs(top: Folder, participants: Sequence[str], tasks: Sequence[str]) -> list[Run]:
    """Return the runs of a pipeline's folder, of a dataset that holds one, or of one subject."""
    root = _root(top)
    subjects = _subjects(root)
    if participants and subjects:
        labels = {safe_label(name[4:]): name for name in subjects}
        asked = {
            match_label(participant, labels, "sub", "participant", root.path)
            for participant in participants
        }
        runs = []
        for label in sorted(asked):
            folder = root.child(labels[label])
            runs += _walk(folder) or _refuse_empty(folder)
        participants = ()
    else:
        runs = _walk(root) or _refuse_empty(root)
    return _without_single_echoes(select(runs, participants, tasks, root.path))


def _subjects(folder: Folder) -> list[str]:
    return [name for name in folder.names if name.startswith("sub-") and _is_level(name)]


def _is_level(name: str) -> bool:
    return name == "func" or (name.startswith(("sub-", "ses-")) and "." not in name)


def _root(folder: Folder) -> Folder:
    # Subjects beside a pipeline's folder are raw data, unless they have the pipeline's reports.
    if any(f"{name}.html" in folder.names for name in _subjects(folder)):
        return folder
    parents = [folder]
    if "derivatives" in folder.names:
        parents.append(folder.child("derivatives"))
    nested = [
        Folder(os.path.join(parent.path, name))
        for parent in parents
        for name in sorted(filter(_PIPELINE.fullmatch, parent.names))
    ]
    nested = [pipeline for pipeline in nested if pipeline.names]
    if len(nested) > 1:
        paths = join_some(pipeline.path for pipeline in nested)
        raise InputError(f"{folder.path} holds several sets of results: {paths}. Give one of them.")
    return _root(nested[0]) if nested else folder


def _folders(folder: Folder) -> Iterator[Folder]:
    yield folder
    for name in sorted(filter(_is_level, folder.names)):
        yield from _folders(folder.child(name))


def _walk(top: Folder) -> list[Run]:
    runs: dict[tuple[str, str], Run] = {}
    for folder in _folders(top):
        for name in folder.names:
            # An unpacked copy, as SPM needs, gives way to the file that the pipeline wrote.
            if (
                not name.endswith(_RUN_ENDINGS)
                or name[:4] != "sub-"
                or f"{name}.gz" in folder.names
            ):
                continue
            left = hemispheres(name)[0]
            if left != name and left in folder.names:
                continue
            entities = entities_of(left)
            if entities.get("desc", "preproc") != "preproc" or entities.get("part", "mag") != "mag":
                continue
            run = run_in(folder, left, entities)
            twin = runs.setdefault((run.name, run.form), run)
            if twin is not run:
                raise InputError(
                    f"{twin.bold} and {run.bold} are both the run {run.name}. Move one out of "
                    "the folder, or list the runs in a manifest."
                )
    return list(runs.values())


def _without_single_echoes(runs: list[Run]) -> list[Run]:
    """Drop the single echoes of each acquisition, in favour of their combination."""
    if not any(run.entity("echo") for run in runs):
        return runs
    groups = defaultdict(list)
    for run in runs:
        groups[loose(without(dict(run.entities), *SPATIAL_ENTITIES))].append(run)
    kept = []
    for group in groups.values():
        combined = [run for run in group if not run.entity("echo")]
        if not combined and len({run.entity("echo") for run in group}) > 1:
            fault = (
                f"{min(run.bold for run in group)} is one of several echoes, and their "
                "combination is missing. Combine them (fMRIPrep does for each of its "
                "--output-spaces, and so does tedana) and list the result in a manifest."
            )
            first = min(group, key=lambda run: run.bold)
            entities = tuple(without(dict(first.entities), "echo").items())
            combined = [replace(first, entities=entities, fault=fault)]
        kept += combined or group
    return kept


def _refuse_empty(top: Folder) -> NoReturn:
    names = {name for folder in _folders(top) for name in folder.names}
    if any(name.endswith(("_bold.nii.gz", "_bold.nii")) and "_desc-" not in name for name in names):
        advice = "Its scans look raw: preprocess them first, and give fMRIPrep's output folder."
    else:
        advice = "Give a folder of fMRIPrep, NiBabies, HCP or ciftify, or list scans in a manifest."
    raise InputError(
        f"{top.path} holds no preprocessed runs (func/*_desc-preproc_bold.nii.gz or "
        f"*_bold.dtseries.nii). {advice}"
    )
