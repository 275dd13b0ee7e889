"""`glm --permutations`: workers test a file of residuals under shuffles."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np

from gpufc.backend import Backend
from gpufc.cohort.inference.familywise import ClusterEnhancement, Correction, Null, shuffled_null
from gpufc.cohort.inference.freedman_lane import Exchange
from gpufc.cohort.inference.tested_columns import TestedColumns, TestedTile
from gpufc.commands.common.sharing import batches, map_tasks, read_shared, shared_folder
from gpufc.commands.glm.residual_files import ResidualFile
from gpufc.engine.compute.resources import ComputeOptions, TaskResources
from gpufc.engine.compute.task_memory import kept

SHUFFLES_A_TASK = 128  # whatever the workers, so that on a CPU the sums' last digits are the same


class _Tiles:
    """The first tiles stay on the device, as far as it has room. Others are read at each pass.

    Those that stay are joined into tiles that fill a batch, which saves the host many launches.
    """

    def __init__(
        self, file: ResidualFile, folder: Path, rank: int, resources: TaskResources
    ) -> None:
        self._file, self._columns = file, TestedColumns(**read_shared(folder))
        backend, height = resources.backend, file.planes * file.rows
        count = resources.keeping_bytes // (4 * height * file.width)
        staying, self._others = file.spans[:count], file.spans[count:]
        tile_values = file.width * max(file.planes * rank * SHUFFLES_A_TASK, height)
        joined = max(min(backend.batch_values // tile_values, len(staying)), 1)
        self.width, self._staying = joined * file.width, []
        for first in range(0, len(staying), joined):
            spans = staying[first : first + joined]
            residuals = backend.upload(np.concatenate([*file.read(spans)], axis=-1))
            span = slice(spans[0].start, spans[-1].stop)
            self._staying.append(self._columns.tile(backend, span, residuals))

    def all(self, backend: Backend) -> Iterator[TestedTile]:
        yield from self._staying
        if spans := self._others:
            for span, residuals in zip(spans, backend.stream(self._file.read(spans)), strict=True):
                yield self._columns.tile(backend, slice(span.start, span.stop), residuals)


@dataclass(frozen=True, eq=False)
class _Shuffling:
    residuals: ResidualFile
    folder: Path  # of the `TestedColumns`
    exchange: Exchange
    correction: Correction
    seed: int

    def __call__(self, indices: range, resources: TaskResources) -> Null:
        backend, file = resources.backend, self.residuals
        tiles = kept(resources, partial(_Tiles, file, self.folder, self.exchange.rank, resources))
        # A shuffle has its basis and its product with each plane, in about four float32 copies.
        shuffle_bytes = 16 * self.exchange.rank * (file.rows + file.planes * tiles.width)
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

    def null(
        self, columns: TestedColumns, file: ResidualFile, exchange: Exchange, correction: Correction
    ) -> Null:
        with shared_folder(file.path.parent, **columns._asdict()) as folder:
            work = _Shuffling(file, folder, exchange, correction, self.seed)
            is_tfce = isinstance(correction, ClusterEnhancement)
            compute = replace(
                self.compute,
                demand="clustering" if is_tfce else "float32",
                gpu_flop=2 * file.planes * file.rows * file.values * exchange.rank * self.count,
                needs_cores=is_tfce,
            )
            return Null.joined(map_tasks(work, batches(self.count, SHUFFLES_A_TASK), compute))
