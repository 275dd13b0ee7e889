"""One scan as a run."""

import os
from dataclasses import replace

from gpufc.io.find.folders import Entities, Folder, without
from gpufc.io.names import ENTITIES, entities_of, safe_label, split_extension
from gpufc.io.run import SPATIAL_ENTITIES, Run


def is_scan(path: str) -> bool:
    return path.lower().endswith((".nii", ".nii.gz"))


def form_of(path: str) -> str:
    return "surface" if path.lower().endswith("tseries.nii") else "volume"


def stated_entities(name: str) -> dict[str, str]:
    """Return all entities of a BIDS name, and of another name those that BIDS defines."""
    entities = entities_of(name)
    first, *words = split_extension(name)[0].split("_")
    if first.startswith("sub-") and all("-" in word or word.isalpha() for word in words):
        return entities
    return {key: value for key, value in entities.items() if key in ENTITIES[1:]}


def run_in(folder: Folder, name: str, entities: Entities) -> Run:
    """Return the run of a scan with a BIDS name, with the files beside it."""
    form = form_of(name)
    return Run(
        tuple(without(entities, "desc").items()),
        os.path.join(folder.path, name),
        form,
        sidecars=folder.sidecars(name, entities),
        confounds=folder.confounds(entities),
        mask=folder.mask(entities) if form == "volume" else None,
    )


def single_run(path: str, confounds: str | None, mask: str | None) -> Run:
    """Return the run of any scan. Files that are given win over those beside it."""
    parent, name = os.path.split(path)
    folder, entities = Folder.at(parent, {}), stated_entities(name)
    if "sub" in entities:
        run = run_in(folder, name, entities)
        return replace(run, confounds=confounds or run.confounds, mask=mask or run.mask)
    subject = safe_label(split_extension(name)[0].removeprefix("sub-"))
    named = (("sub", subject), *((k, v) for k, v in entities.items() if k in SPATIAL_ENTITIES))
    return Run(named, path, form_of(name), folder.sidecars(name, {}), None, confounds, mask)
