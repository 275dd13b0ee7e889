"""People x edges, which may not fit in memory, passed through the device a block at a time."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import chain, islice
from typing import Protocol, Self

import numpy as np

from gpufc.backend import Array, Backend
from gpufc.cohort.gaps import Gaps

BLOCK_BYTES = 2**26
_LEAST_BLOCK_BYTES = 2**22
COMMON_SHARE = 0.8  # of the people
WHOLE_SHARE = 0.9  # of the columns


class RowSource(Protocol):
    @property
    def shape(self) -> tuple[int, int]: ...

    def blocks(self, block_bytes: int, /) -> Iterator[np.ndarray]: ...


@dataclass(frozen=True, eq=False)
class ArraySource:
    """An array as a source."""

    values: np.ndarray

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.values), self.values.shape[1]

    def blocks(self, block_bytes: int) -> Iterator[np.ndarray]:
        step = max(block_bytes // (4 * max(self.shape[1], 1)), 1)
        return (self.values[top : top + step] for top in range(0, len(self.values), step))


@dataclass(frozen=True, eq=False)
class ComputedSource:
    """Rows that are worked out again at each pass."""

    shape: tuple[int, int]
    blocks: Callable[[int], Iterator[np.ndarray]]


def placed(blocks: Iterable[np.ndarray]) -> Iterator[tuple[slice, np.ndarray]]:
    """Yield each block of rows with its place among them."""
    top = 0
    for block in blocks:
        yield slice(top, top := top + len(block)), block


def some_rows(source: RowSource, flags: np.ndarray) -> RowSource:
    def blocks(block_bytes: int) -> Iterator[np.ndarray]:
        parts = (block[flags[span]] for span, block in placed(source.blocks(block_bytes)))
        return (part for part in parts if len(part))

    return ComputedSource((int(flags.sum()), source.shape[1]), blocks)


@dataclass(frozen=True, eq=False)
class CohortMatrix:
    """Some columns of a source. Unless it has `gaps`, they are finite."""

    backend: Backend
    source: RowSource
    columns: np.ndarray  # a flag for each
    gaps: Gaps | None = None  # of those columns
    fill: np.ndarray | None = None  # what `blocks` gives in each column's gaps; else they stay

    @classmethod
    def with_gaps(cls, backend: Backend, source: RowSource) -> Self:
        """Return all the columns that anyone has."""
        gaps = find_gaps(source)
        return cls(backend, source, gaps.n > 0, gaps.among(gaps.n > 0))

    @property
    def shape(self) -> tuple[int, int]:
        return self.source.shape[0], int(self.columns.sum())

    def block_bytes_for(self, regressors: int = 0) -> int:
        """The device's own batch size keeps a CPU's blocks in its cache, and a GPU's in its memory.

        A CPU's have as many rows as regressors, or each block's product would outweigh it.
        """
        least = max(_LEAST_BLOCK_BYTES, 4 * regressors * self.source.shape[1])
        least = least if self.backend.tile_bytes is None else 0
        return min(max(4 * self.backend.batch_values, least), BLOCK_BYTES)

    def on_host(self, block_bytes: int | None = None) -> Iterator[np.ndarray]:
        blocks = self.source.blocks(block_bytes or self.block_bytes_for())
        if not self.columns.all():
            blocks = (block.compress(self.columns, axis=1) for block in blocks)
        if self.fill is not None:
            blocks = (np.where(np.isfinite(block), block, self.fill) for block in blocks)
        return blocks

    def blocks(
        self, dtype: type | None, block_bytes: int | None = None
    ) -> Iterator[tuple[slice, Array]]:
        """Yield each block of people, which must not be changed, with its place among them."""
        for span, block in placed(self.backend.stream(self.on_host(block_bytes))):
            yield span, block.astype(dtype or block.dtype, copy=False)


def find_gaps(source: RowSource) -> Gaps:
    return Gaps.of(source.blocks(_LEAST_BLOCK_BYTES), *source.shape)


def shared_columns(*sources: RowSource) -> np.ndarray:
    """Return which columns are finite for everyone."""
    return np.logical_and.reduce([find_gaps(source).patterns == 0 for source in sources])


def usable_columns(*gaps: Gaps) -> np.ndarray:
    """Flag the columns for a method that needs whole rows, so that a few people cost it few.

    They are those that everyone has; or, if that loses too many, those that most people have.
    """
    shares = np.min([each.n / max(each.people, 1) for each in gaps], axis=0)
    is_whole, is_common = shares == 1, shares >= COMMON_SHARE
    return is_whole if is_whole.sum() >= WHOLE_SHARE * is_common.sum() else is_common


def column_means(blocks: Iterable[np.ndarray]) -> np.ndarray:
    """Return each column's mean over those who have it; 0 if no one does."""
    total, count = np.zeros(()), np.zeros((), int)
    for block in blocks:
        finite = np.isfinite(block)
        total = total + np.where(finite, block, 0).sum(axis=0, dtype=np.float64)
        count = count + finite.sum(axis=0)
    return (total / np.maximum(count, 1)).astype(np.float32)


def filled_matrices(
    backend: Backend, *sources: RowSource, gaps: Sequence[Gaps] = ()
) -> list[CohortMatrix]:
    """Return the sources' `usable_columns`, with each column's mean in any gaps."""
    gaps = gaps or [*map(find_gaps, sources)]
    columns, matrices = usable_columns(*gaps), []
    for source, found in zip(sources, gaps, strict=True):
        matrix = CohortMatrix(backend, source, columns, found.among(columns))
        matrices.append(
            replace(matrix, fill=column_means(matrix.on_host())) if matrix.gaps else matrix
        )
    return matrices


@dataclass(frozen=True, eq=False)
class GroupMeans:
    """The means of some ascending, separate ranges of a source's rows."""

    source: RowSource
    groups: Sequence[range]

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.groups), self.source.shape[1]

    def blocks(self, block_bytes: int) -> Iterator[np.ndarray]:
        rows, reached = chain.from_iterable(self.source.blocks(block_bytes)), 0
        step = max(block_bytes // (4 * max(self.shape[1], 1)), 1)
        for top in range(0, len(self.groups), step):
            groups = self.groups[top : top + step]
            block = np.empty((len(groups), self.shape[1]), np.float32)
            for mean, group in zip(block, groups, strict=True):
                first, *others = islice(rows, group.start - reached, group.stop - reached)
                mean[:], reached = first, group.stop
                if others:
                    mean += sum(others)
                    mean /= len(group)
            yield block
