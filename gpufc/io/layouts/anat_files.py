"""The tissue maps and surfaces that fMRIPrep and NiBabies keep in `anat`."""

import os
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from gpufc.io.layouts.folders import Folder
from gpufc.io.names import entities_of, hemispheres, same_template, unpadded
from gpufc.io.runs import Run
from gpufc.scan.data.anatomy import TISSUES

_SURFACE_DENSITY = {None: "32k", "91k": "32k", "170k": "59k"}


def with_anatomy(run: Run, func: Folder) -> Run:
    """Add the nearest files in the run's space: its session's, its person's, another session's."""
    space = run.space
    found: dict[str, Any] = {}
    if space is None or func.parent is None or run.form == "regions":
        return run
    for anat in _anat_folders(func.parent):
        if run.form == "volume":
            found = _tissues(anat, space, run.entity("res"))
        else:
            found = _surfaces(anat, space, run.entity("den"))
        if found:
            break
    return replace(run, **found)


def _anat_folders(folder: Folder) -> Iterator[Folder]:
    candidates = [folder]
    if os.path.basename(folder.path).startswith("ses-") and (person := folder.parent):
        sessions = sorted(name for name in person.names if name.startswith("ses-"))
        candidates += [person, *map(person.child, sessions)]
    return (candidate.child("anat") for candidate in candidates if "anat" in candidate.names)


def _tissues(anat: Folder, space: str, res: str | None) -> dict[str, str]:
    fits = []
    for name in (name for name in anat.names if name.endswith("_probseg.nii.gz")):
        entities = entities_of(name)
        stated = "+".join(filter(None, (entities.get("space", "T1w"), entities.get("cohort"))))
        tissue = entities.get("label", "").lower()
        if tissue in TISSUES and same_template(stated, space):
            same_res = unpadded(entities.get("res", "")) == unpadded(res or "")
            fits.append((same_res, name, tissue))
    return {tissue: os.path.join(anat.path, name) for _, name, tissue in sorted(fits)}


def _surfaces(anat: Folder, space: str, density: str | None) -> dict[str, str]:
    density = _SURFACE_DENSITY.get(density, density)
    wanted = (None, None) if space == "fsnative" else (space, density)
    for name in sorted(anat.names):
        if name.endswith("_midthickness.surf.gii") and "_hemi-L_" in name:
            entities = entities_of(name)
            if (entities.get("space"), entities.get("den")) == wanted:
                left, right = hemispheres(os.path.join(anat.path, name))
                return {"left_surface": left, "right_surface": right}
    return {}
