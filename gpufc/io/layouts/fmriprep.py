"""The runs in a folder of fMRIPrep or NiBabies."""

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace

from gpufc.errors import InputError
from gpufc.io.layouts.bids_tree import pipeline_root, tree_runs
from gpufc.io.layouts.choosing.run_filters import select
from gpufc.io.layouts.folders import Folder, run_key, without
from gpufc.io.layouts.single_scan import run_in
from gpufc.io.names import entities_of, hemispheres
from gpufc.io.runs import SPATIAL_ENTITIES, Run

_RUN_ENDINGS = (
    *("_desc-preproc_bold.nii.gz", "_desc-preproc_bold.nii"),
    *("_bold.dtseries.nii", "_bold.func.gii"),
)
PIPELINE = re.compile(r"(fmriprep|nibabies)([-_]?v?\d[\w.+-]*)?", re.IGNORECASE)


def fmriprep_runs(
    top: Folder, participants: Sequence[str], tasks: Sequence[str]
) -> list[Run] | None:
    """Return the runs of a pipeline's folder, of a dataset that holds one, or of one subject."""
    runs = tree_runs(root := pipeline_root(top, PIPELINE), participants, _runs_in)
    if not runs:
        return None
    seen: dict[tuple[str, str], Run] = {}
    for run in runs:
        if (twin := seen.setdefault((run.name, run.form), run)) is not run:
            raise InputError(
                f"{twin.bold} and {run.bold} are both the run {run.name}. Move one out of "
                "the folder, or list the runs in a manifest."
            )
    return _without_single_echoes(select(runs, (), tasks, root.path))


def _runs_in(folder: Folder) -> Iterator[Run]:
    for name in folder.names:
        # An unpacked copy, as SPM needs, gives way to the file that the pipeline wrote.
        if not name.endswith(_RUN_ENDINGS) or name[:4] != "sub-" or f"{name}.gz" in folder.names:
            continue
        left = hemispheres(name)[0]
        if left != name and left in folder.names:
            continue
        entities = entities_of(left)
        if entities.get("desc", "preproc") == "preproc" and entities.get("part", "mag") == "mag":
            yield run_in(folder, left, entities)


def _without_single_echoes(runs: list[Run]) -> list[Run]:
    """Drop the single echoes of each acquisition, in favour of their combination."""
    if not any(run.entity("echo") for run in runs):
        return runs
    groups = defaultdict(list)
    for run in runs:
        groups[run_key(without(dict(run.entities), *SPATIAL_ENTITIES))].append(run)
    kept = []
    for group in groups.values():
        combined = [run for run in group if not run.entity("echo")]
        if not combined and len({run.entity("echo") for run in group}) > 1:
            fault = (
                f"{min(run.bold for run in group)} is one of several echoes, and their "
                "combination is missing. Combine them (fMRIPrep does for each of its "
                "--output-spaces at --level full, and so does tedana) and list the result in a "
                "manifest."
            )
            first = min(group, key=lambda run: run.bold)
            entities = tuple(without(dict(first.entities), "echo").items())
            combined = [replace(first, entities=entities, fault=fault)]
        kept += combined or group
    return kept
