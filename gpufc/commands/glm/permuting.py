"""`glm --permutations`: the residuals go to a file in OUT, and workers test them under shuffles."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice
from pathlib import Path

import numpy as np

from gpufc.backend import Backend
from gpufc.cohort.inference.familywise import ClusterEnhancement, Correction, Null, shuffled_null
from gpufc.cohort.inference.freedman_lane import Exchange, TestedColumns, TestedTile
from gpufc.commands.common.sharing import batches, map_tasks, read_shared, shared_folder
from gpufc.engine.compute.resources import ComputeOptions, TaskResources
from gpufc.engine.compute.task_memory import kept

# Neither depends on the workers or their memory, so on a CPU neither do the sums' last digits.
SHUFFLES_A_TASK = 128
_TILE_VALUES, _TILE_WIDTHS = 2**21, (1024, 4096)
_WRITTEN_VALUES = 2**23


@dataclass(frozen=True)
class _ResidualFile:
    """Tiles of all people x some values, one after another. A memory map would count as memory."""

    path: Path
    people: int
    values: int

    @property
    def width(self) -> int:
        return min(int(np.clip(_TILE_VALUES // self.people, *_TILE_WIDTHS)), self.values)

    @property
    def spans(self) -> list[range]:
        return batches(self.values, self.width)

    def write(self, rows: Iterable[np.ndarray]) -> None:
        rows = iter(rows)
        with self.path.open("wb") as file:
            for some in batches(self.people, _WRITTEN_VALUES // self.values + 1):
                block = np.array(list(islice(rows, len(some))), np.float32)
                for span in self.spans:
                    file.seek(4 * (span.start * self.people + some.start * len(span)))
                    file.write(block[:, span.start : span.stop].copy().data)

    def read(self, spans: Sequence[range]) -> Iterator[np.ndarray]:
        with self.path.open("rb") as file:
            for span in spans:
                file.seek(4 * span.start * self.people)
                values = np.fromfile(file, np.float32, self.people * len(span))
                yield values.reshape(self.people, -1)


class _Tiles:
    """The first tiles stay on the device, as far as it has room. Others are read at each pass.

    Those that stay are joined into tiles that fill a batch, which saves the host many launches.
    """

    def __init__(self, file: _ResidualFile, rank: int, resources: TaskResources) -> None:
        self._file, self._columns = file, TestedColumns(**read_shared(file.path.parent))
        backend, count = (
            resources.backend,
            resources.keeping_bytes // (4 * file.people * file.width),
        )
        staying, self._others = file.spans[:count], file.spans[count:]
        tile_values = file.width * max(rank * SHUFFLES_A_TASK, file.people)
        joined = max(min(backend.batch_values // tile_values, len(staying)), 1)
        self.width, self._staying = joined * file.width, []
        for first in range(0, len(staying), joined):
            spans = staying[first : first + joined]
            residuals = backend.upload(np.hstack([*file.read(spans)]))
            span = slice(spans[0].start, spans[-1].stop)
            self._staying.append(self._columns.tile(backend, span, residuals))

    def all(self, backend: Backend) -> Iterator[TestedTile]:
        yield from self._staying
        if spans := self._others:
            for span, residuals in zip(spans, backend.stream(self._file.read(spans)), strict=True):
                yield self._columns.tile(backend, slice(span.start, span.stop), residuals)


@dataclass(frozen=True, eq=False)
class _Shuffling:
    residuals: _ResidualFile
    exchange: Exchange
    correction: Correction
    seed: int

    def __call__(self, indices: range, resources: TaskResources) -> Null:
        backend, file = resources.backend, self.residuals
        tiles = kept(resources, partial(_Tiles, file, self.exchange.rank, resources))
        # A shuffle has its basis and its product with a tile, in about four float32 copies.
        shuffle_bytes = 16 * self.exchange.rank * (file.people + tiles.width)
        step, parts = max(backend.free_bytes() // shuffle_bytes, 1), []
        for first in range(0, len(indices), step):
            shuffles = self.exchange.shuffles(backend, self.seed, indices[first : first + step])
            parts.append(shuffled_null(backend, tiles.all(backend), shuffles, self.correction))
        return Null.joined(parts)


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
            is_tfce = isinstance(correction, ClusterEnhancement)
            compute = replace(
                self.compute,
                demand="clustering" if is_tfce else "float32",
                gpu_flop=2 * file.people * file.values * exchange.rank * self.count,
                needs_cores=is_tfce,
            )
            return Null.joined(map_tasks(work, batches(self.count, SHUFFLES_A_TASK), compute))
