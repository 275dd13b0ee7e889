"""Signs that names are on the wrong parcels: shifted numbers, and sources that disagree."""

import re
from collections.abc import Mapping, Sequence

from gpufc.errors import InputError

_NO_PARCEL = re.compile(
    r"|.*(background|unknown|medial wall).*|un(label+ed|assigned|classified|defined)( \w+)?"
    r"|(clear|no) label|not? (in )?\w+|none|null|nothing|empty|outside.*|air|bg|n a|0"
)
_PLACEHOLDER = re.compile(r"(label )?\d*")  # Workbench's name for a label that was given none


def words_of(name: str) -> str:
    """Return a name without its case and its punctuation, which programs respell."""
    return " ".join(re.findall(r"[^\W_]+", name.casefold()))


def check_numbering(
    path: str, names: Mapping[int, str], atlas: str, labels: Sequence[int]
) -> list[str]:
    """Refuse a table whose numbers fit the atlas better when shifted, or return notes."""
    present = set(labels)
    background = {key for key, name in names.items() if _NO_PARCEL.fullmatch(words_of(name))}
    listed = names.keys() - (background & {0})
    ranges = (
        f"{path} numbers the labels from {min(names)} to {max(names)}, and {atlas} from "
        f"{labels[0]} to {labels[-1]}"
    )
    if names.keys() == {label - 1 for label in labels}:
        raise InputError(f"{ranges}. Correct the table's numbers.")
    if present.isdisjoint(names):
        return []  # not this atlas's table at all, which the reader says
    counts_background = min(names) == 1 and 1 in background and max(names) == labels[-1] + 1
    if counts_background or _is_shifted(listed, present):
        raise InputError(
            f"{ranges}, so its names seem shifted to other parcels. Correct the table's numbers; "
            "if they are right, give every label a row, and name 0 'Background'."
        )
    if 0 in listed:
        return [
            f"{path} names 0 '{names[0]}', but 0 is the background of {atlas}, and no parcel. If "
            "the table counts its parcels from 0, every name is shifted: correct its numbers."
        ]
    return []


def _is_shifted(listed: set[int], present: set[int]) -> bool:
    if present <= listed or listed <= present:
        return False
    if 0 in listed and len({key + 1 for key in listed} & present) >= len(listed & present):
        return True
    last = max(present) - max(listed)
    for shift in {1, -1, last, min(present) - min(listed)} - {0}:
        moved = {key + shift for key in listed}
        fits_better = len(moved & present) > len(listed & present)
        if fits_better and (moved <= present or (present <= moved and shift == last)):
            return True
    return False


def compare_names(
    used: str, names: Mapping[int, str], other: str, other_names: Mapping[int, str]
) -> list[str]:
    """Return a note if two sources name some label differently."""
    shared = sorted(names.keys() & other_names.keys())
    differing = [label for label in shared if not _agree(names[label], other_names[label])]
    if not differing:
        return []
    first = differing[0]
    return [
        f"{used} and {other} disagree on the names of {len(differing)} of {len(shared)} labels: "
        f"{first} is '{names[first]}' in the former, which is used, and '{other_names[first]}' in "
        "the latter. Check which is right."
    ]


def _agree(a: str, b: str) -> bool:
    """One may only be shorter, as LH_Vis_1 is than 7Networks_LH_Vis_1."""
    short, long = sorted(map(words_of, (a, b)), key=len)
    unnamed = _PLACEHOLDER.fullmatch(short) or _PLACEHOLDER.fullmatch(long)
    return bool(unnamed) or f" {short} " in f" {long} "
