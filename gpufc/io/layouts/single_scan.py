"""One scan as a run."""

import os

from gpufc.io.layouts.anat_files import with_anatomy
from gpufc.io.layouts.folders import Entities, Folder, without
from gpufc.io.names import (
    ENTITIES,
    SERIES_TABLES,
    entities_of,
    hemispheres,
    safe_label,
    split_extension,
)
from gpufc.io.runs import SPATIAL_ENTITIES, Run
from gpufc.io.tables.manifests import is_manifest


def is_scan(path: str) -> bool:
    if path.lower().endswith(SERIES_TABLES) and os.path.isfile(path):
        return not is_manifest(path)
    return path.lower().endswith((".nii", ".nii.gz", ".gii"))


def form_of(path: str) -> str:
    if path.lower().endswith((".ptseries.nii", *SERIES_TABLES)):
        return "regions"
    return "surface" if path.lower().endswith((".dtseries.nii", ".gii")) else "volume"


def stated_entities(name: str) -> dict[str, str]:
    """Return all entities of a BIDS name, and of another name those that BIDS defines."""
    entities = entities_of(name)
    first, *words = split_extension(name)[0].split("_")
    if first.startswith("sub-") and all("-" in word or word.isalpha() for word in words):
        return entities
    return {key: value for key, value in entities.items() if key in ENTITIES[1:]}


def run_entities(entities: Entities) -> dict[str, str]:
    """Leave out what describes the file rather than the run."""
    return without(entities, "desc", "hemi", "atlas", "seg", "stat")


def run_in(folder: Folder, name: str, entities: Entities) -> Run:
    """Return the run of a scan with a BIDS name, with the files beside it."""
    form = form_of(name)
    of_run = run_entities(entities)
    run = Run(
        tuple(of_run.items()),
        os.path.join(folder.path, name),
        form,
        sidecars=folder.sidecars(name, entities),
        confounds=folder.confounds(of_run),
        mask=folder.mask(of_run) if form == "volume" else None,
    )
    return with_anatomy(run, folder)


def single_run(path: str) -> Run:
    """Return the run of any scan."""
    path = hemispheres(path)[0]
    parent, name = os.path.split(path)
    folder = Folder.at(parent, {})
    entities = stated_entities(name)
    if "sub" in entities:
        return run_in(folder, name, entities)
    subject = safe_label(split_extension(name)[0].removeprefix("sub-"))
    spatial = [(key, value) for key, value in entities.items() if key in SPATIAL_ENTITIES]
    named, sidecars = (("sub", subject), *spatial), folder.sidecars(name, {})
    return Run(named, path, form_of(name), sidecars, subject_guessed=True)
