"""People x edges, which may not fit in memory, passed through the device a block at a time."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from gpufc.backend import Array, Backend

BLOCK_BYTES = 2**26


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

    def blocks(self, dtype: type, block_bytes: int | None = None) -> Iterator[tuple[slice, Array]]:
        """Yield each block of people, which must not be changed, with its place among them."""
        blocks, top = self.source.blocks(block_bytes or BLOCK_BYTES), 0
        if not self.columns.all():
            blocks = (block.compress(self.columns, axis=1) for block in blocks)
        for block in self.backend.stream(blocks):
            yield slice(top, top := top + len(block)), block.astype(dtype, copy=False)


def shared_columns(*sources: RowSource) -> np.ndarray:
    """Return which columns are finite for everyone."""
    finite = np.ones(sources[0].shape[1], bool)
    for block in (block for source in sources for block in source.blocks(BLOCK_BYTES)):
        finite &= np.isfinite(block).all(axis=0)
    return finite
