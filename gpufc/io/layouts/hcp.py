"""The runs in a folder of the HCP pipelines, or of ciftify, which has the same layout."""

import os
import re
from collections.abc import Iterator, Sequence
from dataclasses import replace

from gpufc.errors import InputError
from gpufc.io.layouts.folders import Folder
from gpufc.io.layouts.run_filters import select
from gpufc.io.names import ENTITIES, entities_of, hemispheres, match_label, safe_label
from gpufc.io.runs import Run

_TEMPLATE = "MNINonLinear"
_SCAN = re.compile(
    r"(?P<atlas>_Atlas(?P<msm>_MSMAll)?)?(?P<smooth>_s\d+)?(?P<fix>_hp\d+_clean\w*)?"
    r"(?(atlas)\.dtseries\.nii|\.nii\.gz)"
)
_NAME = re.compile(
    r"[rt]fMRI_(?P<task>[A-Za-z]+)(?P<n>\d*)(?P<letter>[a-z]?)"
    r"(?P<more>(?:_\w+?)*?)_(?P<dir>LR|RL|AP|PA)"
)
# FreeSurfer's labels, in the wmparc image that both pipelines put on the BOLD grid.
_LABELS = {"wm": "2,41,251-255,3000-5002", "csf": "4,43", "gm": "1000-2999"}


def hcp_runs(top: Folder, participants: Sequence[str], tasks: Sequence[str]) -> list[Run] | None:
    """Return the runs of a study or of one person; None if the folder has another layout."""
    if "ciftify" in top.names:
        if "fmriprep" not in top.names:
            return hcp_runs(top.child("ciftify"), participants, tasks)
        raise InputError(
            f"{top.path} holds the results of both ciftify and fMRIPrep. Give one of the two "
            "folders."
        )
    if _TEMPLATE in top.names:
        return select(_person_runs(top.path), participants, tasks, top.path)
    names = sorted(name for name in top.names if "." not in name)
    if participants:
        labels = {_subject(name): name for name in names}
        if not any(_is_person(top, name) for name in _likely_people(labels, participants)):
            return None
        asked = {
            match_label(participant, labels, "sub", "participant", top.path)
            for participant in participants
        }
        names = sorted(labels[label] for label in asked)
    elif not any(_is_person(top, name) for name in names[:20]):
        return None
    runs = [run for name in names for run in _person_runs(os.path.join(top.path, name))]
    if not runs:
        raise InputError(
            f"{top.path} holds no runs in {_TEMPLATE}/Results. Fetch or compute the functional "
            "data, or list the scans in a manifest."
        )
    return select(runs, (), tasks, top.path)


def _likely_people(labels: dict[str, str], participants: Sequence[str]) -> list[str]:
    asked = [labels[label] for label in map(_subject, participants) if label in labels]
    return asked or list(labels.values())[:20]


def _subject(name: str) -> str:
    return safe_label(name.removeprefix("sub-"))


def _is_person(top: Folder, name: str) -> bool:
    return os.path.isdir(os.path.join(top.path, name, _TEMPLATE))


def _person_runs(path: str) -> list[Run]:
    template = Folder(os.path.join(path, _TEMPLATE))
    results, rois, meshes = map(template.child, ("Results", "ROIs", "fsaverage_LR32k"))
    person = os.path.basename(path)
    runs: list[Run] = []
    names = sorted(results.names)
    for name in names:
        # HCP joins the runs of a session in a folder without their direction.
        if not any(other.startswith(f"{name}_") and _NAME.fullmatch(other) for other in names):
            runs += _scans(results.child(name), person, rois, meshes)
    return [_with_fmriprep_confounds(run, path) for run in runs]


def _entities(name: str) -> dict[str, str]:
    if not (match := _NAME.fullmatch(name)):
        stated = {key: value for key, value in entities_of(name).items() if key in ENTITIES[1:]}
        return stated or {"task": safe_label(name)}
    task = match["task"].lower()
    number = match["n"] + match["letter"]
    entities = {"ses" if task == "rest" else "run": number, "task": task, "dir": match["dir"]}
    return entities | {"acq": match["more"] and safe_label(match["more"])}


def _scans(folder: Folder, person: str, rois: Folder, meshes: Folder) -> Iterator[Run]:
    name = os.path.basename(folder.path)
    for file in sorted(folder.names):
        if not file.startswith(name) or not (match := _SCAN.fullmatch(file, len(name))):
            continue
        smooth = match["smooth"] if match["smooth"] != "_s0" else None
        fix = match["fix"] and "fix" + match["fix"].partition("_clean")[2]
        entities = _entities(name) | {
            "sub": _subject(person),
            "proc": "".join(filter(None, (match["msm"], fix, smooth))).replace("_", ""),
            "space": "fsLR" if match["atlas"] else "MNI152NLin6Asym",
        }
        motion = folder.file("Movement_Regressors.txt")
        run = Run(
            tuple((key, entities[key]) for key in ENTITIES if entities.get(key)),
            os.path.join(folder.path, file),
            "surface" if match["atlas"] else "volume",
            motion=motion,
            motion_format=motion and "hcp",
        )
        if run.form == "volume" and (wmparc := rois.file("wmparc.2.nii.gz")):
            wm, csf, gm = (f"{wmparc}:{labels}" for labels in _LABELS.values())
            run = replace(run, wm=wm, csf=csf, gm=gm)
        else:
            files = {
                "white_matter": folder.file(f"{name}_WM.txt"),
                "csf": folder.file(f"{name}_CSF.txt"),
            }
            run = replace(run, signals=tuple((key, path) for key, path in files.items() if path))
        if run.form == "volume":
            yield replace(run, mask=folder.file("brainmask_fs.2.nii.gz"))
        elif left := meshes.file(f"{person}.L.midthickness{match['msm'] or ''}.32k_fs_LR.surf.gii"):
            yield replace(run, left_surface=left, right_surface=hemispheres(left)[1])
        else:
            yield run


def _with_fmriprep_confounds(run: Run, person: str) -> Run:
    """fmriprep_ciftify leaves the confounds in the folder `fmriprep` beside its own."""
    study, name = os.path.split(person)
    session = [f"ses-{label}"] if (label := run.entity("ses")) else []
    func = Folder(os.path.join(os.path.dirname(study), "fmriprep", name, *session, "func"))
    return replace(run, confounds=func.confounds(dict(run.entities)))
