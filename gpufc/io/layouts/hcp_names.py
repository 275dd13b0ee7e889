"""What the folders in HCP's MNINonLinear/Results are: runs, or concatenations of them."""

import re
from collections.abc import Collection

from gpufc.io.names import ENTITIES, entities_of, safe_label

_DIRECTIONS = ("LR", "RL", "AP", "PA")
_TASK = r"(?P<task>[A-Za-z]+)(?P<n>\d*)(?P<letter>[a-z]?)"
_RUN = re.compile(rf"[rt]fMRI_{_TASK}(?P<more>(?:_\w+?)*?)_(?P<dir>LR|RL|AP|PA)")
_JOINED_REST = re.compile(r"rfMRI_REST(?P<n>\d*[a-z]?)(?P<more>_7T)?(?:_(?:LR|RL|AP|PA))*")
_SEVEN_TESLA_TASKS = ("MOVIE", "RET")  # whose folders do not always say 7T


def run_entities(name: str, visit: str | None) -> dict[str, str]:
    """Return the entities of a folder. REST1 is a session, unless the visit is one.

    >>> run_entities("rfMRI_REST2_AP", "V1")
    {'task': 'rest', 'dir': 'AP', 'acq': '', 'ses': 'V1', 'run': '2'}
    """
    if not _is_joined(name) and (match := _RUN.fullmatch(name)):
        number = match["n"] + match["letter"]
        entities = {"task": match["task"].lower(), "dir": match["dir"]}
    elif match := _JOINED_REST.fullmatch(name):
        number, entities = match["n"], {"task": "rest"}
    else:
        stated = {key: value for key, value in entities_of(name).items() if key in ENTITIES[1:]}
        return {"ses": visit or ""} | (stated or {"task": safe_label(name)})
    entities["acq"] = safe_label(match["more"]) if match["more"] else ""
    if entities["task"] == "rest" and not visit:
        return entities | {"ses": number}
    return entities | {"ses": visit or "", "run": number}


def parts_of(name: str, names: Collection[str]) -> list[str]:
    """Return the folders whose frames a folder holds again.

    >>> parts_of("rfMRI_REST", ["rfMRI_REST1_LR", "rfMRI_REST1_7T_PA", "tfMRI_WM_LR"])
    ['rfMRI_REST1_LR']
    """
    # Of two concatenations of the same runs, the first by name stays.
    return [
        other
        for other in names
        if other != name and _covers(name, other) and (other < name or not _covers(other, name))
    ]


def is_seven_tesla(name: str) -> bool:
    return "7T" in name.split("_") or any(t.startswith(_SEVEN_TESLA_TASKS) for t in _tasks(name))


def _is_hcp(name: str) -> bool:
    return name.startswith(("rfMRI_", "tfMRI_", "fMRI_"))


def _is_joined(name: str) -> bool:
    """A single run has one direction of phase encoding; a concatenation none, or several."""
    return _is_hcp(name) and sum(word in _DIRECTIONS for word in name.split("_")) != 1


def _tasks(name: str) -> list[str]:
    return [
        word for word in name.split("_")[1:] if word not in (*_DIRECTIONS, "7T", "CONCAT", "ALL")
    ]


def _covers(whole: str, part: str) -> bool:
    if not _is_joined(whole) or not _is_hcp(part):
        return False
    if not _tasks(whole):
        if "7T" in whole.split("_") and not is_seven_tesla(part):
            return False
        return whole.startswith("f") or whole[0] == part[0]
    if not _tasks(part) or is_seven_tesla(whole) != is_seven_tesla(part):
        return False
    # Further words of a single run, such as those of its protocol, name no other task.
    wanted = _tasks(part) if _is_joined(part) else _tasks(part)[:1]
    return all(any(_includes(task, other) for task in _tasks(whole)) for other in wanted)


def _includes(task: str, other: str) -> bool:
    """REST has REST1, which has REST1a but not REST10; and RET has RETCCW."""
    rest = r"[a-z]?" if task[-1:].isdigit() else r"\w*" if task == "RET" else r"(\d+[a-z]?)?"
    return re.fullmatch(re.escape(task) + rest, other) is not None
