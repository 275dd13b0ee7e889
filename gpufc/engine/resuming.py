"""Telling whether a result that is asked for has to be computed again."""

from gpufc.store.results.corrections import missed_correction
from gpufc.store.results.currency import Verdict
from gpufc.store.results.entries import Entry
from gpufc.store.results.settings import settings_digest

__all__ = ["is_finished", "settings_digest"]


def is_finished(entry: Entry, verdict: Verdict) -> bool:
    """A failure is tried again, since its cause may have passed; but not without its inputs."""
    if verdict.is_stale or missed_correction(entry):
        return False
    if entry.status == "failed" or any(row.status == "failed" for row in entry.rows):
        return False
    return entry.failure is None or (verdict.state == "unknown" and not entry.failure.outdates)
