"""Which parcel of an atlas each column of a regional series is."""

import re
from collections.abc import Hashable, Sequence

from gpufc.errors import InputError, join_some
from gpufc.io.atlases.name_checks import words_of
from gpufc.scan.data.geometry import Regions
from gpufc.scan.data.parcellation import Parcels

_NUMBERED = re.compile(r"(\D*?)\s*(\d{1,18})(?:[.,]0*)?")  # 7, 7.0, V7 or Mean_7


def match_columns(
    regions: Regions, parcels: Parcels, scan: str, atlas: str
) -> tuple[list[int], list[str]]:
    """Return the parcel of each column, counted from 0, and notes for the user."""
    count, names = len(parcels.labels), regions.names
    in_order = list(range(count))
    if not regions.has_header:
        if regions.size == count:
            return in_order, []
        if int(names[-1]) == count:  # blank columns are not read, but are counted
            return [int(name) - 1 for name in names], []
        raise _other_count(regions, count, scan, atlas, "no header that tells which they are")
    prefix, numbers = _numbers(names)
    counts_up = numbers in (list(range(len(names))), list(range(1, len(names) + 1)))
    shown = f"The columns of {scan} ({join_some(names, 3)})"
    by_name = _places(names, parcels.names)
    if None in by_name:
        by_name = _places([*map(words_of, names)], [*map(words_of, parcels.names)])
    by_label = _places(numbers, parcels.labels) if numbers else by_name
    if rows := _complete(by_name) or (not prefix and _complete(by_label)):
        if counts_up and not prefix and regions.size < count:
            return rows, [
                f"{shown} are taken as labels of {atlas}, which has {count - regions.size} more. "
                "If they only count the columns, the names are wrong: head each with its label."
            ]
        return rows, []
    # Programs make up names such as V1, V2, which say nothing of a parcel that is missing.
    if not counts_up and (rows := _complete(by_label)):
        return rows, [f"{shown} are matched to the labels of {atlas} by their numbers."]
    if numbers and sorted(numbers) == [0, *parcels.labels]:
        raise InputError(
            f"{scan} has a column for 0, the background of {atlas}, besides its {count} parcels. "
            "Remove that column."
        )
    if regions.size != count:
        raise _other_count(regions, count, scan, atlas, "their names are not all the atlas's")
    if numbers and sorted(numbers) == in_order:
        return numbers, [f"{shown} count from 0, so 0 is taken as the first parcel of {atlas}."]
    known = by_label if numbers and not prefix else by_name
    misplaced = [name for n, name in enumerate(names) if known[n] not in (None, n)]
    if not counts_up and (misplaced or numbers != sorted(numbers)):
        raise InputError(
            f"{shown} are not all parcels of {atlas}, nor in its order, as "
            f"'{(misplaced or names)[0]}' shows. Head each with its parcel's name or label, or "
            "give the atlas that made the series."
        )
    others = [name for name, place in zip(names, known, strict=True) if place is None]
    return in_order, [
        f"{scan} has columns that name no parcel of {atlas} ({join_some(others or names, 3)}), so "
        "all are matched by position. Check that this atlas made the series, in this order."
    ]


def _numbers(names: Sequence[str]) -> tuple[str, list[int]]:
    """Return the text and the numbers of names that differ only by a number."""
    matches = [match for name in names if (match := _NUMBERED.fullmatch(name.strip()))]
    if len(matches) < len(names) or len({match[1] for match in matches}) > 1:
        return "", []
    return matches[0][1], [int(match[2]) for match in matches]


def _places(wanted: Sequence[Hashable], keys: Sequence[Hashable]) -> list[int | None]:
    places: dict[Hashable, int | None] = {}
    for place, key in enumerate(keys):
        places[key] = None if key in places else place
    return [places.get(key) for key in wanted]


def _complete(places: Sequence[int | None]) -> list[int]:
    """Return the places if each column has one of its own, and else none."""
    found = [place for place in places if place is not None]
    return found if len(set(found)) == len(places) else []


def _other_count(regions: Regions, count: int, scan: str, atlas: str, cause: str) -> InputError:
    return InputError(
        f"{scan} has {regions.size} regions in its columns, and {cause}; {atlas} has {count}. "
        "Head each column with its parcel's label or name, or give the atlas that made the "
        "series, or none. If its regions are in rows, transpose it: frames go in rows."
    )
