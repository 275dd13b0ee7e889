"""Who and what a scan is, from a name that may be BIDS, nearly so, or silent."""

import os
import re

from gpufc.io.names import ENTITIES, entities_of, safe_label, split_extension

# SPM and others put letters before a name, and then only BIDS's own spelling is trusted.
_SUBJECT = re.compile(r"^(?i:sub)[-_]|sub-(?=[A-Za-z]*\d)")
_NUMBERED = re.compile(r"(?i)(run|ses|session)(\d+)")
_DESCRIPTIVE = re.compile(r"(?i)[a-z]{2,}|(run|ses|session|rest|task|scan|visit)\d+")
_KEYS = {key: key for key in ENTITIES[1:]} | {"session": "ses"}
FILE_ENTITIES = ("desc", "hemi", "atlas", "seg", "stat")  # which describe a file, not its run
_SUFFIXES = ("bold", "timeseries")
_FSL_ENDING = re.compile(r"\.(feat|ica)$")
_DEPTH = 4  # sub-01/ses-1/func/rest.feat
# gpufc's own scratch folders, for images in memory, may lie anywhere.
_SCRATCH = (".", "gpufc-")


def has_digit(label: str) -> bool:
    return any(map(str.isdigit, label))


def stated_entities(name: str) -> dict[str, str]:
    """Return all entities of a BIDS name, and of another name those that BIDS defines."""
    entities = entities_of(name)
    first, *words = split_extension(name)[0].split("_")
    if first.startswith("sub-") and all("-" in word or word.isalpha() for word in words):
        return entities
    return {key: value for key, value in entities.items() if key in ENTITIES[1:]}


def has_dotted_subject(name: str) -> bool:
    """Tell whether a full stop parts the subject from a word about the scan: sub-01.rest."""
    subject, _, rest = split_extension(name)[0].partition("_")[0].partition(".")
    return has_digit(subject) and _ends_subject(rest.partition(".")[0])


def own_words(name: str) -> list[str]:
    """Return the words of a BIDS name that are neither entities nor its suffix."""
    words = split_extension(name)[0].split("_")
    return [word for word in words if "-" not in word and word not in _SUFFIXES]


def loose_entities(path: str) -> dict[str, str] | None:
    """Return what a scan's name and folders say of it, or None if neither states a subject.

    Every word counts, so that a person's scans get different names.

    >>> loose_entities("/data/Sub_01_rest_2.nii.gz")
    {'sub': '01', 'run': '2', 'task': 'rest'}
    >>> loose_entities("/data/sub-01/ses-2/rest.feat/filtered_func_data.nii.gz")
    {'sub': '01', 'ses': '2', 'task': 'rest'}
    """
    parent, name = os.path.split(path)
    stem = split_extension(name)[0].replace("filtered_func_data", "")
    if stem.endswith(("_L", "_R", ".L", ".R")) and name.endswith(".gii"):
        stem = stem[:-2]
    folder_subject, folder_words = _in_folders(parent)
    if stated := _split_subject(stem, folder_subject):
        subject, words = stated
        session = _described(folder_words).get("ses") if subject == folder_subject else None
        return {"sub": subject} | ({"ses": session} if session else {}) | _described(words)
    if folder_subject:
        return {"sub": folder_subject} | _described([*folder_words, *_words(stem)])
    return None


def _in_folders(path: str) -> tuple[str | None, list[str]]:
    """Return the subject of the nearest folder that states one, and the words from there down."""
    words: list[str] = []
    below = ""
    for name in reversed(path.split(os.sep)[-_DEPTH:]):
        if name.startswith(_SCRATCH):
            break
        stem = _FSL_ENDING.sub("", name)
        stated = _split_subject(stem, None) if _SUBJECT.match(stem) else None
        # A folder such as sub-sample holds many people, and states none.
        if stated and (has_digit(stated[0]) or below == "func" or below.startswith("ses-")):
            return stated[0], [*stated[1], *words]
        words, below = [*(_words(stem) if name != "func" else ()), *words], name
    return None, []


def _split_subject(stem: str, known: str | None) -> tuple[str, list[str]] | None:
    if not (match := _SUBJECT.search(stem)) or not (words := _words(stem[match.end() :])):
        return None
    # In sub-control_01 and sub-1_003, the second word may be what tells people apart.
    count = 1
    while count < len(words):
        label = safe_label("".join(words[:count]))
        if label == known or (has_digit(label) and _ends_subject(words[count])):
            break
        if words[count].partition("-")[0].lower() in _KEYS:
            break
        count += 1
    subject = safe_label("".join(words[:count]))
    if not has_digit(subject) and not stem.startswith("sub-"):
        return None  # as in sub_cortical
    return subject, [*words[count:], *_words(stem[: match.start()])]


def _ends_subject(word: str) -> bool:
    return bool(_DESCRIPTIVE.fullmatch(word.partition("-")[0]))


def _words(text: str) -> list[str]:
    return [word for word in re.split(r"[_.\s]+", text) if word]


def _described(words: list[str]) -> dict[str, str]:
    """Of the words that are no entity, a last number is the run, and the first is the task."""
    entities: dict[str, str] = {}
    others, pending = [], words[::-1]
    while pending:
        key, _, value = (word := pending.pop()).partition("-")
        if numbered := _NUMBERED.fullmatch(word):
            key, value = numbered.groups()
        elif word.lower() in ("ses", "session", "task", "run") and pending:
            value = pending.pop()
            word += value
        if value and (entity := _KEYS.get(key.lower())):
            if entities.setdefault(entity, safe_label(value)) != safe_label(value):
                others.append(word)
        elif word.lower() not in _SUFFIXES and not (value and key in FILE_ENTITIES):
            others.append(word)
    if others and others[-1].isdecimal() and "run" not in entities:
        entities["run"] = safe_label(others.pop())
    if others and "task" not in entities:
        entities["task"] = safe_label(others.pop(0))
    if others := [word for word in others if word != entities.get("task")]:
        entities["acq"] = safe_label("+".join(filter(None, (entities.get("acq"), *others))))
    return entities
