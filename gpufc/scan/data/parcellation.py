"""An atlas as the methods see it: named parcels, placed on one scan's geometry."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:  # commands that only read names of parcels start sooner without it
    from scipy.sparse import csr_array


@dataclass(frozen=True)
class Parcels:
    """The columns of a regional series, in ascending order of label."""

    labels: tuple[int, ...]
    names: tuple[str, ...]  # unique, on one line, with no tabs
    networks: tuple[str, ...]  # "" where unknown

    @classmethod
    def from_lists(cls, fields: Mapping[str, Sequence[Any]]) -> "Parcels":
        """Undo `dataclasses.asdict`, after JSON has made lists of the tuples."""
        return cls(tuple(fields["labels"]), tuple(fields["names"]), tuple(fields["networks"]))


@dataclass(frozen=True, eq=False)
class Parcellation:
    """Parcels on a geometry."""

    parcels: Parcels
    weights: "csr_array"  # parcels x elements, sorted, no stored zeros; 1 for a label atlas
    # Each parcel's whole weight, with the part that the geometry lacks (beyond the field of
    # view, or in the medial wall). Coverage is the usable weight over this.
    sizes: np.ndarray
    centroids_mm: np.ndarray  # parcels x 3; NaN where the atlas has no coordinates
    notes: tuple[str, ...] = ()  # what the user should know of how they were matched to it

    @property
    def probabilistic(self) -> bool:
        weights = self.weights
        return bool((weights.data != 1).any() or np.bincount(weights.indices).max(initial=0) > 1)
