"""What a read leaves of a scan: means over the usable voxels, for whichever frames are kept later.

A voxel is usable if it is finite, and not constant, over the kept frames. Nearly all are *regular*:
always finite, and changing so often that they are usable for any likely choice of frames. Only
their mean is kept. The few that are *doubtful* keep their whole series.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

BRAIN = "brain"  # the name of the mean of all voxels, beside those of the tissues
_LEVEL_FRAMES = 15
_MOST_RANGE_OVER_STEP = 4000  # float32 then rounds by under 1/4000 of a small step


def _unseen_changes(keep: np.ndarray) -> int:
    """Return how often a series can change, and yet never between two kept frames in a row."""
    return len(keep) - 1 - int(np.count_nonzero(keep[1:] & keep[:-1]))


@dataclass(frozen=True, eq=False)
class Means:
    """Weighted means of some groups of voxels, such as an atlas's parcels."""

    level: np.ndarray  # of each group, float64
    deviations: np.ndarray  # frames x groups: the mean of the regular voxels, less the level
    weight: np.ndarray  # of each group's regular voxels
    fewest_changes: int  # between frames, of any regular voxel; -1 if one is not always finite
    doubtful: np.ndarray  # frames x voxels, float32
    doubtful_weights: np.ndarray  # voxels x groups
    square_change: np.ndarray | None = None  # of the brain: each frame's sum over regular voxels

    def covers(self, keep: np.ndarray) -> bool:
        """Tell whether every regular voxel must change between two kept frames."""
        return self.fewest_changes > _unseen_changes(keep)

    def usable_doubtful(self, keep: np.ndarray) -> np.ndarray:
        kept = self.doubtful[keep]
        return np.isfinite(kept).all(axis=0) & (kept != kept[:1]).any(axis=0)

    def over_usable(self, keep: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return frames x groups float64 means, 0 where there is no voxel, and their weights."""
        means, usable = self.deviations + self.level, self.usable_doubtful(keep)
        if not usable.any():
            return means, self.weight
        weight = self.weight + self.doubtful_weights[usable].sum(axis=0)
        for group in np.flatnonzero(weight > self.weight):
            members = usable & (self.doubtful_weights[:, group] > 0)
            with np.errstate(invalid="ignore"):  # in frames that are not kept
                added = self.doubtful[:, members] @ self.doubtful_weights[members, group]
            means[:, group] = (means[:, group] * self.weight[group] + added) / weight[group]
        return means, weight

    def mean_square_change(self, keep: np.ndarray) -> np.ndarray:
        """Return each frame's mean squared change over the usable voxels; 0 for the first."""
        series = self.doubtful[:, self.usable_doubtful(keep)]
        with np.errstate(invalid="ignore", over="ignore"):
            squares = np.square(np.diff(series, axis=0, prepend=series[:1])).sum(1, np.float64)
        return (self.square_change + squares) / (self.weight[0] + series.shape[1])


def level_and_deviations(means: np.ndarray, compact: bool) -> tuple[np.ndarray, np.ndarray]:
    """Split frames x groups means. If `compact`, deviations are float32 where that loses nothing.

    It would where a damaged frame, which a strategy may censor, dwarfs the others' changes.
    """
    if not compact:
        return np.zeros(means.shape[1]), means
    sample = np.sort(means[:: len(means) // _LEVEL_FRAMES + 1], axis=0)
    level = np.nan_to_num(sample[len(sample) // 2], nan=0, posinf=0, neginf=0)
    with np.errstate(invalid="ignore", over="ignore"):
        deviations = (means - level).astype(np.float32)
        steps = np.abs(np.diff(deviations, axis=0))
        least = np.abs(deviations).max(axis=0) / _MOST_RANGE_OVER_STEP
        if (np.count_nonzero(steps >= least, axis=0) >= 0.9 * len(steps)).all():
            return level, deviations
    return np.zeros(means.shape[1]), means


@dataclass(frozen=True, eq=False)
class ScanSignals:
    """All that fitting a strategy needs of a scan's values."""

    form: str
    frames: int
    tissues: Mapping[str, str]  # those that have a map; with the reason if it cannot be used
    most_changes: int  # of any voxel that is always finite
    # Returns the means of BRAIN or of a tissue that cover some kept frames.
    means: Callable[[str, np.ndarray], Means]

    def has_usable(self, keep: np.ndarray) -> bool:
        """Tell whether some voxel is sure to be usable."""
        return self.most_changes > _unseen_changes(keep)
