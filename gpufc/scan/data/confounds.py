"""A run's nuisance signals, as read."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

MOTION = ("trans_x", "trans_y", "trans_z", "rot_x", "rot_y", "rot_z")  # mm, then radians


@dataclass(frozen=True, eq=False)
class Confounds:
    """Float64 columns of one value per frame, under the names of today's fMRIPrep.

    Missing values are NaN: whether one matters depends on the strategy.
    """

    source: str  # the file's path, for messages
    columns: Mapping[str, np.ndarray]
    # The CompCor columns of each mask ("WM", "CSF", "combined"), from component 0 onwards.
    components: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
