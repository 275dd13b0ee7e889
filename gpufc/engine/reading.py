"""One pass over a scan's values, which reduces them to means and holds those that are needed."""

from collections.abc import Hashable, Iterator, Mapping
from contextlib import nullcontext
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from gpufc.backend import Array, Backend, get_backend
from gpufc.backend.checksums import Checksum
from gpufc.backend.interface import Staging
from gpufc.engine.compute.resources import TaskResources
from gpufc.errors import DeviceError, InputError
from gpufc.io.images.inflating import release_buffers
from gpufc.io.opened_scan import Scan
from gpufc.io.opening import open_run
from gpufc.io.runs import Run
from gpufc.scan.data.reduction import Reducer, over_columns
from gpufc.scan.data.voxels import Voxels
from gpufc.scan.data.workspace import Workspace
from gpufc.scan.measures import snapshot
from gpufc.store.scans import open_stored


class ReadScan(NamedTuple):
    reducer: Reducer
    mean_slices: np.ndarray
    voxels: Voxels | None


def open_scan(run: Run) -> Scan:
    """Read and check all of a run but its values, from its files or from a scan store."""
    return open_run(run, open_stored if run.stored else None)


def masked_elements(scan: Scan) -> np.ndarray:
    return np.arange(scan.geometry.size) if scan.mask is None else scan.mask


def read_scan(
    scan: Scan,
    weights: Mapping[Hashable, csr_array],
    needed: np.ndarray | None,
    resources: TaskResources,
    workspace: Workspace,
) -> ReadScan:
    """Sum a scan by some weights of its elements, and hold the elements that `needed` flags."""
    columns = None if needed is None else np.flatnonzero(needed[masked_elements(scan)])
    spare_bytes = resources.reading_bytes
    if columns is not None:
        if len(columns) == 0:
            raise InputError("None of the wanted voxels is in the mask. Check the registration.")
        spare_bytes -= min(4 * scan.frames * len(columns), resources.buffer_bytes)
    with scan.inflate(spare_bytes) if scan.inflate else nullcontext() as inflated:
        if inflated:
            scan = replace(scan, read=inflated, inflate=None)
        elif columns is not None:
            release_buffers()
        # A means-only read of a file gains nothing from a GPU: its blocks are already in the cache.
        on_device = scan.read_into or columns is not None
        backend = workspace.backend if on_device else get_backend("cpu", resources.threads)
        read = _read(scan, weights, columns, backend, workspace)
    if columns is not None:  # the methods that follow need the room
        release_buffers()
    return read


def _read(
    scan: Scan,
    weights: Mapping[Hashable, csr_array],
    columns: np.ndarray | None,
    backend: Backend,
    workspace: Workspace,
) -> ReadScan:
    elements = masked_elements(scan)
    shape = scan.frames, len(elements)
    weights = {name: over_columns(matrix, elements) for name, matrix in weights.items()}
    reducer, voxels = Reducer(backend, shape, weights), None
    slices = snapshot.MeanSlices(snapshot.slice_voxels(scan.geometry, scan.mask), elements)
    if columns is None:
        _reduce(scan, reducer, workspace, slices)
    else:
        held = workspace.hold(scan.frames, len(columns))
        index = None if len(columns) == len(elements) else backend.upload(columns)
        for block in _frames(scan, backend, slices, workspace.block_bytes):
            held.append(block if index is None else backend.xp.take(block, index, axis=1))
            reducer.add_frames(block)
        voxels = Voxels(workspace, scan.geometry, scan.anatomy, elements[columns], held, scan.mask)
    # Another pass makes the means right for any frames, and is cheap unless it inflates again.
    if not scan.inflate and len(doubtful := reducer.worth_setting_aside()):
        reducer = Reducer(get_backend("cpu", 1), shape, weights, set_aside=doubtful)
        _reduce(scan, reducer, workspace)
    return ReadScan(reducer, slices.image() * scan.slope + scan.intercept, voxels)


def _reduce(
    scan: Scan, reducer: Reducer, workspace: Workspace, slices: snapshot.MeanSlices | None = None
) -> None:
    if scan.read_series:
        for block in _as_float32(scan, reducer.backend, scan.read_series(masked_elements(scan))):
            reducer.add_series(block)
    else:
        for block in _frames(scan, reducer.backend, slices, workspace.block_bytes):
            reducer.add_frames(block)


def _frames(
    scan: Scan, backend: Backend, slices: snapshot.MeanSlices | None, most_bytes: int
) -> Iterator[Array]:
    """Yield the scan's blocks on a device. A store's go straight into its staging buffers."""
    stated = Checksum() if scan.is_raw and backend.name != "cpu" else None

    def read(staging: Staging) -> Iterator[np.ndarray]:
        for block in (
            scan.read_into(staging, stated) if scan.read_into else scan.read(masked_elements(scan))
        ):
            if slices:
                slices.add(block)
            step = max(most_bytes // (4 * block.shape[1]), 1)
            yield from (block[top : top + step] for top in range(0, len(block), step))

    blocks = backend.stream_into(read)
    return _as_float32(scan, backend, _checked(scan, backend, blocks, stated) if stated else blocks)


def _checked(
    scan: Scan, backend: Backend, blocks: Iterator[Array], stated: Checksum
) -> Iterator[Array]:
    """Check a store's values where they arrive, which covers the copy to the device too."""
    crc = backend.xp.zeros(1, np.int32)
    for block in blocks:
        crc = backend.extend_checksum(crc, block)
        yield block
    if not stated.matches(backend.download(crc)):
        for _ in scan.read(masked_elements(scan)):  # raises, and names the chunk, if it is damaged
            pass
        raise DeviceError(
            f"The values of {scan.sources[0]} are whole in the store, and changed on their way to "
            "the GPU. Check the node with `gpufc doctor`, or pass --device cpu."
        )


def _as_float32(scan: Scan, backend: Backend, blocks: Iterator[Array]) -> Iterator[Array]:
    if scan.dtype == np.float32 and (scan.slope, scan.intercept) == (1, 0):
        yield from blocks
        return
    buffer = None
    for block in blocks:
        if buffer is None or len(block) > len(buffer):
            buffer = backend.xp.empty(block.shape, np.float32)
        backend.rescale(block, scan.slope, scan.intercept, buffer[: len(block)])
        yield buffer[: len(block)]
