"""Confounds tables, from every version of fMRIPrep, under the names of today's."""

import os
import re
from contextlib import suppress

import numpy as np

from gpufc.errors import InputError
from gpufc.io.tables.delimited import Table, read_table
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
    """Read a confounds table, and the masks of its CompCor components from the JSON beside it."""
    table = read_table(path, expect=_EXPECTED, header=None)
    if not table.has_header:
        raise InputError(
            f"{table.path} has no header, so what its columns hold is not known. Add a first row "
            f"of names, such as {', '.join(MOTION)} (in mm and radians), white_matter and csf; "
            "or, if it is the motion file of FSL, SPM, AFNI or HCP, give it with --motion."
        )
    if not len(table):
        raise InputError(f"{table.path} has a header but no rows. Give a row for each frame.")
    known = {column: _known_name(column) for column in table.columns}
    if not any(name in MOTION[:3] for name in known.values()) and "rot_x" in known.values():
        known |= {
            column: _OLD_TRANSLATIONS[column.lower()]
            for column in known
            if column.lower() in _OLD_TRANSLATIONS
        }
    columns: dict[str, np.ndarray] = {}
    for column, name in known.items():
        if name in columns:
            twin = next(other for other in known if known[other] == name)
            raise InputError(
                f"{table.path} has the columns '{twin}' and '{column}', which both mean {name}. "
                "Remove one."
            )
        columns[name or column] = table.numbers(column) if name else _other_column(table, column)
    return Confounds(table.path, columns, _components(table.path, list(columns)))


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


def _components(path: str, names: list[str]) -> dict[str, tuple[str, ...]]:
    matches = filter(None, (re.fullmatch(r"([acw])_comp_cor_(\d{1,9})", name) for name in names))
    found = sorted((match[1], int(match[2]), match[0]) for match in matches)
    sidecar = os.path.splitext(path)[0] + ".json"
    described = {}
    if any(prefix == "a" for prefix, _, _ in found) and os.path.lexists(sidecar):
        described = read_json(sidecar)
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
