"""`glm --permutations`: the residuals go to a file in OUT, and workers test them under shuffles."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

import numpy as np

from gpufc.cohort.inference.familywise import Correction, Null, shuffled_null
from gpufc.cohort.inference.freedman_lane import Exchange, TestedColumns
from gpufc.commands.common.sharing import batches, map_tasks, read_shared, shared_folder
from gpufc.engine.compute.resources import ComputeOptions, TaskResources

# Neither depends on the workers or their memory, so neither do the sums' last digits.
SHUFFLES_A_TASK = 128
_TILE_VALUES, _TILE_WIDTHS = 2**21, (1024, 4096)
_WRITTEN_VALUES = 2**23


@dataclass(frozen=True)
class _ResidualFile:
    """Tiles of all people x some values, one after another. A memory map would count as memory."""

    path: Path
    people: int
    values: int

    def _spans(self) -> list[range]:
        return batches(self.values, int(np.clip(_TILE_VALUES // self.people, *_TILE_WIDTHS)))

    def write(self, rows: Iterable[np.ndarray]) -> None:
        rows = iter(rows)
        with self.path.open("wb") as file:
            for some in batches(self.people, _WRITTEN_VALUES // self.values + 1):
                block = np.array(list(islice(rows, len(some))), np.float32)
                for span in self._spans():
                    file.seek(4 * (span.start * self.people + some.start * len(span)))
                    file.write(block[:, span.start : span.stop].copy().data)

    def tiles(self) -> Iterator[np.ndarray]:
        with self.path.open("rb") as file:
            for span in self._spans():
                yield np.fromfile(file, np.float32, self.people * len(span)).reshape(
                    self.people, -1
                )


@dataclass(frozen=True, eq=False)
class _Shuffling:
    residuals: _ResidualFile
    exchange: Exchange
    correction: Correction
    seed: int

    def __call__(self, indices: range, resources: TaskResources) -> Null:
        backend = resources.backend
        columns = TestedColumns(**read_shared(self.residuals.path.parent))
        shuffles = self.exchange.shuffles(backend, self.seed, indices)
        return shuffled_null(backend, columns, self.residuals.tiles(), shuffles, self.correction)


@dataclass(frozen=True)
class Permutations:
    count: int
    seed: int
    compute: ComputeOptions
    folder: Path

    def null(
        self,
        columns: TestedColumns,
        residuals: Iterable[np.ndarray],
        exchange: Exchange,
        correction: Correction,
    ) -> Null:
        with shared_folder(self.folder, **columns._asdict()) as folder:
            file = _ResidualFile(
                folder / "residuals", len(exchange.blocks), len(columns.statistics)
            )
            file.write(residuals)
            work = _Shuffling(file, exchange, correction, self.seed)
            parts = map_tasks(work, batches(self.count, SHUFFLES_A_TASK), self.compute)
        return Null(
            np.concatenate([p.largest for p in parts]),
            np.sum([p.as_extreme for p in parts], axis=0),
        )
