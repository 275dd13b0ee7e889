"""Methods that have been corrected, so that results which they got wrong are computed again."""

from collections.abc import Callable
from typing import NamedTuple

from gpufc.scan.denoising.head_motion import spans_a_fold
from gpufc.store.results.entries import Entry


class Correction(NamedTuple):
    what: str  # ends the sentence "It was computed before gpufc corrected ..."
    affects: Callable[[Entry], bool]  # of a finished entry; all others stay as they are


def _folded_motion_filter(entry: Entry) -> bool:
    breaths = entry.info.get("Strategy", {}).get("motion_filter")
    return bool(breaths) and spans_a_fold(tuple(breaths), entry.info["RepetitionTime"])


# Only ever add to the end: an entry records how many there were when it was computed.
CORRECTIONS = [Correction("motion filters that fold about Nyquist", _folded_motion_filter)]


def missed_correction(entry: Entry) -> str | None:
    """Return what has been corrected since a finished entry was computed, if it matters to it."""
    later = CORRECTIONS[entry.revision :] if entry.status == "ok" else ()
    return next((correction.what for correction in later if correction.affects(entry)), None)
