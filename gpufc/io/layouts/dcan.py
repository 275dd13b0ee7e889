"""The runs of DCAN's ABCD-HCP pipeline, which keeps HCP's layout in sub-*/ses-*/files."""

import logging
import os
import re
from collections.abc import Sequence
from dataclasses import replace

from gpufc.errors import join_some
from gpufc.io.layouts import hcp
from gpufc.io.layouts.bids_tree import asked_subjects, pipeline_root
from gpufc.io.layouts.choosing.run_filters import select, with_parts
from gpufc.io.layouts.folders import Folder, in_order
from gpufc.io.names import hemispheres, safe_label
from gpufc.io.runs import Run

_PIPELINE = re.compile(r"abcd[-_]hcp([-_][\w.+-]*)?", re.IGNORECASE)
_WHITE_MATTER = re.compile(r"wm_2mm_(.+)_mask_eroded\.nii\.gz")
_NUMBERED_TASK = re.compile(r"(.*[A-Za-z])(\d\d)")  # older versions write task-rest01
log = logging.getLogger("gpufc")


def dcan_runs(top: Folder, participants: Sequence[str], tasks: Sequence[str]) -> list[Run] | None:
    """Return the runs of a study, a person, a session or its `files`; None for another layout."""
    root = pipeline_root(top, _PIPELINE)
    subjects = asked_subjects(root, participants)
    homes = {name: _homes(root.child(name)) for name in subjects} or {"": _homes(root)}
    if not any(homes.values()):
        return None
    people = {name: [run for home in homes[name] for run in _runs(home)] for name in homes}
    runs = [run for found in people.values() for run in found]
    if not runs:
        raise hcp.no_results(root.path)
    if empty := [name for name, found in people.items() if not found]:
        log.warning(
            "In %s, %d folder(s) hold no runs: %s.", root.path, len(empty), join_some(empty)
        )
    return select(runs, () if subjects else participants, tasks, root.path)


def dcan_scan(path: str) -> Run | None:
    """Return the run of a file that lies where the pipeline wrote it."""
    if (home := hcp.home_of(path)) and not hcp.names_a_person(os.path.basename(home)):
        return next((run for run in _runs(home) if run.bold == path), None)
    return None


def _homes(folder: Folder) -> list[str]:
    """Return the folders that hold MNINonLinear, at or below a person's."""
    sessions = sorted(name for name in folder.names if name.startswith("ses-"))
    levels = [folder.path, *(os.path.join(folder.path, name) for name in sessions)]
    candidates = [path for level in levels for path in (level, os.path.join(level, "files"))]
    return list(filter(hcp.has_template, candidates))


def _runs(home: str) -> list[Run]:
    template = Folder(os.path.join(home, hcp.TEMPLATE))
    above, name = os.path.split(home.removesuffix(f"{os.sep}files"))
    session = None
    if name.startswith("ses-"):
        session, name = safe_label(name[4:]), os.path.basename(above)
    stated = [match[1] for file in sorted(template.names) if (match := _WHITE_MATTER.match(file))]
    person = name[4:] if name.startswith("sub-") else next(iter(stated), name)
    guessed = not (name.startswith("sub-") or stated)
    runs = hcp.template_runs(template, safe_label(person), session, person)
    runs = [
        replace(_with_anatomy(_numbered(run), template, person), subject_guessed=guessed)
        for run in runs
    ]
    # A name without "dir" or "run" marks a concatenation only where HCP's own names do not.
    return [
        run if run.parts else marked for run, marked in zip(runs, with_parts(runs), strict=True)
    ]


def _numbered(run: Run) -> Run:
    entities = dict(run.entities)
    if "run" not in entities and (match := _NUMBERED_TASK.fullmatch(entities.get("task", ""))):
        return replace(run, entities=in_order(entities | {"task": match[1], "run": match[2]}))
    return run


def _with_anatomy(run: Run, template: Folder, person: str) -> Run:
    if run.form == "volume":
        wm, csf = (template.file(f"{x}_2mm_{person}_mask_eroded.nii.gz") for x in ("wm", "vent"))
        return replace(run, wm=wm or run.wm, csf=csf or run.csf)
    run = replace(run, signals=run.signals or _tissue_means(run))
    if run.left_surface or run.entity("den") or "MSMAll" in (run.entity("proc") or ""):
        return run
    if white := template.child("fsaverage_LR32k").file(f"{person}.L.white.32k_fs_LR.surf.gii"):
        note = "There is no midthickness surface, so distances and places are the white surface's."
        right = hemispheres(white)[1]
        return replace(run, left_surface=white, right_surface=right, notes=(*run.notes, note))
    return run


def _tissue_means(run: Run) -> tuple[tuple[str, str], ...]:
    """CIFTI holds neither tissue, and DCANBOLDProc saves their means within the eroded masks."""
    folder = Folder(os.path.dirname(run.bold))
    versions = sorted(name for name in folder.names if name.startswith("DCANBOLDProc"))
    name = os.path.basename(folder.path)
    for processed in map(folder.child, reversed(versions)):
        files = {
            "white_matter": processed.file(f"{name}_wm_mean.txt"),
            "csf": processed.file(f"{name}_vent_mean.txt"),
        }
        if signals := tuple((key, path) for key, path in files.items() if path):
            return signals
    return ()
