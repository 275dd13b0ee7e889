"""Whether an atlas or a mask is in a run's space, by a name that only hints at its own.

A name that states its template in full is held to it (`template_of`). A hint such as "MNI" may
outlive a registration, so it refuses only what nothing else explains.
"""

import os
import re
from pathlib import PurePath

from gpufc.errors import InputError
from gpufc.io.images.matching import is_oblique, same_voxels
from gpufc.io.names import entities_of, is_native, same_template, split_extension, template_of
from gpufc.scan.data.geometry import Geometry, Grayordinates, Grid, mesh_size_of

_OWN = "native"
_VOLUMES = {
    "MNI152NLin2009cAsym": r"(?i:(mni|icbm).*(?<![a-z])(nlin_?)?asym.?(20)?09c|icbm.*2009c.*asym)",
    # Not the letters within a word, as in "omni", "insomnia" or "lemniscus".
    "MNI": r"(?<![A-Z])MNI(?![A-Z]{2})|(?i:(?<!o)(?<!alu)mni(?![a-z])|icbm|colin.?27"
    r"|(?<![a-z])mni(space|atlas|n?lin|nonlin))",
    "Talairach": r"(?i:talairach|tlrc|(?<![a-z])(tal(?![a-z])|tt_?n27))",
}
_SURFACES = {
    "fsLR": r"(?i:fs(average)?[-_.]?lr|conte69)",
    "fsaverage": r"(?i:fsaverage(?![-_.]?lr)|fsavg)",
}
_MESH_SIZES = {"fsLR": (32_492, 59_292, 163_842), "fsaverage": (642, 2562, 10_242, 40_962, 163_842)}
_PERSONAL = r"(?i:t[12]w?|(fs)?native|anat|func|bold|epi|subj(ect)?|struct|highres|orig)(?![a-z])"
_TO = re.compile(
    r"(?<![A-Za-z])(?i:to|in)[-_.]|(?<![a-z])to(?=[A-Z])|To(?=[A-Z])|(?<=[A-Za-z])2(?=[A-Za-z])"
)
_MOVED = re.compile(
    r"(?i:warp|regist|native|(?<![a-z])(t[12]w|subj(ect)?)(?![a-z])|(?<![a-z])sub-)"
)
_TEMPLATE_FOLDER = re.compile(
    r"(?i:(mni|icbm)[-_]?(\d{3}\w*)?|talairach|fsaverage\d?|fs_?lr(_?\d+k)?)"
)


def hinted_space(path: str, *, surface: bool) -> str | None:
    """Return the space that a file's name hints at, or else its folder's; "native" for a person's.

    >>> hinted_space("aal116MNI.nii.gz", surface=False), hinted_space("omni.nii", surface=False)
    ('MNI', None)
    """
    stem = split_extension(os.path.basename(path))[0]
    *before, destination = _TO.split(stem)
    if before and re.match(_PERSONAL, destination):
        return _OWN
    if found := _spaces_in(destination, surface) or _spaces_in(stem, surface):
        return None if surface and len(found) > 1 else found[0]
    for depth, folder in enumerate(reversed(PurePath(path).parent.parts)):
        if folder.startswith(("tpl-", "space-")):
            if named := _spaces_in(folder, surface):
                return named[0]
            return None if surface else template_of(folder)
        if depth < 2 and _TEMPLATE_FOLDER.fullmatch(folder):
            return next(iter(_spaces_in(folder, surface)), None)
    return None


def _spaces_in(text: str, surface: bool) -> list[str]:
    patterns = _SURFACES if surface else _VOLUMES
    found = [space for space, pattern in patterns.items() if re.search(pattern, text)]
    return [stated] if found and not surface and (stated := template_of(text)) else found


def check_hinted_space(
    path: str, source: Geometry, scan: str, target: Geometry, space: str | None
) -> list[str]:
    """Refuse a file whose name puts it in another space than the run's, or return notes."""
    if template_of(path):
        return []
    if isinstance(source, Grid) and isinstance(target, Grid):
        return _check_volume(path, source, scan, target, space)
    if isinstance(source, Grayordinates) and isinstance(target, Grayordinates):
        if space is None and split_extension(scan)[1]:
            space = hinted_space(scan, surface=True)
        return _check_surface(path, source, scan, target, space)
    return []


def _check_volume(path: str, source: Grid, scan: str, target: Grid, space: str | None) -> list[str]:
    hint, on_grid = hinted_space(path, surface=False), same_voxels(source, target)
    if hint is None:
        return []
    if space is None:
        if hint == _OWN or on_grid or not is_oblique(target) or is_oblique(source):
            return []
        return [_doubt(path, hint, scan, "the scanner's space, as its grid is oblique")]
    if is_native(space):
        if is_native(hint):
            return []
        where = f"the person's own space, {space}"
        moved = _MOVED.search(_TO.split(os.path.basename(path))[-1]) or any(
            "sub" in entities_of(folder) for folder in PurePath(path).parent.parts
        )
        if on_grid or moved or is_oblique(source):
            return [_doubt(path, hint, scan, where)]
        raise InputError(
            f"{path} is in {hint} by its name or folder, and {scan} is in {where}. Registration "
            "comes first: choose a run in that template with --space, or move the file with "
            f"`antsApplyTransforms -n GenericLabel`. If it has been, put space-{space} in its name."
        )
    # Templates lie near each other, and atlases keep the name of the one they were drawn in.
    of_children = hint == "MNI" and space.lower().startswith(("mniinfant", "mnipediatric"))
    if same_template(hint, space) and not of_children:
        return []
    return [_doubt(path, hint, scan, space)]


def _check_surface(
    path: str, source: Grayordinates, scan: str, target: Grayordinates, space: str | None
) -> list[str]:
    hint, size = hinted_space(path, surface=True), mesh_size_of(source)
    if hint not in _MESH_SIZES or space is None or same_template(hint, space):
        return []
    if size is None or size != mesh_size_of(target):  # matching the vertices refuses that
        return []
    sizes = next((n for name, n in _MESH_SIZES.items() if same_template(name, space)), None)
    if size not in _MESH_SIZES[hint]:
        if sizes is None:
            return [_doubt(path, hint, scan, space)]
        if size in sizes:  # only the run's template has such a mesh, so it was resampled
            return []
    raise InputError(
        f"{path} is on {hint} by its name or folder, and {scan} is on {space}. Both have {size:,} "
        "vertices, but in other places. Use the run's mesh (`wb_command -label-resample`), and "
        f"put space-{space} in the file's name."
    )


def _doubt(path: str, hint: str, scan: str, where: str) -> str:
    named = "a person's own space" if hint == _OWN else hint
    return (
        f"The name or folder of {path} suggests {named}, and {scan} is in {where}. It is taken as "
        "registered to the run: check that it is."
    )
