"""One scan as a run."""

import os
import re
from dataclasses import replace

from gpufc.errors import InputError
from gpufc.io.images import open_image
from gpufc.io.layouts.anat_files import with_anatomy
from gpufc.io.layouts.folders import NO_MASK, Entities, Folder, in_order, without
from gpufc.io.layouts.scan_names import (
    FILE_ENTITIES,
    has_digit,
    has_dotted_subject,
    loose_entities,
    own_words,
    stated_entities,
)
from gpufc.io.names import (
    IMAGE_PAIRS,
    SERIES_TABLES,
    hemispheres,
    image_files,
    safe_label,
    split_extension,
    unpadded,
)
from gpufc.io.runs import SPATIAL_ENTITIES, Run
from gpufc.io.tables.manifests import is_manifest

_IMAGES = (".nii", ".nii.gz", ".gii", *IMAGE_PAIRS)
_SESSION = re.compile(r"ses-[^.]+")
# Files that have many rows or volumes, and yet are no scans.
_COMPANION = re.compile(
    r"_(confounds?|regressors|motion|outliers|design|events|physio|scans|sessions|relmat|conmat"
    r"|labels|atlas|dseg|probseg|dwi|epi|wm|csf|fd)\.",
    re.IGNORECASE,
)


def is_scan(path: str) -> bool:
    if path.lower().endswith(SERIES_TABLES) and os.path.isfile(path):
        return not is_manifest(path)
    return path.lower().endswith(_IMAGES)


def form_of(path: str) -> str:
    if path.lower().endswith((".ptseries.nii", *SERIES_TABLES)):
        return "regions"
    return "surface" if path.lower().endswith((".dtseries.nii", ".gii")) else "volume"


def main_file(path: str) -> str:
    """Return the file that stands for a scan: of GIFTI the left, of .hdr and .img the values."""
    if path.lower().endswith((".hdr", ".hdr.gz")):
        data_file = image_files(path)[1]
        return data_file if os.path.lexists(data_file) else path
    return hemispheres(path)[0]


def run_entities(entities: Entities) -> dict[str, str]:
    """Leave out what describes the file rather than the run."""
    return without(entities, *FILE_ENTITIES)


def run_in(folder: Folder, name: str, entities: Entities) -> Run:
    """Return the run of a scan with a BIDS name, with the files beside it."""
    form = form_of(name)
    of_run = run_entities(entities)
    mask = folder.mask(of_run) if form == "volume" else None
    lacks_mask = form == "volume" and not mask and entities.get("desc") == "preproc"
    run = Run(
        tuple(of_run.items()),
        os.path.join(folder.path, name),
        form,
        sidecars=folder.sidecars(name, entities),
        confounds=folder.confounds(of_run),
        mask=mask,
        notes=(NO_MASK,) if lacks_mask else (),
    )
    return _held_to_its_folders(with_anatomy(run, folder), folder)


def single_run(path: str) -> Run:
    """Return the run of a scan that belongs to no pipeline's layout but BIDS."""
    parent, name = os.path.split(path)
    folder = Folder.at(parent, {})
    entities = stated_entities(name)
    if "sub" in entities and not has_dotted_subject(name):
        run = run_in(folder, name, entities)
        if not run.fault and _has_namesake(folder, name) and (told := loose_entities(path)):
            return replace(run, entities=in_order(dict(run.entities) | told))
        return run
    spatial = {key: value for key, value in entities.items() if key in SPATIAL_ENTITIES}
    sidecars = folder.sidecars(name, {})
    if told := loose_entities(path):
        run = Run(in_order(told | spatial), path, form_of(name), sidecars)
        return _held_to_its_folders(run, folder)
    named = (("sub", safe_label(split_extension(name)[0])), *spatial.items())
    return Run(named, path, form_of(name), sidecars, subject_guessed=True)


def _has_namesake(folder: Folder, name: str) -> bool:
    """Tell whether only words that are no entity part a scan from another one beside it."""
    if not (words := own_words(name)):
        return False
    entities, extension = stated_entities(name), split_extension(name)[1]
    return any(
        split_extension(other)[1].removesuffix(".gz") == extension.removesuffix(".gz")
        and stated_entities(other) == entities
        and own_words(other) != words
        and _is_series(os.path.join(folder.path, other))
        for other in folder.names
        if other.startswith("sub-")
    )


def _is_series(path: str) -> bool:
    if _COMPANION.search(os.path.basename(path)):
        return False
    try:
        return open_image(main_file(path)).frames > 1
    except InputError:
        return not os.path.exists(path)  # a scan that was dropped must not rename the others


def _held_to_its_folders(run: Run, folder: Folder) -> Run:
    """Compare a name with the folders sub-*/ses-* that it lies in, which may add its session."""
    levels: dict[str, tuple[str, Folder]] = {}
    level: Folder | None = folder
    while level and "sub" not in levels:
        first = os.path.basename(level.path).partition("_")[0].partition(".")[0]
        key, _, label = first.partition("-")
        if key in ("sub", "ses") and label:
            levels.setdefault(key, (safe_label(label), level))
        level = level.parent
    entities = dict(run.entities)
    if "sub" in levels:
        subject, level = levels["sub"]
        # A folder such as sub-sample holds many people, and states none.
        if (level is not folder or has_digit(subject)) and _differ(entities["sub"], subject):
            fault = (
                f"{run.bold} is named for sub-{entities['sub']}, and lies in the folder of "
                f"sub-{subject}. Rename or move it, or say whose it is in a manifest."
            )
            # Its failure must not be recorded for a run that either person really has.
            return replace(run, entities=in_order(entities | {"folder": subject}), fault=fault)
    if "ses" not in levels:
        return run
    session, level = levels["ses"]
    if "ses" in entities and _differ(entities["ses"], session):
        note = f"{run.bold} lies in the folder ses-{session}; its session is taken from its name."
        return replace(run, notes=(*run.notes, note))
    beside = level.parent.names if level.parent else ()
    if "ses" not in entities and sum(_SESSION.fullmatch(name) is not None for name in beside) > 1:
        return replace(run, entities=in_order(entities | {"ses": session}))
    return run


def _differ(named: str, of_folder: str) -> bool:
    """A folder may pad the label, or add a word to it, as sub-01-rerun does."""
    named, of_folder = named.lower(), of_folder.lower()
    if unpadded(named) == unpadded(of_folder):
        return False
    shorter, longer = sorted((named, of_folder), key=len)
    return not (
        longer.startswith(shorter) and shorter[-1].isdigit() and longer[len(shorter)].isalpha()
    )
