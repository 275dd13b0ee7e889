"""From a strategy's list of groups and names to the columns of a design."""

import re
from collections.abc import Callable, Iterator
from fnmatch import fnmatchcase
from functools import lru_cache

import numpy as np

from gpufc.errors import InputError, join_some, suggest
from gpufc.scan.data.confounds import MOTION, Confounds

_OTHER_SOURCES = {
    **dict.fromkeys(MOTION, ", a motion file (--motion)"),
    "white_matter": ", a white-matter map (--wm)",
    "csf": ", a CSF map (--csf)",
    "global_signal": ", a grey-matter map (--gm) if the strategy asks for one",
}
_COMPCOR = {"wm_compcor": "WM", "csf_compcor": "CSF", "combined_compcor": "combined"}
_DEFAULT_COMPONENTS = 5
_EXPANSIONS = {
    "": ("",),
    "diff": ("", "_derivative1"),
    "x4": ("", "_derivative1", "_power2", "_derivative1_power2"),
}
_EXPANDED = re.compile(r"(.+?)(_derivative1)?(_power2)?", re.DOTALL)


def column_names(entries: tuple[str, ...], confounds: Confounds) -> tuple[list[str], list[str]]:
    """Expand groups, patterns and suffixes. Return the columns' names, and notes."""
    names: list[str] = []
    notes: list[str] = []
    for entry in entries:
        base, suffix = split_entry(entry)
        for column in _group_columns(base, suffix, confounds, notes):
            names += [column + ending for ending in _EXPANSIONS.get(suffix, ("",))]
    return list(dict.fromkeys(names)), notes


def split_entry(entry: str) -> tuple[str, str]:
    """Split "csf:x4" or "wm_compcor:3" at its colon, and check the suffix."""
    base, _, suffix = entry.partition(":")
    if base in _COMPCOR and suffix.isdecimal() and len(suffix) < 100 and int(suffix) > 0:
        return base, suffix
    if base in _COMPCOR and suffix == "all":
        return base, suffix
    if not base or suffix not in _EXPANSIONS:
        raise InputError(
            f"The regressor '{entry}' is not understood. Write a group or a column, alone or "
            "followed by :diff or :x4; a CompCor group takes a count, as in wm_compcor:5."
        )
    return base, suffix


def _group_columns(base: str, suffix: str, confounds: Confounds, notes: list[str]) -> Iterator[str]:
    if base == "motion":
        yield from MOTION
    elif base in _COMPCOR:
        mask = _COMPCOR[base]
        n_components = int(suffix) if suffix.isdecimal() else _DEFAULT_COMPONENTS
        components = confounds.components.get(mask, ())
        if empty := [name for name in components if name in confounds.empty]:
            components = tuple(name for name in components if name not in empty)
            notes.append(_left_out(empty))
        if not components:
            raise InputError(
                f"{confounds.source} has no CompCor components of the {mask} mask. Keep "
                "fMRIPrep's JSON file beside the table, or choose a strategy without CompCor."
            )
        if suffix == "all":
            n_components = len(components)
        if len(components) < n_components:
            notes.append(
                f"Only {len(components)} of {n_components} {mask} CompCor components exist."
            )
        yield from components[:n_components]
    elif base == "aroma" and base not in confounds.columns:
        yield from _aroma_columns(confounds, notes)
    elif base == "cosines" or "*" in base:
        pattern = "cosine*" if base == "cosines" else base
        matches = [name for name in confounds.columns if fnmatchcase(name, pattern)]
        if empty := [name for name in confounds.empty if fnmatchcase(name, pattern)]:
            notes.append(_left_out(empty))
        elif not matches:
            notes.append(f"No confounds column matches '{base}'.")
        yield from matches
    else:
        yield base


def _aroma_columns(confounds: Confounds, notes: list[str]) -> list[str]:
    if orthogonal := [name for name in confounds.columns if name.startswith("aroma_orth_motion_")]:
        return orthogonal
    if plain := [name for name in confounds.columns if name.startswith("aroma_motion_")]:
        notes.append("AROMA's components are not orthogonalised, so their removal is aggressive.")
        return plain
    raise InputError(
        f"{confounds.source or 'The run'} has no noise components of ICA-AROMA. Give the folder of "
        "fMRIPost-AROMA with --extra-confounds, or choose another strategy."
    )


def _left_out(empty: list[str]) -> str:
    return f"Confounds columns that hold no number are left out: {join_some(empty)}."


def base_of(name: str) -> str:
    """Return the column that an expansion such as csf_derivative1_power2 is made from."""
    return _parse_expansion(name)[0]


@lru_cache(4096)
def _parse_expansion(name: str) -> tuple[str, bool, bool]:
    match = _EXPANDED.fullmatch(name)
    assert match is not None
    return match[1], bool(match[2]), bool(match[3])


def expand(name: str, signal: Callable[[str], np.ndarray]) -> np.ndarray:
    """Return a named column. Expansions are always computed, so every table gives the same."""
    base, differenced, squared = _parse_expansion(name)
    values = signal(base)
    if differenced:
        values = np.diff(values, prepend=values[:1])
    return values**2 if squared else values


def table_column(confounds: Confounds, name: str) -> np.ndarray:
    """Return a complete column. Only its first value may be missing, and counts as 0."""
    remedy = (
        f"Give a confounds table that has it{_OTHER_SOURCES.get(name, '')}, or another strategy"
    )
    if not confounds.source:
        raise InputError(
            f"The run has no confounds, and the strategy needs '{name}'. {remedy} "
            "(--denoise baseline)."
        )
    column: str | None = name
    if name not in confounds.columns:
        column = {column.lower(): column for column in confounds.columns}.get(name.lower())
    if column is None and name.lower() in map(str.lower, confounds.empty):
        raise InputError(
            f"{confounds.source}: column '{name}', which the strategy needs, has no number in any "
            f"row. {remedy} (--denoise)."
        )
    if column is None:
        hint = suggest(name, confounds.columns) if confounds.columns else ""
        raise InputError(
            f"{confounds.source} has no column '{name}', which the strategy needs. {remedy} "
            f"(--denoise). {hint}".strip()
        )
    values = confounds.columns[column].copy()
    if np.isnan(values[0]):
        values[0] = 0
    if (missing := np.flatnonzero(~np.isfinite(values))).size:
        raise InputError(
            f"{confounds.source}: column '{column}' has no number in row {missing[0] + 1} "
            f"(line {missing[0] + 2} with the header). Only the first row may be n/a: repair the "
            "table, or choose a strategy that does not use this column."
        )
    return values
