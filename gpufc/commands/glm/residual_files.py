"""A cohort's residuals on disk, in tiles of all rows x some values."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Self

import numpy as np

from gpufc.cohort.rows import placed
from gpufc.commands.common.sharing import batches

# These do not depend on the workers or their memory, so on a CPU neither do the sums' last digits.
_TILE_VALUES, _LEAST_WIDTH, _MOST_WIDTH = 2**21, 1024, 4096
_WRITTEN_VALUES = 2**23


@dataclass(frozen=True)
class ResidualFile:
    """Float32 tiles of planes x rows x values, in turn. A memory map would count as memory."""

    path: Path
    rows: int
    values: int
    width: int
    planes: int = 1

    @classmethod
    def of(
        cls, path: Path, blocks: Iterable[np.ndarray], shape: tuple[int, int], planes: int
    ) -> Self:
        """Write float32 blocks of rows as one plane, in tiles narrow enough for more `planes`."""
        width = max(int(np.clip(_TILE_VALUES // shape[0], _LEAST_WIDTH, _MOST_WIDTH)) // planes, 1)
        made, waiting, top = cls(path, *shape, min(width, shape[1])), [], 0
        with path.open("wb") as file:
            for some, block in placed(blocks):
                waiting.append(block)
                if (some.stop - top) * made.values < _WRITTEN_VALUES and some.stop < made.rows:
                    continue
                for span in made.spans:
                    file.seek(4 * (span.start * made.rows + top * len(span)))
                    file.write(np.vstack([x[:, span.start : span.stop] for x in waiting]).data)
                waiting, top = [], some.stop
        return made

    @property
    def spans(self) -> list[range]:
        return batches(self.values, self.width)

    def append(self, tile: np.ndarray) -> None:
        with self.path.open("ab") as file:
            file.write(np.ascontiguousarray(tile, np.float32).data)

    def read(self, spans: Sequence[range]) -> Iterator[np.ndarray]:
        height = self.planes * self.rows
        with self.path.open("rb") as file:
            for span in spans:
                file.seek(4 * span.start * height)
                values = np.fromfile(file, np.float32, height * len(span))
                yield values.reshape(self.planes, self.rows, -1)
