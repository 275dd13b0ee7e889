"""A cohort's connectomes in tangent space, from its stored series."""

from collections.abc import Sequence

import numpy as np

from gpufc.cohort.gaps import Gaps
from gpufc.cohort.inference.linear import spread_over
from gpufc.cohort.rows import usable_columns
from gpufc.cohort.tangent import (
    Tangents,
    complete_covariances,
    shrunk_covariance,
)
from gpufc.errors import InputError
from gpufc.store.results.entries import Entry
from gpufc.store.results.sets import ResultSet

TANGENT = "tangent"


class TangentSpace:
    """It has the parcels that everyone has; or, if that loses too many, those that most have."""

    def __init__(self, result_set: ResultSet, people: Sequence[Sequence[Entry]]) -> None:
        result_set.check_settings()
        read, ends = result_set.store.read, np.triu_indices(len(result_set.parcels.names), 1)
        has = np.array(
            [np.all([np.ptp(read(e, "series"), axis=0) > 0 for e in own], axis=0) for own in people]
        )
        edges = (np.where(own[ends[0]] & own[ends[1]], 0, np.nan)[None] for own in has)
        self.gaps = Gaps.of(edges, len(has), len(ends[0]))
        used = np.isin(np.arange(has.shape[1]), np.array(ends)[:, usable_columns(self.gaps)])
        if not used.any():
            raise InputError(
                f"{result_set.label} has no two parcels that most people have. Check it."
            )
        self._columns, self._has = used[ends[0]] & used[ends[1]], has[:, used]
        covariances = np.zeros((len(people), used.sum(), used.sum()), np.float32)
        for matrix, entries, own in zip(covariances, people, has, strict=True):
            if (own := own & used).sum() < 2:
                raise InputError(f"{entries[0].name} has under two parcels. Leave that person out.")
            series = (read(entry, "series")[:, own] for entry in entries)
            matrix[np.ix_(own[used], own[used])] = shrunk_covariance(series)
        complete_covariances(covariances, self._has)
        self._tangents = Tangents(covariances)

    def edges(self, train: np.ndarray | None = None) -> np.ndarray:
        """Return everyone's edges about the mean of some people, or of all; NaN where lacking."""
        edges, (first, second) = self._tangents.edges(train), np.triu_indices(self._has.shape[1], 1)
        for person in np.flatnonzero(~self._has.all(axis=1)):
            edges[person, ~(self._has[person, first] & self._has[person, second])] = np.nan
        return (
            edges if self._columns.all() else spread_over(self._columns, edges).astype(np.float32)
        )
