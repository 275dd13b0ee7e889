"""A cohort's connectomes in tangent space, from its stored series."""

import logging
from collections.abc import Sequence

import numpy as np

from gpufc.cohort.linear import spread_over
from gpufc.cohort.tangent import geometric_mean, shrunk_covariance, tangent_edges
from gpufc.errors import InputError, join_some
from gpufc.store.results.sets import ResultSet

TANGENT = "tangent"


class TangentSpace:
    """It has the parcels that are defined for everyone."""

    def __init__(self, result_set: ResultSet, subjects: Sequence[str]) -> None:
        result_set.check_settings()
        store, people = result_set.store, [result_set.people[subject] for subject in subjects]
        names = np.array(result_set.parcels.names)
        defined = np.ones(len(names), bool)
        for entry in (entry for entries in people for entry in entries):
            defined &= np.ptp(store.read(entry, "series"), axis=0) > 0
        if defined.sum() < 2:
            raise InputError(f"{result_set.label} has no two parcels that everyone has. Check it.")
        if not defined.all():
            logging.getLogger("gpufc").warning(
                "The tangent space of %s leaves out the parcels that someone lacks: %s.",
                *(result_set.label, join_some(names[~defined])),
            )
        self._columns = np.outer(defined, defined)[np.triu_indices(len(names), 1)]
        self._covariances = np.empty((len(people), defined.sum(), defined.sum()), np.float32)
        for matrix, entries in zip(self._covariances, people, strict=True):
            matrix[:] = shrunk_covariance(store.read(e, "series")[:, defined] for e in entries)

    def edges(self, train: np.ndarray | None = None) -> np.ndarray:
        """Return everyone's edges about the mean of some people, or of all; NaN if left out."""
        mean = geometric_mean(self._covariances if train is None else self._covariances[train])
        edges = tangent_edges(self._covariances, mean)
        return (
            edges if self._columns.all() else spread_over(self._columns, edges).astype(np.float32)
        )
