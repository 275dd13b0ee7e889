"""The resting runs of UK Biobank, which are FIX-cleaned and in each person's own space."""

import os
import re
from collections.abc import Sequence
from dataclasses import replace

from gpufc.errors import InputError
from gpufc.io.layouts.choosing.run_filters import select, select_folders
from gpufc.io.layouts.folders import NO_MASK, Folder, in_order
from gpufc.io.layouts.own_atlases import group_atlas_versions
from gpufc.io.names import safe_label
from gpufc.io.runs import Run

_VISIT = re.compile(
    r"(?:sub-)?(?P<subject>[A-Za-z0-9]+)_(?P<session>[A-Za-z0-9]+)_(?P<instance>\d)_0"
    r"|(?:sub-)?(?P<eid>\d{7})"
)
_ATLAS = re.compile(r"atlas-(?P<name>[A-Za-z0-9+]+)_(?P<suffix>dseg|probseg)\.nii(\.gz)?")
_BOLD = os.path.join("fMRI", "rfMRI.ica", "filtered_func_data_clean.nii.gz")


def biobank_runs(
    top: Folder, participants: Sequence[str], tasks: Sequence[str]
) -> list[Run] | None:
    """Return the runs of a study or of one visit; None if the folder has another layout."""
    study, name = os.path.split(top.path)
    names = [name]
    if not (_VISIT.fullmatch(name) and "fMRI" in top.names):
        study, names = top.path, sorted(filter(_VISIT.fullmatch, top.names))

    def has(name: str, *below: str) -> bool:
        return os.path.isdir(os.path.join(study, name, *below))

    if not any(has(name, "fMRI", "rfMRI.ica") for name in names):
        return None
    subjects = {name: _entities(name)["sub"] for name in names}
    # Other folders of this form hold a person's other modalities.
    names = [name for name in select_folders(subjects, participants, top.path) if has(name, "fMRI")]
    if not names:
        raise InputError(f"{top.path} has no {_BOLD} of these participants. Fetch field 20227.")
    return select([_run(os.path.join(study, name)) for name in names], (), tasks, top.path)


def biobank_scan(path: str) -> Run | None:
    """Return the run of the FIX-cleaned scan in a visit's folder."""
    visit = path.removesuffix(os.sep + _BOLD)
    return _run(visit) if visit != path and _VISIT.fullmatch(os.path.basename(visit)) else None


def _entities(name: str) -> dict[str, str]:
    match = _VISIT.fullmatch(name)
    assert match
    session = match["session"] or ""
    if match["instance"] not in (None, "2"):  # a repeat visit differs in nothing else
        session += f"i{match['instance']}"
    subject = safe_label(match["subject"] or match["eid"])
    return {"sub": subject, "ses": session, "task": "rest", "space": "native"}


def _run(visit: str) -> Run:
    study, name = os.path.split(visit)
    bold = os.path.join(visit, _BOLD)
    run = Run(in_order(_entities(name)), bold, "volume", atlas_folder=os.path.dirname(bold))
    try:
        fmri = Folder(os.path.join(visit, "fMRI"))
        ica = fmri.child("rfMRI.ica")
        motion = ica.child("mc").file("prefiltered_func_data_mcf.par")
    except InputError as error:
        return replace(run, fault=str(error))
    mask, sidecar = ica.file("mask.nii.gz"), fmri.file("rfMRI.json")
    run = replace(
        run,
        sidecars=(sidecar,) if sidecar else (),
        mask=mask,
        motion=motion,
        motion_format=motion and "fsl",
        notes=() if mask else (NO_MASK,),
    )
    versions = [
        replace(
            run,
            atlas=os.path.join(ica.path, file),
            atlas_name=safe_label(match["name"]),
            atlas_labels=_shared_labels(ica, study, f"atlas-{match['name']}_{match['suffix']}.tsv"),
        )
        for file in sorted(ica.names)
        if (match := _ATLAS.fullmatch(file)) and f"{file}.gz" not in ica.names
    ]
    return group_atlas_versions(versions)[0] if versions else run


def _shared_labels(ica: Folder, study: str, table: str) -> str | None:
    """One table in the study's folder names everyone's parcels, unless a person has their own."""
    path = os.path.join(study, table)
    return path if table not in ica.names and os.path.lexists(path) else None
