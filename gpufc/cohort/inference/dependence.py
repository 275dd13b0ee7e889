"""Which rows of a model belong together, and so where its errors come from."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from gpufc.cohort.gaps import Gaps
from gpufc.cohort.inference.linear import Design, independent_columns

_CHUNK_VALUES = 2**22


def membership(groups: np.ndarray) -> csr_array:
    """Return groups x rows, with 1 for each member. Groups count from 0."""
    return csr_array((np.ones(len(groups)), (groups, np.arange(len(groups)))))


def lies_within(inner: np.ndarray, outer: np.ndarray) -> bool:
    """Tell whether no inner group has rows in two outer ones."""
    return len(np.unique(inner * (outer.max() + 1) + outer)) == len(np.unique(inner))


@dataclass(frozen=True, eq=False)
class Dependence:
    """Each array has a number from 0 for each row.

    With `levels`, the model is mixed. Else, with `clusters`, its errors are the sandwich's. Else
    they are those of least squares. Wherever there are clusters, permutations flip their signs.
    """

    design: Design
    person: np.ndarray
    clusters: np.ndarray | None = None
    levels: Mapping[str, np.ndarray] = field(default_factory=dict)  # nested, the innermost first

    @property
    def method(self) -> str:
        return "mixed" if self.levels else "least squares" if self.clusters is None else "sandwich"

    @property
    def has_repeats(self) -> bool:
        return bool(self.person.max() + 1 < len(self.person))

    @cached_property
    def _people(self) -> csr_array:
        return membership(self.person)

    def _changes(self, columns: np.ndarray) -> np.ndarray:
        """Return columns less each person's mean."""
        return columns - (self._people @ columns / np.bincount(self.person)[:, None])[self.person]

    @property
    def _tested(self) -> np.ndarray:
        """Each row's weights in the tested coefficients."""
        return self.design.factors[0][:, self.design.nuisance.shape[1] :]

    @cached_property
    def is_within_people(self) -> bool:
        """Whether the test rests mostly on changes between each person's rows."""
        return bool(np.square(self._changes(self._tested)).sum() > 0.5 * self._tested.shape[1])

    @cached_property
    def informs(self) -> np.ndarray:
        """Flag the rows that the test depends on. A pooled variance depends on all."""
        sizes = np.abs(self._tested).max(axis=1)
        return (sizes > 1e-9 * sizes.max()) | (self.method != "sandwich")

    def count(self, groups: np.ndarray) -> int:
        """Return how many people, or clusters, inform the test."""
        return len(np.unique(groups[self.informs]))

    def people_with(self, gaps: Gaps) -> np.ndarray:
        """Return, for each value, how many people have it and inform the test."""
        counts, step = [], _CHUNK_VALUES // len(self.person) + 1
        for top in range(0, len(gaps.bits), step):
            present = (gaps.absent(slice(top, top + step)) == 0) & self.informs
            counts.append(np.count_nonzero(self._people @ present.T, axis=0))
        return np.concatenate(counts)[gaps.patterns]

    @cached_property
    def _rank_within_people(self) -> int:
        changes = self._changes(both := np.hstack([self.design.nuisance, self.design.tested]))
        changes[:, np.abs(changes).max(axis=0) <= 1e-12 * np.abs(both).max(axis=0)] = 0
        return int(independent_columns(changes).sum())

    def within_people(self, residuals: np.ndarray, present: np.ndarray) -> np.ndarray:
        """Return the sums of squares of rows x values about each person's mean, and their df."""
        sums, counts = self._people @ (residuals * present), self._people @ present.astype(float)
        squares = (residuals**2 * present).sum(axis=0) - (sums**2 / np.maximum(counts, 1)).sum(0)
        df = counts.sum(axis=0) - np.count_nonzero(counts, axis=0) - self._rank_within_people
        return np.array([squares, df])
