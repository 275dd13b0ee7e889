"""The one rule for whether something that OUT keeps is still true.

Each stored thing has a record: a mark for its settings, and one for each of its direct inputs, by
the input's role. A mark is a digest of content. `judge` compares a record with what is known now.
"""

import hashlib
from collections.abc import Iterable, Mapping, Sequence
from typing import Literal, NamedTuple, TypeAlias

import orjson

# Roles of a whole result. Those of its runs start with the run's number, as in "0 mask 0".
SETTINGS, ATLAS, SOURCE = "settings", "atlas", "source"
ALL_FILES = "all files"  # of a record that has one mark for its runs' inputs together
# Roles within a run, beside those of its companion files.
SCAN, STORED_SCAN, NAME, OPTIONS = "bold 0", "stored scan", "name", "options"
_WORDS = {"bold": "scan", ALL_FILES: "input files", SOURCE: "connectome", NAME: "run"}

Record: TypeAlias = Mapping[str, str]  # "" for a file that could not be reached at the time


class Known(NamedTuple):
    """What is known now of one input."""

    marks: tuple[str, ...] = ()  # all that its content is known by, the best first
    is_reached: bool = True  # if not, the marks are those that were last seen, if any


Knowledge: TypeAlias = dict[str, Known]  # by role
GONE = Known(("gone",))  # no record has this mark


class Verdict(NamedTuple):
    """The roles that keep a stored thing from being current."""

    changed: tuple[str, ...] = ()
    lost: tuple[str, ...] = ()
    unreached: tuple[str, ...] = ()

    @property
    def state(self) -> Literal["current", "stale", "unknown"]:
        return "stale" if self.changed or self.lost else "unknown" if self.unreached else "current"

    @property
    def is_stale(self) -> bool:
        return self.state == "stale"

    @property
    def reason(self) -> str:
        """Complete the words "a result ...", unless it is current."""
        if self.changed:
            words = in_words(self.changed)
            is_plural = " and " in words or (words.endswith("s") and words != ATLAS)
            return f"whose {words} {'have' if is_plural else 'has'} changed"
        if self.lost:
            return f"whose {in_words(self.lost)} cannot be found any more"
        return f"whose {in_words(self.unreached)} cannot be reached"


def judge(record: Record, now: Mapping[str, Known], is_request: bool = False) -> Verdict:
    """Compare a record with what is known now, input by input.

    A request has all the inputs that a fresh result would have, so an input that only one side has
    is a change. Otherwise, an input of which nothing is known counts as unchanged.
    """
    compares_roles = is_request and ALL_FILES not in record
    changed, unreached = [], []
    for role, known in now.items():
        if mark := record.get(role):
            differs = bool(known.marks) and mark not in known.marks
        else:
            differs = compares_roles and known.is_reached and role != ALL_FILES
        if differs:
            changed.append(role)
        elif not known.is_reached and (mark or is_request):
            unreached.append(role)
    lost = [role for role in record if compares_roles and record[role] and role not in now]
    return Verdict(tuple(changed), tuple(lost), tuple(unreached))


def known_as(record: Record) -> Knowledge:
    return {role: Known((mark,)) for role, mark in record.items()}


def record_of(now: Mapping[str, Known]) -> dict[str, str]:
    """Return the record of something that is made from these inputs."""
    return {role: next(iter(known.marks), "") for role, known in now.items() if role != ALL_FILES}


def of_result(runs: Sequence[Mapping[str, Known]]) -> Knowledge:
    """Number the roles of a result's runs."""
    now = {
        f"{number} {role}": known
        for number, run in enumerate(runs)
        for role, known in run.items()
        if role != ALL_FILES
    }
    wholes = [run.get(ALL_FILES, Known()) for run in runs]
    if runs and all(whole.marks for whole in wholes):
        now[ALL_FILES] = Known((digest([whole.marks[0] for whole in wholes]),))
    return now


def in_words(roles: Iterable[str]) -> str:
    """Name some roles. With another name it is another run, whatever else differs."""
    bare = [role.strip("0123456789 ") for role in roles]
    bare = [NAME] if NAME in bare else bare
    *first, last = dict.fromkeys(_WORDS.get(role, role.replace("_", " ")) for role in bare)
    return f"{', '.join(first)} and {last}" if first else last


def digest(value: object) -> str:
    return hashlib.sha256(orjson.dumps(value, option=orjson.OPT_SORT_KEYS)).hexdigest()[:16]
