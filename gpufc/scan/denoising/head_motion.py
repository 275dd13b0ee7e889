"""Head motion: framewise displacement (Power et al. 2012) and respiratory filters."""

import math
from collections.abc import Sequence

import numpy as np

from gpufc.errors import InputError

# At 50 mm, real runs step 0.2 to 1 times as far by rotation as by translation. A wrong unit
# multiplies or divides that by 57.
_PLAUSIBLE_RATIOS = (0.04, 8)
_FEWEST_STEPS = 10
_SLACK = 1e-6  # cycles a frame
ALIASING = "Sampled every"  # how the note starts, by which the methods text finds it


def displacement(motion: np.ndarray, head_radius_mm: float, detrend: bool) -> np.ndarray:
    """Return FD in mm, from three translations in mm and three rotations in radians."""
    steps = np.diff(motion, axis=0)
    if detrend and len(motion) > 1:
        steps -= np.polyfit(np.arange(len(motion)), motion, 1)[0]
    steps[:, 3:] *= head_radius_mm
    return np.concatenate([[0.0], np.abs(steps).sum(axis=1)])


def doubt_about_units(motion: np.ndarray, head_radius_mm: float = 50) -> str | None:
    """Return why the rotations cannot be radians, if they cannot, as the end of a sentence."""
    motion = motion[(np.abs(motion) < 1e100).all(axis=1)]
    if len(motion) <= _FEWEST_STEPS:
        return None
    steps = np.abs(np.diff(motion, axis=0))
    shifts, turns = steps[:, :3].sum(axis=1), steps[:, 3:].sum(axis=1)
    if not (np.median(shifts) and np.median(turns)):
        turn = np.ptp(motion[:, 3:], axis=0).max()
        return (
            f"span {turn:.3g} radians, as degrees read as radians do" if turn > np.pi / 4 else None
        )
    # Both must be implausible, so that neither a few jolts nor a very still head decides.
    low, high = sorted([np.median(turns) / np.median(shifts), turns.mean() / shifts.mean()])
    if (ratio := low * min(head_radius_mm, 50)) > _PLAUSIBLE_RATIOS[1]:
        cause = "degrees read as radians"
    elif (ratio := high * max(head_radius_mm, 50)) < _PLAUSIBLE_RATIOS[0]:
        cause = "radians read as degrees"
    else:
        return None
    return f"move the head {ratio:.2g} times as far as the translations, as {cause} do"


def spans_a_fold(breaths: Sequence[float], tr: float) -> bool:
    """Tell whether the band to remove reaches a multiple of the Nyquist frequency.

    Sampling folds the spectrum there, so the aliases of the band's edges no longer bound it. A
    low-pass removes all above its cutoff, and counts where that cutoff is not below Nyquist.
    """
    if len(breaths) == 2:
        return bool(_folds_reached(breaths, tr))
    return len(breaths) == 1 and breaths[0] / 60 * tr >= 0.5 - _SLACK


def _folds_reached(breaths: Sequence[float], tr: float) -> set[float]:
    """Return what the folds within a notch alias to, in cycles a frame: 0, 0.5, both or neither."""
    low, high = (edge / 60 * tr for edge in breaths)
    return {fold for fold in (0, 0.5) if (fold - low + _SLACK) % 1 <= high - low + 2 * _SLACK}


def _stop_band(breaths: Sequence[float], tr: float) -> tuple[float, float]:
    """Return where sampling aliases the band to, in cycles a frame, from 0 to 0.5."""
    cycles = np.array(breaths) / 60 * tr
    edges = np.abs(cycles - np.round(cycles)).tolist()
    edges += [0.5] if len(breaths) == 1 else _folds_reached(breaths, tr)
    low, high = min(edges), max(edges)
    if len(breaths) == 1 and spans_a_fold(breaths, tr):
        fault, remedy = "is not below the Nyquist frequency", "a lower cutoff or a notch"
    elif low <= _SLACK and high >= 0.5 - _SLACK:
        fault, remedy = "aliases to every frequency", "a narrower notch or another cutoff"
    elif high - low < _SLACK:
        fault, remedy = "folds to nothing", "a wider notch"
    else:
        return low, high
    raise InputError(
        f"motion_filter = {list(breaths)} breaths a minute {fault} at a TR of {tr:g} s, where "
        f"Nyquist is {30 / tr:.4g} a minute. Choose {remedy}, or remove the filter."
    )


def removed_band(breaths: Sequence[float], tr: float) -> tuple[float, float]:
    """Return the band that `filter_motion` removes from the samples, in breaths a minute."""
    low, high = _stop_band(breaths, tr)
    return round(low * 60 / tr, 6), round(high * 60 / tr, 6)


def describe_aliasing(breaths: Sequence[float], tr: float) -> str | None:
    """Return a sentence on the band that is really removed, where it is not the notch asked for."""
    if len(breaths) != 2:
        return None
    low, high = removed_band(breaths, tr)
    folds = _folds_reached(breaths, tr)
    if not folds and math.isclose(high, breaths[1], rel_tol=1e-5):
        return None
    kind = "low-pass" if 0.5 in folds else "high-pass" if folds else "notch"
    return (
        f"{ALIASING} {tr:g} s (Nyquist: {30 / tr:.4g} a minute), {breaths[0]:g} to {breaths[1]:g} "
        f"breaths a minute alias to {low:.4g} to {high:.4g}, so a {kind} filter removed that band "
        f"from the motion parameters{', with any slow drift of the head' if 0 in folds else ''}."
    )


def filter_motion(motion: np.ndarray, breaths: tuple[float, ...], tr: float) -> np.ndarray:
    """Remove breathing from the parameters, with a low-pass or a notch (Fair et al. 2020)."""
    from scipy.signal import butter, iirnotch, sosfiltfilt, tf2sos

    low, high = _stop_band(breaths, tr)
    # A notch passes 0 and Nyquist whole, so it cannot remove a band that reaches either.
    if high == 0.5:
        sections = butter(2, low, output="sos", fs=1)
    elif low == 0:
        sections = butter(2, high, "highpass", output="sos", fs=1)
    else:
        middle = (low + high) / 2
        sections = tf2sos(*iirnotch(middle, middle / (high - low), fs=1))
    return sosfiltfilt(sections, motion, axis=0, padtype="constant", padlen=len(motion) - 1)
