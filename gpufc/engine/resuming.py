"""Telling whether a result that is asked for has to be computed again."""

from gpufc.scan.denoising.strategy import Strategy
from gpufc.store.results.corrections import missed_correction
from gpufc.store.results.currency import Verdict, digest
from gpufc.store.results.entries import Entry

# A digest holds each setting's departure from these values, which never change, whatever the
# defaults become. A new key is listed with the value at which it does nothing, so that results from
# before it stay finished; a key that is not listed is always digested.
_REFERENCE_SETTINGS: dict[str, object] = {
    **dict.fromkeys(("regressors", "motion_filter"), ()),
    **dict.fromkeys(("join_runs", "detrend_motion", "fd_inclusive", "despike"), False),
    **dict.fromkeys(("censor_before", "censor_after", "min_stretch"), 0),
    **dict.fromkeys(("fwhm_mm", "scale_to", "best_seconds"), None),
    **dict.fromkeys(("fd_threshold", "dvars_threshold", "std_dvars_threshold"), None),
    **dict.fromkeys(("min_seconds", "max_mean_fd", "max_flagged_share"), None),
    "global_from": "brain",
    "detrend": 1,
    "high_pass": 0.01,
    "low_pass": 0.08,
    "filter_order": 2,
    "padding": "constant",
    "order": "orthogonal",
    "head_radius_mm": 50.0,
    "drop_frames": "auto",
    "censor": True,
    "min_coverage": 0.5,
}


def settings_digest(strategy: Strategy, *others: object) -> str:
    """Digest all the settings that decide a result."""
    departures = {
        key: value
        for key, value in strategy.settings().items()
        if key not in _REFERENCE_SETTINGS or value != _REFERENCE_SETTINGS[key]
    }
    return digest([departures, others])


def is_finished(entry: Entry, verdict: Verdict) -> bool:
    """A failure is tried again, since its cause may have passed; but not without its inputs."""
    if verdict.is_stale or missed_correction(entry):
        return False
    if entry.status == "failed" or any(row.status == "failed" for row in entry.rows):
        return False
    return entry.failure is None or (verdict.state == "unknown" and not entry.failure.outdates)
