"""A denoising strategy: its keys, their defaults and their valid values."""

import math
from dataclasses import dataclass, fields
from numbers import Integral, Real
from typing import Any

from gpufc.backend.interface import MAX_SECTIONS
from gpufc.docstrings import fill_doc
from gpufc.errors import InputError, check_choice, suggest

_CHOICES = {
    "order": ("orthogonal", "sequential", "joint"),
    "padding": ("constant", "odd"),
    "global_from": ("brain", "gm"),
}
_MAXIMA = {
    "detrend": 20,
    "filter_order": MAX_SECTIONS,
    "max_flagged_share": 1,
    "fwhm_mm": 50,
    "min_coverage": 1,
}


@fill_doc
@dataclass(frozen=True)
class Strategy:
    """A way to denoise a run: its regressors, its filter, its censoring and its exclusion rules.

    The defaults are the "baseline" preset. A strategy cannot be changed, so to vary a preset,
    give it to `dataclasses.replace` with a new name. A setting that may be None is turned off by
    None or False, and also by 0 unless it is `max_flagged_share`.

    Parameters
    ----------
    name : str, default="baseline"
        It becomes part of the results' names, so use only letters and digits.
    regressors : sequence of str, default=()
        Columns of the confounds table, patterns such as ``"aroma_motion_*"``, and the groups
        "motion", "cosines", "wm_compcor", "csf_compcor" and "combined_compcor". The suffix
        ":diff" adds the backward difference, and ":x4" also the squares of both. A CompCor group
        has 5 components, or the count in a suffix such as ":3" or ":all". "aroma" is the noise
        components of ICA-AROMA.
    global_from : {"brain", "gm"}, default="brain"
        Where the global signal comes from. "gm" is the mean of the grey matter; a volume with no
        map of it falls back on the table's column, with a note.
    %(detrend)s
    high_pass : float or None, default=0.01
        The lower edge of the band to keep, in Hz.
    low_pass : float or None, default=0.08
        The upper edge of the band to keep, in Hz. Either edge is dropped, with a note, if it is
        at or above the Nyquist frequency.
    %(filter_order)s
    %(padding)s
    %(order)s
    fwhm_mm : float, optional
        The full width at half maximum of Gaussian smoothing, in mm, up to 50. CIFTI and GIFTI
        runs need their surfaces for it.
    scale_to : float, optional
        Scale the scan so that its global mean over the kept frames is this value.
    join_runs : bool, default=False
        Z-score and join the denoised runs whose names differ only in "run" or "dir".
    head_radius_mm : float, default=50.0
        The radius, in mm, on which framewise displacement (FD) measures rotations.
    detrend_motion : bool, default=False
        Remove each motion parameter's linear trend before FD is computed.
    motion_filter : float or pair of float, default=()
        Filter breathing out of the motion parameters, for both FD and the regressors. In breaths
        a minute, one number is a low-pass cutoff and two are the edges of a notch. A notch removes
        the band that sampling aliases it to; a cutoff must be below the Nyquist frequency.
    drop_frames : int or "auto", default="auto"
        How many frames to drop from the start. "auto" drops those up to the last that fMRIPrep
        marks as not in a steady state.
    fd_threshold : float, optional
        Flag the frames whose FD is above this, in mm.
    fd_inclusive : bool, default=False
        Also flag the frames whose FD equals `fd_threshold`.
    dvars_threshold : float, optional
        Flag the frames whose DVARS, at a global mean of 10,000, exceeds the run's median by more
        than this.
    std_dvars_threshold : float, optional
        Flag the frames whose "std_dvars" in fMRIPrep's table is above this.
    censor : bool, default=True
        Leave flagged frames out. If False, flags count only towards the exclusion rules.
    censor_before : int, default=0
        Also flag this many frames before each that is above a threshold.
    censor_after : int, default=0
        Also flag this many frames after each that is above a threshold.
    min_stretch : int, default=0
        Also flag each stretch of unflagged frames that has fewer frames than this.
    best_seconds : float, optional
        Use only the window of this many seconds that has the lowest mean FD. A shorter run is
        excluded.
    min_seconds : float, optional
        Exclude a run that has fewer seconds of unflagged frames than this.
    max_mean_fd : float, optional
        Exclude a run whose mean FD is above this, in mm.
    max_flagged_share : float, optional
        Exclude a run that has more than this share of its frames flagged, from 0 to 1.
    despike : bool, default=False
        Despike each voxel as AFNI's ``3dDespike -NEW`` does, after dropping frames. Frames that
        are censored later still reach the result through this step.
    min_coverage : float, default=0.5
        A parcel is undefined if less than this share of its voxels is usable, from 0 to 1.

    Raises
    ------
    InputError
        If a setting has the wrong type or range, or `high_pass` is not below `low_pass`.

    References
    ----------
    %(denoising_references)s
    .. [3] Power et al. (2012), for FD.
    .. [4] Satterthwaite et al. (2013), for the differences and squares of regressors.
    .. [5] Fair et al. (2020), for the motion filter.

    Examples
    --------
    >>> from gpufc import Strategy
    >>> simple = Strategy("simple", regressors=["motion:diff", "csf"], low_pass=None)
    >>> simple.regressors, simple.high_pass, simple.low_pass
    (('motion:diff', 'csf'), 0.01, None)

    Add censoring to a preset:

    >>> from dataclasses import replace
    >>> mine = replace(Strategy.preset("36p"), name="mine", fd_threshold=0.2)
    >>> mine.regressors == Strategy.preset("36p").regressors, mine.fd_threshold
    (True, 0.2)
    """

    name: str = "baseline"

    regressors: tuple[str, ...] = ()
    global_from: str = "brain"
    detrend: int = 1
    high_pass: float | None = 0.01
    low_pass: float | None = 0.08
    filter_order: int = 2
    padding: str = "constant"
    order: str = "orthogonal"
    fwhm_mm: float | None = None
    scale_to: float | None = None
    join_runs: bool = False

    head_radius_mm: float = 50.0
    detrend_motion: bool = False
    motion_filter: tuple[float, ...] = ()  # breaths a minute: a low-pass, or a notch's two edges

    drop_frames: int | str = "auto"
    fd_threshold: float | None = None
    fd_inclusive: bool = False
    dvars_threshold: float | None = None
    std_dvars_threshold: float | None = None
    censor: bool = True
    censor_before: int = 0
    censor_after: int = 0
    min_stretch: int = 0
    best_seconds: float | None = None

    min_seconds: float | None = None
    max_mean_fd: float | None = None
    max_flagged_share: float | None = None

    despike: bool = False
    min_coverage: float = 0.5

    def __post_init__(self) -> None:
        for key, value in self.settings().items():
            object.__setattr__(self, key, _checked(key, value))
        if self.high_pass and self.low_pass and self.high_pass >= self.low_pass:
            raise InputError(
                f"high_pass ({self.high_pass:g} Hz) must be below low_pass ({self.low_pass:g} Hz). "
                "high_pass is the lower edge of the band: swap them."
            )

    @classmethod
    def preset(cls, name: str) -> "Strategy":
        """Return a built-in strategy.

        Parameters
        ----------
        name : str
            One of those that ``gpufc strategies`` lists, such as "36p" or "acompcor", in any
            letter case.

        Returns
        -------
        Strategy
            The preset. `dataclasses.replace` makes a changed copy of it.

        Raises
        ------
        InputError
            If no preset has this name.

        Examples
        --------
        >>> from gpufc import Strategy
        >>> scrub = Strategy.preset("36pscrub")
        >>> scrub.fd_threshold, scrub.min_seconds
        (0.3, 240.0)
        """
        from gpufc.scan.denoising.presets import PRESETS  # that module imports this one

        key = str(name).lower()
        if key not in PRESETS:
            raise InputError(f"Unknown preset '{name}'. {suggest(key, PRESETS)}")
        return PRESETS[key]

    def settings(self) -> dict[str, Any]:
        """Return every setting but the name.

        Returns
        -------
        dict
            The values, by the keys that a strategy's TOML file uses.

        Examples
        --------
        What a preset changes:

        >>> from gpufc import Strategy
        >>> defaults = Strategy().settings()
        >>> settings = Strategy.preset("9p").settings()
        >>> {key: value for key, value in settings.items() if value != defaults[key]}
        {'regressors': ('motion', 'white_matter', 'csf', 'global_signal')}
        """
        return {key: getattr(self, key) for key in KEYS}


_TYPES = {field.name: field.type for field in fields(Strategy) if field.name != "name"}
KEYS = tuple(_TYPES)


def _checked(key: str, value: Any) -> object:
    """Return a key's value in its one spelling, so that equal strategies compare equal."""
    annotation = _TYPES[key]
    if key in _CHOICES:
        check_choice(key, value, _CHOICES[key])
        return value
    if key == "regressors":
        names = [value] if isinstance(value, str) else value
        if not isinstance(names, list | tuple) or not all(isinstance(n, str) for n in names):
            raise InputError(f"regressors must be a list of names, not {value!r}.")
        return tuple(dict.fromkeys(name.strip() for name in names))
    if key == "motion_filter":
        return _motion_filter(value)
    if key == "drop_frames":
        return value if value == "auto" else _count(key, value, 'a count of frames or "auto"')
    if annotation is bool:
        if not isinstance(value, bool):
            raise InputError(f"{key} must be true or false, not {value!r}.")
        return value
    if annotation is int:
        return _count(key, value, "a whole number")
    optional = annotation is not float
    if optional and (value is None or value is False):
        return None
    number = _number(key, value)
    if key == "min_coverage":
        return number
    if number == 0 and not optional:
        raise InputError(f"{key} must be above 0.")
    if number == 0 and key != "max_flagged_share":  # there, 0 allows no flagged frame
        return None
    return number


def _check_size(key: str, value: object) -> None:
    """Refuse an integer that could be neither printed nor made a float."""
    if isinstance(value, int) and value.bit_length() > 1000:
        raise InputError(f"{key} has hundreds of digits. Give an ordinary number.")


def _number(key: str, value: object) -> float:
    most = _MAXIMA.get(key, math.inf)
    _check_size(key, value)
    if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
        raise InputError(f"{key} must be a number, not {value!r}.")
    if not 0 <= float(value) <= most:
        allowed = "0 or more" if most == math.inf else f"from 0 to {most}"
        raise InputError(f"{key} must be {allowed}, not {value!r}.")
    return float(value)


def _count(key: str, value: object, what: str) -> int:
    _check_size(key, value)
    least = 1 if key == "filter_order" else 0
    most = _MAXIMA.get(key, 1_000_000)
    if key == "detrend" and (value is None or isinstance(value, bool)):
        return int(bool(value))  # nilearn's spelling
    if (
        isinstance(value, bool)
        or not isinstance(value, Integral)
        or not least <= int(value) <= most
    ):
        raise InputError(f"{key} must be {what} (from {least} to {most:,}), not {value!r}.")
    return int(value)


def _motion_filter(value: object) -> tuple[float, ...]:
    if value is None or value is False:
        return ()
    edges = tuple(value) if isinstance(value, list | tuple) else (value,)
    edges = tuple(_number("motion_filter", edge) for edge in edges)
    if len(edges) > 2 or 0 in edges or (len(edges) == 2 and edges[0] >= edges[1]):
        raise InputError(
            "motion_filter must be a low-pass cutoff, or a notch as [lower, upper], in breaths "
            f"a minute; not {value!r}."
        )
    return edges


def needs_voxels(strategy: Strategy) -> bool:
    """Tell whether a strategy acts on voxels before their means are taken."""
    return bool(strategy.despike or strategy.fwhm_mm)
