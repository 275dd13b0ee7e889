"""A run's repetition time, from the user, its sidecars or its header."""

import math
import reprlib
from typing import Any

import numpy as np

from gpufc.errors import InputError
from gpufc.io.images import Image
from gpufc.io.limits import TR_SECONDS
from gpufc.io.runs import Run
from gpufc.io.text import read_json

_RANGE = f"seconds, from {TR_SECONDS[0]:g} to {TR_SECONDS[1]:g}"
_JITTER = 0.05  # of a TR: how far rounding may move an onset from an even grid
_Stated = dict[str, tuple[Any, str]]  # by key: its value, and the sidecar that has it


def check_given_tr(run: Run) -> None:
    if run.tr is not None and not _plausible(run.tr):
        raise InputError(
            f"The TR given for {run.bold} is {run.tr:g}. Give it in {_RANGE}.{_in_seconds(run.tr)}"
        )


def repetition_time(run: Run, image: Image) -> tuple[float | None, list[str]]:
    """Return the TR of the first to state one (the user, the sidecars, the header), and notes."""
    keys, notes = _timing_keys(run), list[str]()
    stated = [] if run.tr is None else [(float(run.tr), "the TR that was given")]
    onsets = _onsets(run, keys)
    if onsets is not None and not _even(onsets):
        steps = np.diff(onsets)
        return (stated[0][0] if stated else None), [
            f"{keys['VolumeTiming'][1]} has an uneven VolumeTiming, with {steps.min():g} to "
            f"{steps.max():g} s between frames. What needs a TR is refused, unless one is given; "
            "the frames are then treated as evenly spaced, which they are not."
        ]
    if "RepetitionTime" in keys:
        value, path = keys["RepetitionTime"]
        stated.append((_seconds(run, image, "RepetitionTime", value, path, notes), path))
    if onsets is not None:
        path, step = keys["VolumeTiming"][1], round(float(np.diff(onsets).mean()), 6)
        step = _seconds(run, image, "VolumeTiming's step of", step, path, notes)
        # Onsets are rounded, so a header that agrees with them is the more exact.
        exact = image.tr if image.tr and math.isclose(image.tr, step, rel_tol=1e-4) else step
        stated.append((exact, f"the VolumeTiming of {path}"))
    tr, more = _first_of(stated, run, image) if stated else _header_tr(image)
    if tr is not None and run.tr is None and "DelayTime" in keys:
        more += _check_delay(tr, *keys["DelayTime"], from_header=not stated)
    return tr, notes + more


def _timing_keys(run: Run) -> _Stated:
    """Read as far as the most specific sidecar that times the frames, in either of BIDS's ways."""
    keys: _Stated = {}
    for path in run.sidecars:
        content = read_json(path)
        for key in ("RepetitionTime", "VolumeTiming", "DelayTime"):
            value = content.get(key)
            if value is not None and (key == "RepetitionTime" or value not in ([], "", "n/a")):
                keys.setdefault(key, (value, path))
        if keys.keys() - {"DelayTime"}:
            break
    return keys


def _number(value: object) -> float:
    try:
        return float(str(value))
    except ValueError:
        return math.nan


def _plausible(tr: float) -> bool:
    return TR_SECONDS[0] <= tr <= TR_SECONDS[1]


def _in_seconds(tr: float) -> str:
    return f" If it is in milliseconds, that is {tr / 1000:g}." if _plausible(tr / 1000) else ""


def _onsets(run: Run, keys: _Stated) -> np.ndarray | None:
    if "VolumeTiming" not in keys:
        return None
    value, path = keys["VolumeTiming"]
    onsets = np.array([_number(onset) for onset in value] if isinstance(value, list) else [])
    if len(onsets) > 1 and (np.abs(onsets) < 1e15).all() and (np.diff(onsets) > 0).all():
        return onsets
    if run.tr is not None:
        return None
    raise InputError(
        f"{path} gives the VolumeTiming {reprlib.repr(value)}, which must be the rising onsets of "
        "the frames, in seconds. Correct it, or give --tr."
    )


def _even(onsets: np.ndarray) -> bool:
    grid, step = np.linspace(onsets[0], onsets[-1], len(onsets), retstep=True)
    return bool(np.abs(onsets - grid).max() <= _JITTER * step)


def _seconds(
    run: Run, image: Image, what: str, value: object, path: str, notes: list[str]
) -> float:
    """Return a sidecar's TR. It is taken for milliseconds only where the header bears that out."""
    tr = _number(value)
    if run.tr is not None or _plausible(tr):
        return tr
    if image.tr and _plausible(tr / 1000) and math.isclose(tr / 1000, image.tr, rel_tol=1e-4):
        notes.append(
            f"{path} gives the {what} {tr:g}, which is taken as milliseconds, since the header "
            f"says {image.tr:g} s."
        )
        return tr / 1000
    raise InputError(
        f"{path} gives the {what} {reprlib.repr(value)}, which must be in {_RANGE}."
        f"{_in_seconds(tr)} Correct it, or give --tr."
    )


def _first_of(stated: list[tuple[float, str]], run: Run, image: Image) -> tuple[float, list[str]]:
    (tr, winner), *others = stated
    if image.tr is not None:
        others.append((image.tr, "the header"))
    notes = [
        f"The TR is {tr:g} s, from {winner}, although {source} says {other:g} s."
        for other, source in others
        if not math.isclose(other, tr, rel_tol=1e-4)
    ]
    if image.tr is None and run.tr is None:
        notes.append(f"The TR is {tr:g} s, from {winner}; the header states none.")
    return tr, notes


def _header_tr(image: Image) -> tuple[float | None, list[str]]:
    if image.tr is None:
        return None, []
    if not _plausible(image.tr):
        return None, [f"The header's TR, {image.tr:g}, cannot be in seconds, and is not used."]
    if not image.tr_has_unit:
        return image.tr, [f"The header's TR, {image.tr:g}, has no unit, and is taken as seconds."]
    return image.tr, []


def _check_delay(tr: float, value: object, path: str, from_header: bool) -> list[str]:
    """BIDS counts the pause of a sparse acquisition within the TR; a header may not."""
    delay = _number(value)
    if delay >= tr:
        raise InputError(
            f"{path} gives a DelayTime of {delay:g} s, which a TR of {tr:g} s cannot include. Give "
            "the seconds from one frame's onset to the next as its RepetitionTime, or with --tr."
        )
    if not (from_header and delay > 0):
        return []
    return [
        f"{path} gives a DelayTime of {delay:g} s and no RepetitionTime. The header's TR, {tr:g} "
        f"s, is taken to include it; if it does not, give --tr {tr + delay:g}."
    ]
