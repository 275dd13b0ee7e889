"""Telling a regional series' row of labels from its first frame, where both are numbers."""

import numpy as np

_TYPICAL_SD = 5  # how far from its region's mean an ordinary frame may lie
_RAW_MEAN_SD = 3  # a series whose mean lies further above 0 has not been centred
_COUNTED, _ASCENDING = 5, 8  # so many values are not consecutive, or ascending, by chance


def starts_with_labels(values: np.ndarray) -> bool | None:
    """Tell whether the first row holds labels; None where it may as well be a frame."""
    first, frames = values[0], values[1:]
    n = len(first)
    whole = np.isfinite(first) & (first >= 0) & (first == np.rint(first))
    if not len(frames) or not whole.all() or len(np.unique(first)) < n:
        return False
    ascending = n > 2 and bool((np.diff(first) > 0).all())
    counted = n > 1 and np.ptp(first) == n - 1
    numbered = counted and first.min() <= 1
    has_values = np.isfinite(frames).any(axis=0)
    finite = np.ma.masked_invalid(frames[:, has_values])
    if not has_values.any():
        return ascending
    row, mean, sd = first[has_values], finite.mean(axis=0).data, finite.std(axis=0).data
    fractions = bool((finite != np.rint(finite)).mean() > 0.25)
    raw = bool(np.mean(mean > _RAW_MEAN_SD * sd) > 0.5)
    typical = np.mean(np.abs(row - mean) <= _TYPICAL_SD * sd) >= 0.9
    # Frames before the steady state are brighter, but by a like factor in every region.
    gain = np.median(row[mean > 0] / mean[mean > 0]) if raw else 1
    same_scale = raw and 0.5 < gain < 2
    if same_scale and np.std(row - (1 if typical else gain) * mean) < 0.5 * np.std(row):
        return False  # it repeats the differences between the regions' means
    if (counted and n >= _COUNTED) or (ascending and n >= _ASCENDING) or (numbered and fractions):
        return True
    if typical:
        if raw:
            return None if fractions and (ascending or counted) else False
        if fractions:
            return True if ascending else None
        return None if numbered else False
    if same_scale:
        brighter = not fractions and not ascending and np.std(row - gain * mean) < 0.1 * row.mean()
        return False if brighter else None
    return True if raw or fractions or ascending or counted else None
