"""People x edges, which may not fit in memory, passed through the device a block at a time."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import chain, islice
from typing import Protocol

import numpy as np

from gpufc.backend import Array, Backend

BLOCK_BYTES = 2**26
_LEAST_BLOCK_BYTES = 2**22


class RowSource(Protocol):
    @property
    def shape(self) -> tuple[int, int]: ...

    def blocks(self, block_bytes: int) -> Iterator[np.ndarray]: ...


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
class CohortMatrix:
    """Some columns of a source."""

    backend: Backend
    source: RowSource
    columns: np.ndarray  # a flag for each

    @property
    def shape(self) -> tuple[int, int]:
        return self.source.shape[0], int(self.columns.sum())

    def blocks(
        self, dtype: type | None, block_bytes: int | None = None
    ) -> Iterator[tuple[slice, Array]]:
        """Yield each block of people, which must not be changed, with its place among them."""
        # The device's own batch size keeps a CPU's blocks in its cache.
        usual = min(max(4 * self.backend.batch_values, _LEAST_BLOCK_BYTES), BLOCK_BYTES)
        blocks, top = self.source.blocks(block_bytes or usual), 0
        if not self.columns.all():
            blocks = (block.compress(self.columns, axis=1) for block in blocks)
        for block in self.backend.stream(blocks):
            yield (
                slice(top, top := top + len(block)),
                block.astype(dtype or block.dtype, copy=False),
            )


def shared_columns(*sources: RowSource) -> np.ndarray:
    """Return which columns are finite for everyone."""
    finite = np.ones(sources[0].shape[1], bool)
    for block in (block for source in sources for block in source.blocks(BLOCK_BYTES)):
        finite &= np.isfinite(block).all(axis=0)
    return finite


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
