"""The built-in strategies."""

from dataclasses import replace

from gpufc.scan.denoising.strategy import Strategy

_TISSUES = ("white_matter", "csf")
_TISSUES_X4 = ("white_matter:x4", "csf:x4")
_36P = Strategy("36p", ("motion:x4", *_TISSUES_X4, "global_signal:x4"))
_ACOMPCOR = ("motion:diff", "wm_compcor", "csf_compcor", "cosines")
_HCP = replace(_36P, name="hcpminimal", high_pass=0.009, filter_order=5, padding="odd")

_PRESETS = (
    Strategy("none", detrend=0, high_pass=None, low_pass=None, drop_frames=0),
    Strategy("baseline"),
    Strategy("6p", ("motion",)),
    Strategy("9p", ("motion", *_TISSUES, "global_signal")),
    Strategy("12p", ("motion:diff",)),
    Strategy("24p", ("motion:x4",)),
    Strategy("27p", ("motion:x4", *_TISSUES, "global_signal")),
    Strategy("32p", ("motion:x4", *_TISSUES_X4)),
    _36P,
    replace(_36P, name="36pscrub", fd_threshold=0.3, min_seconds=240),
    Strategy("acompcor", _ACOMPCOR),
    Strategy("acompcorgsr", (*_ACOMPCOR, "global_signal")),
    replace(
        _36P,
        name="poly39",
        detrend=2,
        scale_to=10_000,
        order="sequential",
        high_pass=0.009,
        low_pass=None,
        drop_frames=8,
        fd_threshold=0.39,
        dvars_threshold=4.9,
        censor=False,
        min_seconds=240,
    ),
    Strategy(
        "neors",
        ("motion:x4", *_TISSUES, "global_signal"),
        global_from="gm",
        order="joint",
        low_pass=0.1,
        head_radius_mm=35,
        detrend_motion=True,
        drop_frames=5,
        fd_threshold=0.25,
        fd_inclusive=True,
        max_mean_fd=0.25,
        fwhm_mm=6,
        join_runs=True,
    ),
    _HCP,
    replace(_HCP, name="hcpfix", regressors=(*_TISSUES_X4, "global_signal:x4")),
)
_LINC = replace(_36P, name="linc", despike=True, drop_frames=0)
_SIMPLE = Strategy(
    "simple", ("motion:x4", *_TISSUES, "cosines"), detrend=0, high_pass=None, low_pass=None
)
# The recipes of other tools. Users' own strategies may have had these names first, and keep them.
RECIPES = {
    strategy.name: strategy
    for strategy in (
        _LINC,
        replace(
            _LINC,
            name="abcd",
            fd_threshold=0.3,
            motion_filter=(18.582, 25.726),
            min_seconds=240,
            join_runs=True,
        ),
        Strategy("aroma", ("aroma", *_TISSUES)),
        _SIMPLE,
        replace(
            _SIMPLE,
            name="scrubbing",
            regressors=("motion:x4", *_TISSUES_X4, "cosines"),
            fd_threshold=0.5,
            std_dvars_threshold=1.5,
            min_stretch=5,
        ),
        replace(
            _SIMPLE, name="compcor", regressors=("motion:x4", "combined_compcor:all", "cosines")
        ),
    )
}
PRESETS = {strategy.name: strategy for strategy in _PRESETS} | RECIPES
