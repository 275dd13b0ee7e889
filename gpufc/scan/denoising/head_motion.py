"""Head motion: framewise displacement (Power et al. 2012) and respiratory filters."""

import numpy as np

from gpufc.errors import InputError


def displacement(motion: np.ndarray, head_radius_mm: float, detrend: bool) -> np.ndarray:
    """Return FD in mm, from three translations in mm and three rotations in radians."""
    steps = np.diff(motion, axis=0)
    if detrend and len(motion) > 1:
        steps -= np.polyfit(np.arange(len(motion)), motion, 1)[0]
    steps[:, 3:] *= head_radius_mm
    return np.concatenate([[0.0], np.abs(steps).sum(axis=1)])


def filter_motion(motion: np.ndarray, breaths: tuple[float, ...], tr: float) -> np.ndarray:
    """Remove breathing from the parameters, with a low-pass or a notch (Fair et al. 2020)."""
    from scipy.signal import butter, iirnotch, sosfiltfilt, tf2sos

    cycles = np.array(breaths) / 60 * tr
    folded = np.sort(np.abs(cycles - np.round(cycles)))  # where sampling aliases each edge to
    if len(breaths) == 1:
        folds_to_nothing = not 1e-6 < folded[0] < 0.5 - 1e-6
    else:
        folds_to_nothing = folded[1] - folded[0] < 1e-6
    if folds_to_nothing:
        raise InputError(
            f"motion_filter = {list(breaths)} breaths a minute folds to nothing at a TR of "
            f"{tr:g} s, where the Nyquist frequency is {30 / tr:.4g} a minute. Choose other "
            "edges, or remove the filter."
        )
    if len(breaths) == 1:
        sections = butter(2, folded[0], output="sos", fs=1)
    else:
        sections = tf2sos(*iirnotch(folded.mean(), folded.mean() / np.ptp(folded), fs=1))
    return sosfiltfilt(sections, motion, axis=0, padtype="constant", padlen=len(motion) - 1)
