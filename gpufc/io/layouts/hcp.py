"""The runs in a folder of the HCP pipelines, or of ciftify, which has the same layout."""

import os
import re
from collections.abc import Iterator, Sequence
from dataclasses import replace

from gpufc.errors import InputError
from gpufc.io.layouts.choosing.run_filters import select, select_folders
from gpufc.io.layouts.folders import NO_MASK, Folder, in_order
from gpufc.io.layouts.hcp_names import is_seven_tesla, parts_of, run_entities
from gpufc.io.names import hemispheres, safe_label
from gpufc.io.runs import Run
from gpufc.io.text import read_text

TEMPLATE = "MNINonLinear"
_SCAN = re.compile(
    r"(?P<atlas>_Atlas(?P<fine>_1\.6mm)?(?P<msm>_MSMAll)?)?(?P<smooth>_s\d+)?"
    r"(?P<fix>_hp\d+_clean\w*)?(?(atlas)\.dtseries\.nii|\.nii\.gz)"
)
_VISIT = re.compile(r"(?P<subject>[A-Za-z0-9]+)_(?P<visit>V\d+)_MR")  # as in Lifespan
_MOTION, _CLEANED_MOTION = "Movement_Regressors.txt", "Movement_Regressors_hp0_clean.txt"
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
    if TEMPLATE in top.names:
        study, name = os.path.split(top.path)
        names = [name]
    else:
        study, names = top.path, sorted(name for name in top.names if "." not in name)
    subjects = {name: _subject_and_visit(name)[0] for name in names}
    asked = {_subject_and_visit(str(participant))[0] for participant in participants}
    likely = [name for name in names if subjects[name] in asked] or names[:20]
    if not any(names_a_person(name) and has_template(study, name) for name in likely):
        return None
    names = select_folders(subjects, participants, top.path)
    runs = [run for name in names for run in _person_runs(os.path.join(study, name))]
    if not runs:
        raise no_results(top.path)
    return select(runs, (), tasks, top.path)


def hcp_scan(path: str) -> Run | None:
    """Return the run of a file that lies where the pipelines wrote it."""
    if home := home_of(path):
        return next((run for run in _person_runs(home) if run.bold == path), None)
    return None


def home_of(path: str) -> str | None:
    """Return the folder that holds MNINonLinear, for a file in one of its runs' folders."""
    home, *below = path.rsplit(os.sep, 4)
    return home if below[:2] == [TEMPLATE, "Results"] else None


def names_a_person(name: str) -> bool:
    return name != "files" and not name.startswith("ses-")


def has_template(*path: str) -> bool:
    return os.path.isdir(os.path.join(*path, TEMPLATE))


def no_results(path: str) -> InputError:
    return InputError(
        f"{path} holds no runs in {TEMPLATE}/Results. Fetch or compute the functional data, or "
        "list the scans in a manifest."
    )


def template_runs(template: Folder, subject: str, visit: str | None, prefix: str) -> list[Run]:
    """Return the runs in MNINonLinear, whose surfaces' names start with `prefix`."""
    results, rois = template.child("Results"), template.child("ROIs")
    meshes = {mesh: template.child(f"fsaverage_LR{mesh}") for mesh in ("32k", "59k")}
    found = {}
    for name in sorted(results.names):
        entities = run_entities(name, visit) | {"sub": subject}
        if scans := list(_scans(results.child(name), entities, prefix, rois, meshes)):
            found[name] = scans
    runs = []
    for name, scans in found.items():
        parts = tuple(run.bold for part in parts_of(name, found) for run in found[part])
        runs += [replace(run, parts=parts) for run in scans]
    return runs


def _subject_and_visit(name: str) -> tuple[str, str | None]:
    match = _VISIT.fullmatch(name := name.removeprefix("sub-"))
    return (safe_label(match["subject"]), match["visit"]) if match else (safe_label(name), None)


def _person_runs(path: str) -> list[Run]:
    name = os.path.basename(path)
    runs = template_runs(Folder(os.path.join(path, TEMPLATE)), *_subject_and_visit(name), name)
    return [_with_fmriprep_confounds(run, path) for run in runs]


def _scans(
    folder: Folder, of_run: dict[str, str], prefix: str, rois: Folder, meshes: dict[str, Folder]
) -> Iterator[Run]:
    name = os.path.basename(folder.path)
    for file in sorted(folder.names):
        if not file.startswith(name) or not (match := _SCAN.fullmatch(file, len(name))):
            continue
        smooth = match["smooth"] if match["smooth"] != "_s0" else None
        fix = match["fix"] and "fix" + match["fix"].partition("_clean")[2]
        entities = of_run | {
            "proc": "".join(filter(None, (match["msm"], fix, smooth))).replace("_", ""),
            "space": "fsLR" if match["atlas"] else "MNI152NLin6Asym",
        }
        if match["fine"]:
            entities["den"] = "170k"
        form = "surface" if match["atlas"] else "volume"
        run = _with_motion(Run(in_order(entities), os.path.join(folder.path, file), form), folder)
        if form == "volume":
            run = _with_volumes(run, folder, rois)
        else:
            mesh = "59k" if match["fine"] else "32k"
            kinds = (f"{match['fine'] or ''}{match['msm'] or ''}", match["msm"] or "")
            names = (f"{prefix}.L.midthickness{kind}.{mesh}_fs_LR.surf.gii" for kind in kinds)
            if left := meshes[mesh].file(*names):
                run = replace(run, left_surface=left, right_surface=hemispheres(left)[1])
        if not run.wm:
            files = {
                "white_matter": folder.file(f"{name}_WM.txt"),
                "csf": folder.file(f"{name}_CSF.txt"),
            }
            run = replace(run, signals=tuple((key, path) for key, path in files.items() if path))
        yield run


def _with_motion(run: Run, folder: Folder) -> Run:
    if motion := folder.file(_MOTION):
        return replace(run, motion=motion, motion_format="hcp")
    if not (cleaned := folder.file(_CLEANED_MOTION)):
        return run
    if _holds_parameters(cleaned):
        note = (
            f"Motion comes from {_CLEANED_MOTION}, as {_MOTION} is missing. FIX has cleaned it, so "
            "FD may understate the head's motion."
        )
        return replace(run, motion=cleaned, motion_format="hcp", notes=(note,))
    note = (
        f"{_CLEANED_MOTION} is not used: it is unreadable, or holds FIX's standardised regressors "
        f"rather than 6 or 12 columns in mm and degrees. Fetch {_MOTION} for motion and FD."
    )
    return replace(run, notes=(note,))


def _holds_parameters(path: str) -> bool:
    """FIX may save its 24 regressors under this name, each scaled to unit variance."""
    try:
        return len(read_text(path).lstrip().partition("\n")[0].split()) in (6, 12)
    except InputError:
        return False


def _with_volumes(run: Run, folder: Folder, rois: Folder) -> Run:
    """A person scanned at both 3T and 7T has a wmparc for each grid, named by its voxel size."""
    sizes = ["2", "2.0"]
    masks = [f"brainmask_fs.{size}.nii.gz" for size in sizes]
    fine = "brainmask_fs.1.60.nii.gz"
    if fine in folder.names or (
        is_seven_tesla(os.path.basename(folder.path)) and not folder.file(*masks)
    ):
        sizes, masks = ["1.60", *sizes], [fine]
    if wmparc := rois.file(*(f"wmparc.{size}.nii.gz" for size in sizes)):
        wm, csf, gm = (f"{wmparc}:{labels}" for labels in _LABELS.values())
        run = replace(run, wm=wm, csf=csf, gm=gm)
    if mask := folder.file(*masks, "brainmask_fs.nii.gz"):
        return replace(run, mask=mask)
    return replace(run, notes=(*run.notes, NO_MASK))


def _with_fmriprep_confounds(run: Run, person: str) -> Run:
    """fmriprep_ciftify leaves the confounds in the folder `fmriprep` beside its own."""
    study, name = os.path.split(person)
    session = [f"ses-{label}"] if (label := run.entity("ses")) else []
    func = Folder(os.path.join(os.path.dirname(study), "fmriprep", name, *session, "func"))
    return replace(run, confounds=func.confounds(dict(run.entities)))
