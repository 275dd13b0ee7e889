"""Which frames a strategy drops, flags and keeps, and whether the run is good enough."""

import math
import sys
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from gpufc.errors import InputError
from gpufc.scan.denoising.design import need_tr
from gpufc.scan.denoising.strategy import Strategy


@dataclass(frozen=True, eq=False)
class FrameSelection:
    """Flags for every frame of the scan. Frames outside `window` are neither flagged nor kept."""

    window: slice  # what is left after dropping frames and choosing the best stretch
    flagged: np.ndarray
    keep: np.ndarray
    fd: np.ndarray  # NaN where the run has no motion parameters
    exclusion: str | None  # the rule that the run breaks
    dropped: int = 0  # frames at the start, before any choice of a window

    @property
    def mean_fd(self) -> float:
        return _mean(self.fd[self.window])


def _mean(values: np.ndarray) -> float:
    return float(values.mean()) if len(values) else math.nan


def choose_window(strategy: Strategy, tr: float | None, fd: np.ndarray, dropped: int) -> slice:
    """Return the frames after the dropped ones, or the stillest `best_seconds` of them."""
    dropped = min(dropped, len(fd))
    if strategy.best_seconds:
        length = _frames_in(strategy.best_seconds, need_tr(tr, "best_seconds"))
        if length <= len(fd) - dropped:
            windows = np.lib.stride_tricks.sliding_window_view(fd[dropped:], length)
            start = dropped + int(windows.mean(axis=1).argmin())
            return slice(start, start + length)
    return slice(dropped, len(fd))


def above_fd(strategy: Strategy, fd: np.ndarray) -> np.ndarray:
    """Return which frames move too much."""
    limit = strategy.fd_threshold or math.inf
    return fd >= limit if strategy.fd_inclusive else fd > limit


def select_frames(
    strategy: Strategy, tr: float | None, fd: np.ndarray, window: slice, above: np.ndarray
) -> FrameSelection:
    """Widen the frames that are `above` a threshold into flags, and apply the exclusion rules."""
    flagged = np.zeros(len(fd), bool)
    in_window = flagged[window]  # a view, so that setting it sets `flagged`
    for frame in np.flatnonzero(above[window]):
        in_window[max(frame - strategy.censor_before, 0) : frame + strategy.censor_after + 1] = True
    for start, stop in stretches(~in_window):
        if stop - start < strategy.min_stretch:
            in_window[start:stop] = True
    keep = np.zeros(len(fd), bool)
    keep[window] = ~in_window if strategy.censor else True
    exclusion = _exclusion(strategy, tr, fd[window], in_window)
    return FrameSelection(window, flagged, keep, fd, exclusion)


def stretches(flags: np.ndarray) -> np.ndarray:
    """Return the start and stop of each unbroken stretch of true flags."""
    return np.flatnonzero(np.diff(flags, prepend=False, append=False)).reshape(-1, 2)


def _frames_in(seconds: float, tr: float) -> int:
    return math.ceil(min(seconds / tr, sys.maxsize) - 1e-6)


def _exclusion(
    strategy: Strategy, tr: float | None, fd: np.ndarray, flagged: np.ndarray
) -> str | None:
    """Return the first exclusion rule that the frames of the window break, as a sentence."""
    frames = len(flagged)
    unflagged = int((~flagged).sum())
    durations = (("best_seconds", frames, "left"), ("min_seconds", unflagged, "unflagged"))
    for key, count, what in durations:
        if seconds := getattr(strategy, key):
            tr = need_tr(tr, key)
            if count < _frames_in(seconds, tr):
                return (
                    f"{count * tr:g} s ({count} of {frames} frames) are {what}, "
                    f"under {key} = {seconds:g}."
                )
    if strategy.max_mean_fd and _mean(fd) > strategy.max_mean_fd:
        return f"Mean FD is {_mean(fd):.4g} mm, over max_mean_fd = {strategy.max_mean_fd:g}."
    share = strategy.max_flagged_share
    if share is not None and _mean(flagged) > share:
        return (
            f"{frames - unflagged} of {frames} frames are flagged, over "
            f"max_flagged_share = {share:g}."
        )
    return None


def keep_flags(keep: ArrayLike | None, frames: int) -> np.ndarray:
    """Return a flag for each frame, from a user's booleans or indices."""
    if keep is None:
        return np.ones(frames, bool)
    values = np.asarray(keep)
    if values.dtype == bool and values.shape == (frames,):
        return values
    if values.ndim != 1 or (values.size and values.dtype.kind not in "iu"):
        raise InputError(
            f"keep must be {frames} booleans, or integer indices of frames; it is {values.dtype} "
            f"of shape {values.shape}."
        )
    if values.size and (int(values.min()) < -frames or int(values.max()) >= frames):
        raise InputError(
            f"keep has indices from {values.min()} to {values.max()}, but there are {frames} "
            "frames, counted from 0."
        )
    flags = np.zeros(frames, bool)
    flags[values.astype(np.int64)] = True
    if flags.sum() < values.size:
        raise InputError(
            "keep names a frame twice. If these are flags of 0 and 1, pass keep.astype(bool)."
        )
    return flags
