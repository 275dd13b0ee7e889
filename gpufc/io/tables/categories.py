"""The levels of a column of categories, however people typed them."""

import re
import unicodedata
from collections.abc import Sequence
from itertools import permutations

_STOPS = ".,;:\u3002\u3001 "
_MOST_COMPARED = 12  # levels. More are names, such as those of families


def as_levels(
    cells: Sequence[str | None], lines: Sequence[int], warns_of_case: bool = False
) -> tuple[list[str | None], list[str]]:
    """Return each cell in its level's one spelling, and warnings that start with a line."""
    first_line: dict[str, int] = {}
    for cell, line in zip(cells, lines, strict=True):
        if cell:
            first_line.setdefault(cell, line)
    level_of: dict[str | None, str | None] = {None: None}
    spellings: dict[str, str] = {}
    lookalikes: dict[str, str] = {}
    warnings = []
    for cell in sorted(first_line, key=lambda cell: cell != _bare(cell)):  # tidy ones name a level
        key, where = _bare(cell).casefold(), f"line {first_line[cell]}: '{cell}'"
        if key in ("", "n/a"):
            level_of[cell] = None
            warnings.append(f"{where} counts as missing.")
            continue
        level_of[cell] = level = spellings.setdefault(key, cell)
        if _plain(cell).casefold() != _plain(level).casefold() or (warns_of_case and cell != level):
            warnings.append(f"{where} counts as '{level}'. If they differ, rename one.")
        elif cell == level and (other := lookalikes.setdefault(_letters(key), cell)) != cell:
            warnings.append(
                f"{where} differs from '{other}' only in punctuation or spaces, and is a level of "
                "its own. If they are the same, spell them alike."
            )
    levels = list(spellings.values())
    for short, long in permutations(levels if len(levels) <= _MOST_COMPARED else (), 2):
        if _abbreviates(short, long):
            warnings.append(
                f"line {first_line[short]}: '{short}' may be short for '{long}', and is a level of "
                "its own. If they are the same, spell them alike."
            )
    return [level_of[cell] for cell in cells], warnings


def _abbreviates(short: str, long: str) -> bool:
    """As M does male, ctrl control, and HC healthy control. AD and ADHD are both short."""
    letters, words = short.casefold(), long.casefold().split()
    if not (short.isalpha() and "".join(words).isalpha()) or len(short) > 4:
        return False
    if len(words) > 1:
        return letters == "".join(word[0] for word in words)
    if len(long) < (3 if len(short) == 1 else 5) and (letters, *words) != ("n", "no"):
        return False
    return re.match(".*".join(letters), words[0]) is not None


def _plain(cell: str) -> str:
    """Return text in one Unicode form, with plain spaces and hyphens, and nothing invisible."""
    visible = "".join(char for char in cell if unicodedata.category(char) != "Cf")
    text = unicodedata.normalize("NFKC", visible).replace("\u2010", "-").replace("\u2019", "'")
    return " ".join(text.split())


def _bare(cell: str) -> str:
    """Also drop stops at either end. Other marks can carry meaning, as in A*, A' and .5."""
    text = _plain(cell).rstrip(_STOPS)
    return text if re.match(r"[.,]\d", text) else text.lstrip(_STOPS)


def _letters(key: str) -> str:
    """Drop all punctuation but a sign at either end, which tells APOE4- from APOE4."""
    return "".join(
        char
        for at, char in enumerate(key)
        if unicodedata.category(char)[0] not in "PZ" or (char == "-" and at in (0, len(key) - 1))
    )
