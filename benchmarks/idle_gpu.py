"""Running a job on the real CuPy while the simulated GPU does nothing, to time the host alone.

A job decides by what it downloads, such as which voxels are usable, and an idle GPU gives no true
values. So the CPU first does the job in the GPU's batches, and its answers are then played back.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from copy import copy
from types import SimpleNamespace
from typing import Any
from unittest.mock import patch

import numpy as np

from gpufc.backend import Backend, get_backend
from gpufc.backend.cpu import CpuBackend
from gpufc.backend.cuda.device import CudaBackend
from tests import driver


class _Recorder(CpuBackend):
    name = "cuda"

    def __init__(self, gpu: Backend, answers: list[np.ndarray]) -> None:
        super().__init__()
        self._gpu, self._answers = gpu, answers
        self.xp = SimpleNamespace(**vars(np) | {"flatnonzero": self._flatnonzero})

    def shared(self, tasks: int, processes: int = 1) -> "_Recorder":
        part = copy(self)
        part._gpu = self._gpu.shared(tasks, processes)
        part.batch_values, part.tile_bytes = part._gpu.batch_values, part._gpu.tile_bytes
        return part

    def free_bytes(self) -> int:
        return self._gpu.free_bytes()

    def download(self, x: np.ndarray) -> np.ndarray:
        self._answers.append(x.copy())
        return x

    def _flatnonzero(self, x: np.ndarray) -> np.ndarray:
        """The length of its result comes from the device too."""
        return self.download(np.flatnonzero(x))


def record(work: Callable[[], object]) -> list[np.ndarray]:
    """Do work that asks for "cuda" on the CPU, and return all that it downloads."""
    answers: list[np.ndarray] = []
    recorder = _Recorder(get_backend("cuda"), answers)

    def chosen(device: str, threads: int | None = None) -> Backend:
        return recorder if device == "cuda" else get_backend(device, threads)

    with patch("gpufc.engine.compute.resources.get_backend", chosen):
        work()
    return answers


@contextmanager
def playing_back(answers: list[np.ndarray]) -> Iterator[None]:
    cupy, remaining = get_backend("cuda").xp, iter(answers)
    flatnonzero = cupy.flatnonzero

    def played_download(_: CudaBackend, x: Any) -> np.ndarray:
        x.get()
        answer = next(remaining)
        assert answer.shape == x.shape, "the job has taken another path than it did on the CPU"
        return answer.copy()

    def played_flatnonzero(x: Any) -> Any:
        flatnonzero(x)
        return cupy.empty(len(next(remaining)), np.int64)

    with (
        patch.object(CudaBackend, "download", played_download),
        patch.object(cupy, "flatnonzero", played_flatnonzero),
        driver.idle(),
    ):
        yield
    assert next(remaining, None) is None, "the job has ended sooner than it did on the CPU"
