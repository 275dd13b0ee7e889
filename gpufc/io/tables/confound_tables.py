"""Confounds tables, from every version of fMRIPrep, under the names of today's."""

import os
import re
from contextlib import suppress
from typing import Any

import numpy as np

from gpufc.errors import InputError
from gpufc.io.tables import motion_units
from gpufc.io.tables.delimited import Table, read_table
from gpufc.io.tables.motion_units import DEGREES, RADIANS, split_unit
from gpufc.io.text import read_json
from gpufc.scan.data.confounds import MOTION, Confounds

_SIGNALS = (
    *MOTION,
    *("white_matter", "csf", "csf_wm", "global_signal", "tcompcor"),
    *("framewise_displacement", "rmsd", "dvars", "std_dvars", "vx_wise_std_dvars"),
)
# Numbered series, spelled up to the number.
_SERIES = (
    *("a_comp_cor_", "c_comp_cor_", "w_comp_cor_", "t_comp_cor_", "edge_comp_"),
    *("cosine", "non_steady_state_outlier", "motion_outlier", "aroma_motion_"),
)
_OLD_TRANSLATIONS = {"x": "trans_x", "y": "trans_y", "z": "trans_z"}
_WITH_UNITS = (*MOTION, "framewise_displacement")
# Early fMRIPrep has DCAN's names for the parameters, in radians, but not these for the differences.
_DCAN_DIFFERENCES = {"rotxdt", "rotydt", "rotzdt"}
_PREFIX_MASKS = {"c": "CSF", "w": "WM"}
_MASKS = {"csf": "CSF", "wm": "WM", "combined": "combined"}


def _without_separators(name: str) -> str:
    return re.sub(r"[\s_.-]", "", name.lower())


_CURRENT_NAMES = {_without_separators(name): name for name in _SIGNALS} | {"nonstddvars": "dvars"}
_CURRENT_SERIES = {_without_separators(name): name for name in _SERIES} | {
    "aromaaggrcomp": "aroma_motion_"
}
_EXPECTED = (*_SIGNALS, *_CURRENT_NAMES)


def read_confounds(path: str | os.PathLike[str]) -> Confounds:
    """Read a confounds table, with its CompCor masks and units from the JSON beside it."""
    table = read_table(path, expect=_EXPECTED, header=None)
    if not table.has_header:
        raise InputError(
            f"{table.path} has no header, so what its columns hold is not known. Add a first row "
            f"of names, such as {', '.join(MOTION)} (in mm and radians), white_matter and csf; "
            "or, if it is the motion file of FSL, SPM, AFNI or HCP, give it with --motion."
        )
    if not len(table):
        raise InputError(f"{table.path} has a header but no rows. Give a row for each frame.")
    known = _known_names(table.columns)
    columns: dict[str, np.ndarray] = {}
    for column, name in known.items():
        if name in columns:
            twin = next(other for other in known if known[other] == name)
            raise InputError(
                f"{table.path} has the columns '{twin}' and '{column}', which both mean {name}. "
                "Remove one."
            )
        columns[name or column] = table.numbers(column) if name else _other_column(table, column)
    measured = {name: column for column, name in known.items() if name in _WITH_UNITS}
    for name, column in _named_with_units(table.columns).items():
        if name not in measured:  # it stays under its own name too, which a strategy may use
            measured[name], columns[name] = column, table.numbers(column)
    notes: list[str] = []
    described = _described(table.path, list(columns), bool(measured), notes)
    stated = {
        name: motion_units.stated_unit(table.path, column, name, described)
        for name, column in measured.items()
    }
    from_dcan = _is_dcan(table.columns) and not any(map(stated.get, MOTION[3:]))
    if from_dcan:
        notes.append("The table has DCAN's motion columns, so its rotations are read in degrees.")
    angle = DEGREES if from_dcan else RADIANS
    columns |= motion_units.in_mm_and_radians(table.path, columns, stated, angle, notes)
    return Confounds(table.path, columns, _components(list(columns), described), tuple(notes))


def _is_dcan(header: tuple[str, ...]) -> bool:
    """Tell whether these are the columns X, Y, Z, RotX, ... RotZDt of DCAN's pipelines."""
    return {"x", "rotx", *_DCAN_DIFFERENCES} <= set(map(_without_separators, header))


def _known_names(header: tuple[str, ...]) -> dict[str, str | None]:
    known = {column: _known_name(column) for column in header}
    rotations = {_known_name(split_unit(column)[0]) for column in header}
    if not any(name in MOTION[:3] for name in known.values()) and "rot_x" in rotations:
        known |= {
            column: _OLD_TRANSLATIONS[column.lower()]
            for column in known
            if column.lower() in _OLD_TRANSLATIONS
        }
    return known


def _named_with_units(header: tuple[str, ...]) -> dict[str, str]:
    """Return the first column such as rot_x_deg for each measure of motion."""
    split = {column: split_unit(column) for column in header}
    known = _known_names(tuple(stem for stem, _ in split.values()))
    found: dict[str, str] = {}
    for column, (stem, unit) in split.items():
        name = known[stem]
        if unit and name and name in _WITH_UNITS and unit.is_angle == (name in MOTION[3:]):
            found.setdefault(name, column)
    return found


def _described(path: str, names: list[str], has_motion: bool, notes: list[str]) -> dict[str, Any]:
    """Return the JSON beside a table, which must be sound where it tells components apart."""
    sidecar = motion_units.sidecar_of(path)
    if any(re.fullmatch(r"a_comp_cor_\d{1,9}", name) for name in names):
        return read_json(sidecar) if os.path.lexists(sidecar) else {}
    return motion_units.read_descriptions(path, notes) if has_motion else {}


def _known_name(column: str) -> str | None:
    """Return today's name of one of fMRIPrep's columns, however it is spelled."""
    word = _without_separators(column)
    base = word.removesuffix("power2").removesuffix("derivative1")
    if base in _CURRENT_NAMES:
        name = _CURRENT_NAMES[base]
        if "derivative1" in word:
            name += "_derivative1"
        if "2" in word:
            name += "_power2"
        return name
    stem = word.rstrip("0123456789")
    if stem != word and stem in _CURRENT_SERIES:
        return _CURRENT_SERIES[stem] + word[len(stem) :].zfill(2)
    return None


def _other_column(table: Table, column: str) -> np.ndarray:
    """Return a user's own column. Text makes the rest NaN, so it fails only where it is used."""
    try:
        return table.numbers(column)
    except InputError:
        values: list[float] = []
    with suppress(ValueError):
        for cell in table.text(column):
            values.append(float(cell or "nan"))
    # Where no cell is text, the decimal mark is unclear, and no value can be trusted.
    values = values if len(values) < len(table) else []
    return np.pad(np.array(values), (0, len(table) - len(values)), constant_values=np.nan)


def _components(names: list[str], described: dict[str, Any]) -> dict[str, tuple[str, ...]]:
    matches = filter(None, (re.fullmatch(r"([acw])_comp_cor_(\d{1,9})", name) for name in names))
    found = sorted((match[1], int(match[2]), match[0]) for match in matches)
    prefixed = any(prefix != "a" for prefix, _, _ in found)
    count = sum(prefix == "a" for prefix, _, _ in found)
    components: dict[str, list[str]] = {}
    for prefix, _, name in found:
        mask = _PREFIX_MASKS.get(prefix)
        if mask is None and isinstance(entry := described.get(name), dict):
            mask = _MASKS.get(str(entry.get("Mask")).lower())
        elif mask is None and (prefixed or (not described and count <= 6)):
            # Versions 1.4 to 20.2 number the components of all masks as a_comp_cor, so only the
            # JSON tells them apart. Earlier ones have six, and later ones a prefix for each mask.
            mask = "combined"
        if mask:
            components.setdefault(mask, []).append(name)
    return {mask: tuple(members) for mask, members in components.items()}
