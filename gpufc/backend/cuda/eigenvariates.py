"""Eigenvariates: one launch for as many parcels as there is memory for."""

import numpy as np

from gpufc.backend import interface
from gpufc.backend.cuda.launcher import Launcher, threads_for
from gpufc.backend.cuda.memory import in_tiles
from gpufc.backend.cuda.transfer import upload
from gpufc.backend.interface import LANCZOS_STEPS, Array

_MOST_THREADS = 512  # as in eigenvariates.cu
_VALUES_PER_THREAD = 256  # with fewer, a product is shorter than the barriers around it


def eigenvariates(
    gpu: Launcher, x: Array, starts: np.ndarray, tile_bytes: int
) -> tuple[Array, Array]:
    cupy = gpu.cupy
    frames = len(x)
    sizes = np.diff(starts).astype(np.int64)
    largest = int(sizes.max(initial=0))
    steps = min(interface.LANCZOS_STEPS, largest)
    # Chosen for the whole call, so that the order of each sum does not depend on the tiles.
    threads = threads_for(largest * frames // _VALUES_PER_THREAD, _MOST_THREADS)
    offsets = upload(cupy, starts.astype(np.int64))
    start_vector = upload(cupy, interface.lanczos_start(largest))
    out = cupy.empty((len(sizes), frames), np.float64)
    explained = cupy.empty(len(sizes), np.float64)

    def work(first: int, stop: int) -> None:
        left, right = int(starts[first]), int(starts[stop])
        gpu.launch(
            "eigenvariates",
            grid=stop - first,
            block=threads,
            MOST_STEPS=LANCZOS_STEPS,
            x=x,
            transposed=cupy.ascontiguousarray(x[:, left:right].T),
            frames=frames,
            series=x.shape[1],
            starts=offsets[first : stop + 1],
            start_vector=start_vector,
            tolerance=interface.LANCZOS_TOLERANCE,
            steps=steps,
            restarts=interface.LANCZOS_RESTARTS,
            bases=cupy.empty((right - left) * (steps + 1), np.float64),
            out=out[first:stop],
            explained=explained[first:stop],
        )

    in_tiles(sizes * (4 * frames + 8 * (steps + 1)), tile_bytes, work)
    return cupy.ascontiguousarray(out.T), explained
