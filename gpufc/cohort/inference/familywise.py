"""Family-wise error control: each value's score is set against the largest under each shuffle."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import NamedTuple, Protocol, TypeAlias

import numpy as np
from scipy.sparse import csr_array

from gpufc.backend import Array, Backend
from gpufc.backend.interface import Shuffles
from gpufc.cohort.inference.tested_columns import AS_EXTREME, TestedTile

CORRECTIONS = ("max", "nbs", "tfce")
_Tiles: TypeAlias = Iterable[tuple[slice, Array]]  # of values x shuffles, on the device


class Correction(Protocol):
    """Its statistics are all on one scale; see `TestedColumns.comparable`."""

    def scores(self, statistics: np.ndarray) -> np.ndarray:
        """Return each value's score, which is 0 or more."""

    def largest(self, backend: Backend, tiles: _Tiles) -> np.ndarray:
        """Return each shuffle's largest score; or shuffles x parts, where scores have `parts`."""


class LargestStatistic:
    def scores(self, statistics: np.ndarray) -> np.ndarray:
        return np.abs(statistics)

    def largest(self, backend: Backend, tiles: _Tiles) -> np.ndarray:
        of_tiles = [abs(statistics).max(axis=0) for _, statistics in tiles]
        return backend.download(backend.xp.stack(of_tiles).max(axis=0))


@dataclass(frozen=True, eq=False)
class NetworkBased:
    """The score is the number of edges in an edge's component (Zalesky et al. 2010)."""

    ends: np.ndarray  # 2 x edges
    threshold: float

    def components(self, statistics: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return each edge's component, counted from 1 for the largest, and its size; or 0."""
        edges = np.flatnonzero(np.abs(statistics) > self.threshold)
        edges, graphs, roots, found = self._of_graphs(edges, 1 * (statistics[edges] < 0))
        numbers, sizes = np.zeros((2, len(statistics)), int)
        keys = np.column_stack([-found, graphs, roots])
        numbers[edges] = np.unique(keys, axis=0, return_inverse=True)[1].ravel() + 1
        sizes[edges] = found
        return numbers, sizes

    def _of_graphs(self, edges: np.ndarray, graphs: np.ndarray) -> tuple[np.ndarray, ...]:
        from gpufc.backend.components import edge_components

        order = np.argsort(graphs.astype(np.uint16), kind="stable")
        starts = np.r_[0, np.bincount(graphs).cumsum()]
        first, second = np.ascontiguousarray(self.ends[:, edges[order]])
        found = edge_components(first, second, starts, int(self.ends.max()) + 1)
        return edges[order], graphs[order], *found

    def scores(self, statistics: np.ndarray) -> np.ndarray:
        return self.components(statistics)[1]

    def largest(self, backend: Backend, tiles: _Tiles) -> np.ndarray:
        xp, places, signs = backend.xp, [], []
        for span, statistics in tiles:
            beyond, count = xp.flatnonzero(abs(statistics) > self.threshold), statistics.shape[1]
            signs.append(statistics.ravel()[beyond] < 0)
            places.append(beyond + span.start * count)
        place, is_negative = (backend.download(xp.concatenate(parts)) for parts in (places, signs))
        _, graphs, _, sizes = self._of_graphs(place // count, 2 * (place % count) + is_negative)
        largest = np.zeros(count, int)
        np.maximum.at(largest, graphs // 2, sizes)
        return largest


@dataclass(frozen=True, eq=False)
class ClusterEnhancement:
    """The score is TFCE (Smith and Nichols 2009): H = 2, with E = 0.5 for voxels and else 1."""

    adjacency: csr_array
    is_voxel: np.ndarray

    def scores(self, statistics: np.ndarray) -> np.ndarray:
        from gpufc.backend.components import enhance

        values, graph = np.ascontiguousarray(statistics, np.float32), self.adjacency
        edges = graph.indptr.astype(np.int64, copy=False), graph.indices.astype("i4", copy=False)
        return enhance(values, np.argsort(-np.abs(values)), *edges, self.is_voxel)

    @cached_property
    def parts(self) -> list[np.ndarray]:
        """The places of the vertices and of the voxels, whose scores are not on one scale."""
        return [np.flatnonzero(self.is_voxel == kind) for kind in np.unique(self.is_voxel)]

    def largest(self, backend: Backend, tiles: _Tiles) -> np.ndarray:
        maps = np.hstack([backend.download(statistics).T for _, statistics in tiles])
        return np.array(
            [[own[part].max() for part in self.parts] for own in map(self.scores, maps)]
        )


class Null(NamedTuple):
    largest: np.ndarray  # of each shuffle
    as_extreme: np.ndarray  # for each value, how many shuffles gave it a statistic as large

    @classmethod
    def joined(cls, parts: Sequence["Null"]) -> "Null":
        largest = np.concatenate([part.largest for part in parts])
        return cls(largest, reduce(np.add, (part.as_extreme for part in parts)))


def shuffled_null(
    backend: Backend, tiles: Iterable[TestedTile], shuffles: Shuffles, correction: Correction
) -> Null:
    """Test all columns, a tile at a time, under some shuffles."""
    counts = []

    def tested() -> Iterator[tuple[slice, Array]]:
        for tile in tiles:
            statistics = tile.statistics(shuffles)
            counts.append((abs(statistics) >= tile.extreme).sum(axis=1, dtype=np.int32))
            yield tile.span, tile.comparable(statistics)

    largest = correction.largest(backend, tested())
    return Null(largest, backend.download(backend.xp.concatenate(counts)))


def familywise_p(
    scores: np.ndarray, largest: np.ndarray, parts: Sequence[np.ndarray | slice] = (slice(None),)
) -> np.ndarray:
    """A score is ranked in its own part's null, and then against each shuffle's best such rank.

    So every part has the same chance of a false finding (Westfall and Young 1993).
    """
    least = scores * AS_EXTREME if scores.dtype.kind == "f" else scores
    count, ranks, of_shuffles = len(largest), np.empty(len(scores), int), []
    for part, null in zip(parts, largest.reshape(count, -1).T, strict=True):
        ordered = np.sort(null)
        ranks[part] = 1 + count - np.searchsorted(ordered, least[part])
        of_shuffles.append(count - np.searchsorted(ordered, null) + (scores[part].max() >= null))
    best = np.sort(np.min(of_shuffles, axis=0))
    return (1 + np.searchsorted(best, ranks, "right")) / (1 + count)
