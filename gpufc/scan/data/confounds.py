"""A run's nuisance signals, as read."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

MOTION = ("trans_x", "trans_y", "trans_z", "rot_x", "rot_y", "rot_z")  # mm, then radians
# A scan store keeps this fact among a run's notes, so its wording is part of that format.
UNITS_AS_STATED = (
    "The rotations are out of proportion to the translations, as when degrees and radians are "
    "confused. They are used in the units that their table states."
)


@dataclass(frozen=True, eq=False)
class Confounds:
    """Float64 columns of one value per frame, under the names of today's fMRIPrep.

    Missing values are NaN: whether one matters depends on the strategy.
    """

    source: str  # the file's path, for messages
    columns: Mapping[str, np.ndarray]
    # The CompCor columns of each mask ("WM", "CSF", "combined"), from component 0 onwards.
    components: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    notes: tuple[str, ...] = ()  # on how the files were read; they join the scan's own
    units_vouched: bool = False  # the motion is implausible, but its table states its units
    empty: tuple[str, ...] = ()  # the columns that `without_empty` took out

    def without_empty(self) -> "Confounds":
        """Return the confounds without the columns that hold no number at all."""
        return self._without_empty or self

    @cached_property
    def _without_empty(self) -> "Confounds | None":
        columns = {name: x for name, x in self.columns.items() if not np.isnan(x).all()}
        empty = tuple(name for name in self.columns if name not in columns)
        return replace(self, columns=columns, empty=(*self.empty, *empty)) if empty else None

    def is_constant(self, name: str) -> bool:
        """Tell whether a column has one value throughout. Its first may be missing."""
        values = self.columns.get(name)
        if values is None or len(values) < 3:
            return False
        return bool((values[int(np.isnan(values[0])) :] == values[-1]).all())
