"""One pass over a scan's values, which reduces them to means and holds those that are needed."""

from collections.abc import Hashable, Iterator, Mapping
from contextlib import nullcontext
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from gpufc.backend import get_backend
from gpufc.engine.resources import TaskResources
from gpufc.errors import InputError
from gpufc.io.images.inflating import release_buffers
from gpufc.io.opened_scan import Scan
from gpufc.io.opening import open_run
from gpufc.io.runs import Run
from gpufc.scan.data.reduction import Reducer, over_columns
from gpufc.scan.data.voxels import Voxels
from gpufc.scan.measures import snapshot
from gpufc.store.scans import open_stored
from gpufc.store.scratch import FrameAllocator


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
    allocate: FrameAllocator,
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
        read = _read(scan, weights, columns, resources, allocate)
    if columns is not None:  # the methods that follow need the room
        release_buffers()
    return read


def _read(
    scan: Scan,
    weights: Mapping[Hashable, csr_array],
    columns: np.ndarray | None,
    resources: TaskResources,
    allocate: FrameAllocator,
) -> ReadScan:
    elements, host = masked_elements(scan), get_backend("cpu", resources.threads)
    shape = scan.frames, len(elements)
    weights = {name: over_columns(matrix, elements) for name, matrix in weights.items()}
    reducer, voxels = Reducer(host, shape, weights), None
    slices = snapshot.MeanSlices(snapshot.slice_voxels(scan.geometry, scan.mask), elements)
    if columns is None:
        _reduce(scan, reducer, slices)
    else:
        frames = allocate(scan.frames, len(columns))
        for block in _as_float32(scan, scan.read(elements)):
            frames.append(block if len(columns) == len(elements) else block.take(columns, axis=1))
            slices.add(block)
            reducer.add_frames(block)
        run = resources.backend, scan.geometry, scan.anatomy, elements[columns]
        voxels = Voxels(*run, frames, allocate, resources.tile_bytes, scan.mask)
    # Another pass makes the means right for any frames, and is cheap unless it inflates again.
    if not scan.inflate and len(doubtful := reducer.worth_setting_aside()):
        _reduce(scan, reducer := Reducer(host, shape, weights, set_aside=doubtful))
    return ReadScan(reducer, slices.image(), voxels)


def _reduce(scan: Scan, reducer: Reducer, slices: snapshot.MeanSlices | None = None) -> None:
    if scan.read_series:
        for block in _as_float32(scan, scan.read_series(masked_elements(scan))):
            reducer.add_series(block)
        return
    for block in _as_float32(scan, scan.read(masked_elements(scan))):
        if slices:
            slices.add(block)
        reducer.add_frames(block)


def _as_float32(scan: Scan, blocks: Iterator[np.ndarray]) -> Iterator[np.ndarray]:
    if scan.dtype == np.float32 and (scan.slope, scan.intercept) == (1, 0):
        yield from blocks
        return
    from gpufc.backend.reducing import rescale

    buffer: np.ndarray = np.empty((0, 0), np.float32)
    for block in blocks:
        if len(block) > len(buffer):
            buffer = np.empty(block.shape, np.float32)
        rescale(block, float(scan.slope), float(scan.intercept), buffer[: len(block)])
        yield buffer[: len(block)]
