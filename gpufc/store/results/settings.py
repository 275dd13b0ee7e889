"""The mark of the settings that a result was made with."""

from gpufc.scan.denoising.strategy import Strategy
from gpufc.store.results.currency import digest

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
