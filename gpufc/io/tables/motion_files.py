"""The motion files of FSL, SPM, AFNI and HCP, under fMRIPrep's names and in its units."""

import re

import numpy as np

from gpufc.errors import InputError, check_choice
from gpufc.io.tables import motion_units
from gpufc.io.tables.delimited import read_table
from gpufc.io.tables.motion_units import DEGREES, RADIANS, Unit, split_unit
from gpufc.scan.data.confounds import MOTION

# Where each of MOTION lies, the unit of rotation, and the numbers of columns.
FORMATS: dict[str, tuple[tuple[int, ...], Unit, tuple[int, ...]]] = {
    "fsl": ((3, 4, 5, 0, 1, 2), RADIANS, (6,)),
    "spm": ((0, 1, 2, 3, 4, 5), RADIANS, (6,)),
    "afni": ((4, 5, 3, 1, 2, 0), DEGREES, (6, 9)),  # roll, pitch, yaw, dS, dL, dP
    "hcp": ((0, 1, 2, 3, 4, 5), DEGREES, (6, 12)),
}
_AFNI_HEADER = ["roll", "pitch", "yaw", "ds", "dl", "dp"]
_ROTATION = re.compile(r"(?:r|rot|rotation)([xyz])|([xyz])rot(?:ation)?|roll|pitch|yaw")
_TRANSLATION = re.compile(r"(?:[td]|tra|trans|translation)?([xyz])|([xyz])trans(?:lation)?|d[slp]")


def check_format(path: str, motion_format: str | None) -> str:
    if motion_format is None:
        raise InputError(
            f"{path} does not say in which order and units its motion parameters are. Name the "
            f"program that wrote it with --motion-format or a manifest's motion_format column: "
            f"{', '.join(FORMATS)}."
        )
    check_choice("motion format", motion_format.lower(), FORMATS)
    return motion_format.lower()


def read_motion(
    path: str, motion_format: str | None, notes: list[str] | None = None
) -> dict[str, np.ndarray]:
    """Return translations in mm and rotations in radians. A header wins over the format."""
    notes = [] if notes is None else notes
    name = check_format(path, motion_format)
    order, angle, widths = FORMATS[name]
    table = read_table(path, header=None)
    header = tuple(column for column in table.columns if _meaning(column) in MOTION)
    if sorted(map(_meaning, header)) == sorted(MOTION):  # then other columns do not matter
        values = np.column_stack([table.numbers(column) for column in header])
    else:
        values, header = table.matrix(), table.columns
    if values.shape[1] not in widths:
        raise InputError(
            f"{path} has {values.shape[1]} columns, and a motion file of {name.upper()} has "
            f"{' or '.join(map(str, widths))}. Check the file and the motion format."
        )
    if values.shape[1] == 9:  # 3dvolreg -dfile counts frames first
        values, header = values[:, 1:], header[1:]
    stated: dict[str, Unit | None] = dict.fromkeys(MOTION)
    if table.has_header:
        order, stated = _follow_header(path, header[:6], name, notes)
    columns = dict(zip(MOTION, values[:, order].T, strict=True))
    motion = motion_units.in_mm_and_radians(path, columns, stated, angle, notes)
    turn = np.abs(np.nan_to_num([motion[axis] for axis in MOTION[3:]])).max(initial=0)
    if turn > np.pi / 4:
        raise InputError(
            f"Read as {name.upper()}'s, {path} turns the head by {np.degrees(turn):.0f} degrees. "
            "Check the motion format: fsl and spm are in radians, and afni and hcp in degrees."
        )
    return motion


def _follow_header(
    path: str, header: tuple[str, ...], name: str, notes: list[str]
) -> tuple[tuple[int, ...], dict[str, Unit | None]]:
    """Return where each of MOTION lies, and the unit that is stated for it."""
    usual, angle, _ = FORMATS[name]
    meanings = [_meaning(column) for column in header]
    order = usual
    if set(meanings) == set(MOTION):
        order = tuple(map(meanings.index, MOTION))
    misfit = InputError(
        f"{path} has the columns {', '.join(header)}, which are not those of {name.upper()}. Check "
        "the motion format; or name the columns with their units, as trans_x_mm and rot_x_deg."
    )
    kinds = [meanings[at].partition("_")[0] for at in order]
    if not all(map(str.startswith, MOTION, kinds)):
        raise misfit
    described = motion_units.read_descriptions(path, notes)
    stated = {
        axis: motion_units.stated_unit(path, header[at], axis, described)
        for axis, at in zip(MOTION, order, strict=True)
    }
    if any(unit and unit.is_angle != (axis in MOTION[3:]) for axis, unit in stated.items()):
        raise misfit
    # A header that belies the format leaves no ground for the format's unit, unless that is usual.
    swapped = set(order[:3]) != set(usual[:3])
    from_afni = [_word(column) for column in header] == _AFNI_HEADER
    if (swapped if angle == DEGREES else from_afni) and not stated["rot_x"]:
        raise misfit
    if order != usual:
        notes.append(
            f"The motion file is read in its header's order, which is not {name.upper()}'s."
        )
    return order, stated


def _word(column: str) -> str:
    return re.sub(r"[\s_.-]", "", split_unit(column)[0])


def _meaning(column: str) -> str:
    """Return as much of a name in MOTION as a column's name tells: "rot_x", "rot" or nothing."""
    for kind, pattern in (("rot", _ROTATION), ("trans", _TRANSLATION)):
        if match := pattern.fullmatch(_word(column)):
            # Programs disagree on which axes roll and yaw are about.
            return f"{kind}_{axis}" if (axis := match[1] or match[2]) else kind
    return ""
