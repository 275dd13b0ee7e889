"""A denoising strategy: its keys, their defaults and their valid values."""

import math
from dataclasses import dataclass, fields
from numbers import Integral, Real
from typing import Any

from gpufc.backend.interface import MAX_SECTIONS
from gpufc.errors import InputError, check_choice

_CHOICES = {
    "order": ("orthogonal", "sequential", "joint"),
    "padding": ("constant", "odd"),
    "global_from": ("brain", "gm"),
}
_MAXIMA = {"detrend": 20, "filter_order": MAX_SECTIONS, "max_flagged_share": 1, "fwhm_mm": 50}


@dataclass(frozen=True)
class Strategy:
    """The defaults are the `baseline` preset. docs/strategies.md explains each key."""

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

    def __post_init__(self) -> None:
        for key, value in self.settings().items():
            object.__setattr__(self, key, _checked(key, value))
        if self.high_pass and self.low_pass and self.high_pass >= self.low_pass:
            raise InputError(
                f"high_pass ({self.high_pass:g} Hz) must be below low_pass ({self.low_pass:g} Hz). "
                "high_pass is the lower edge of the band: swap them."
            )

    def settings(self) -> dict[str, Any]:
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
    if number == 0 and not optional:
        raise InputError(f"{key} must be above 0.")
    if number == 0 and key != "max_flagged_share":  # there, 0 allows no flagged frame
        return None
    return number


def _number(key: str, value: object) -> float:
    most = _MAXIMA.get(key, math.inf)
    if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
        raise InputError(f"{key} must be a number, not {value!r}.")
    if not 0 <= float(value) <= most:
        allowed = "0 or more" if most == math.inf else f"from 0 to {most}"
        raise InputError(f"{key} must be {allowed}, not {value!r}.")
    return float(value)


def _count(key: str, value: object, what: str) -> int:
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
