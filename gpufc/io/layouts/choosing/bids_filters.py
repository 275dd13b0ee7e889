"""The "bold" filter of a --bids-filter-file, as fMRIPrep and XCP-D take it."""

import logging
from collections.abc import Sequence

from gpufc.errors import InputError, suggest
from gpufc.io.names import safe_label, unpadded
from gpufc.io.runs import Run
from gpufc.io.text import read_json

# PyBIDS's names of entities, with those in file names.
_ENTITIES = {
    "subject": "sub",
    "session": "ses",
    "acquisition": "acq",
    "ceagent": "ce",
    "reconstruction": "rec",
    "direction": "dir",
    "resolution": "res",
    "density": "den",
    **{name: name for name in ("task", "run", "echo", "part", "chunk", "space", "cohort")},
}
_ENTITIES |= {short: short for short in _ENTITIES.values()}
_ALWAYS = {"datatype": "func", "suffix": "bold", "desc": "preproc"}


def _comparable(text: object) -> str:
    """Spell a label so that run 1 is run 01."""
    return unpadded(safe_label(str(text)))


def _matches(run: Run, key: str, wanted: object) -> bool:
    if key == "extension":
        return wanted is None or wanted == "*" or run.bold.endswith(str(wanted))
    if key in _ALWAYS:
        return wanted in (None, "*", _ALWAYS[key])
    label = run.entity(_ENTITIES[key])
    if wanted is None or label is None:
        return wanted is None and label is None
    return wanted == "*" or _comparable(wanted) == _comparable(label)


def filtered(runs: Sequence[Run], path: str) -> list[Run]:
    """Keep the runs that have one of each key's values; null means absent, and "*" present."""
    content = read_json(path)
    if not isinstance(query := content.get("bold"), dict):
        if "bold" in content or not content.keys().isdisjoint(_ENTITIES):
            raise InputError(
                f'{path} must look like {{"bold": {{"session": ["01"]}}}}. Correct it.'
            )
        logging.getLogger("gpufc").warning('%s has no "bold" filter, so it keeps every run.', path)
        return list(runs)
    for key, given in query.items():
        if key not in (known := [*_ENTITIES, *_ALWAYS, "extension"]):
            raise InputError(f"{path}: '{key}' is no entity of a run. {suggest(key, known)}")
        values = given if isinstance(given, list) else [given]
        if any(
            isinstance(v, bool) or v == "" or not isinstance(v, str | int | None) for v in values
        ):
            raise InputError(f'{path}: give {key} as text, a whole number, "*" or null, or a list.')
        if not (runs := [run for run in runs if any(_matches(run, key, v) for v in values)]):
            raise InputError(f"{path} keeps no run: none is left with {key} = {given}. Check it.")
    return list(runs)
