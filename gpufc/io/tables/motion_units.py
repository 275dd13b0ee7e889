"""The units that a table of motion states: in its columns' names, or in the JSON beside it."""

import os
import re
import reprlib
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from gpufc.errors import InputError
from gpufc.io.text import read_json
from gpufc.scan.data.confounds import MOTION, UNITS_AS_STATED
from gpufc.scan.denoising.head_motion import doubt_about_units


class Unit(NamedTuple):
    name: str
    size: float  # in radians or in mm
    is_angle: bool


RADIANS, DEGREES, MM = (
    Unit("radians", 1, True),
    Unit("degrees", np.pi / 180, True),
    Unit("mm", 1, False),
)
_SPELLINGS = {
    "rad(?:ian)?s?": RADIANS,
    "deg(?:ree)?s?|°|º": DEGREES,
    "mm|millimet(?:re|er)s?": MM,
    "cm|centimet(?:re|er)s?": Unit("cm", 10, False),
    "m|met(?:re|er)s?": Unit("metres", 1000, False),
    "[uµμ]m|microns?|micromet(?:re|er)s?": Unit("micrometres", 1e-3, False),
}
# A unit follows a separator or an axis, so that a word such as "param" does not end in metres.
_WITH_UNIT = re.compile(
    rf"(.+?)(?:[\s_.,/(\[-]+(?:in[\s_])?|(?<=[xyz])|(?=[°º]))({'|'.join(_SPELLINGS)})[\s.)\]]*"
)
_NO_UNIT = ("", "n/a", "none", "unknown", "arbitrary")


def _unit(word: str) -> Unit | None:
    return next((unit for form, unit in _SPELLINGS.items() if re.fullmatch(form, word)), None)


def split_unit(column: str) -> tuple[str, Unit | None]:
    """Split a name such as rot_x_deg or "RotX (deg)" into its lower-case stem and its unit."""
    name = " ".join(column.lower().lstrip("#").split())
    match = _WITH_UNIT.fullmatch(name) if len(name) < 100 else None
    return (match[1], _unit(match[2])) if match else (name, None)


def sidecar_of(path: str) -> str:
    return os.path.splitext(path)[0] + ".json"


def read_descriptions(path: str, notes: list[str]) -> dict[str, Any]:
    """Return the JSON beside a table. Few state units, so one that is damaged only gets a note."""
    if not os.path.lexists(sidecar := sidecar_of(path)):
        return {}
    try:
        return read_json(sidecar)
    except InputError as error:
        notes.append(f"Any units of motion in a JSON file could not be read: {error}")
        return {}


def stated_unit(path: str, column: str, name: str, described: Mapping[str, Any]) -> Unit | None:
    """Return the unit that a table states for a column, which holds what fMRIPrep calls `name`."""
    is_angle = name in MOTION[3:]
    stem, in_name = split_unit(column)
    entries = (described.get(key) for key in (column, name, stem))
    word = next((e["Units"] for e in entries if isinstance(e, dict) and "Units" in e), None)
    if (spelled := str(word).strip().lower()) in _NO_UNIT:
        overall = _unit(str(described.get("Units")).strip().lower())
        unit = in_name or (overall if overall and overall.is_angle == is_angle else None)
    elif (unit := _unit(spelled)) is None or unit.is_angle != is_angle:
        raise InputError(
            f"{sidecar_of(path)} gives '{column}' the Units {reprlib.repr(word)}. Give it in "
            f"{'rad or deg' if is_angle else 'mm, cm or m'}, and say so there."
        )
    if unit and in_name and unit != in_name:
        raise InputError(
            f"{path} has the column '{column}', but {sidecar_of(path)} says that it is in "
            f"{unit.name}. Correct the one that is wrong."
        )
    return unit


def in_mm_and_radians(
    path: str,
    columns: Mapping[str, np.ndarray],
    stated: Mapping[str, Unit | None],
    usual_angle: Unit,
    notes: list[str],
) -> dict[str, np.ndarray]:
    """Convert the columns in `stated`. One that states no unit is in mm or in the usual angle."""
    converted: dict[str, np.ndarray] = {}
    for what, names, usual in (
        ("translations", MOTION[:3], MM),
        ("rotations", MOTION[3:], usual_angle),
        ("framewise displacement", ("framewise_displacement",), MM),
    ):
        units = {name: stated[name] for name in names if name in stated}
        unusual = sorted({unit.name for unit in units.values() if unit and unit != usual})
        if unusual and (silent := [name for name, unit in units.items() if unit is None]):
            raise InputError(
                f"{path} has some {what} in {unusual[0]}, and no unit for {silent[0]}. State the "
                "unit of all three."
            )
        if unusual:
            notes.append(
                f"The table states its {what} in {' and '.join(unusual)}, and is read so, "
                f"rather than in {usual.name}."
            )
        converted |= {name: columns[name] * (unit or usual).size for name, unit in units.items()}
    if all(name in converted for name in MOTION) and all(stated[name] for name in MOTION[3:]):
        motion = np.column_stack([converted[name] for name in MOTION])
        notes += [UNITS_AS_STATED] if doubt_about_units(motion) else []
    return converted
