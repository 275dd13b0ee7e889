"""Kernels that reduce a scan on the host while it is read.

Each passes once over a block that is still in the cache. A value that is not finite is counted and,
if `zero_missing`, replaced by 0, so that it spoils no sum.
"""

import numpy as np

from gpufc.backend.cpu.jit import kernel

_STRIP = 2048  # voxels whose state stays in the first-level cache while the frames pass


@kernel
def rescale(stored: np.ndarray, slope: float, intercept: float, out: np.ndarray) -> None:
    for t in range(len(stored)):
        source, target = stored[t], out[t]
        for j in range(len(source)):
            target[j] = np.float64(source[j]) * slope + intercept


@kernel
def _zero_missing(values: np.ndarray, missing: np.ndarray) -> None:
    for j in range(len(values)):
        if not abs(values[j]) < np.inf:
            values[j] = 0
            missing[j] += 1


@kernel
def _total(values: np.ndarray) -> float:
    total = 0.0
    for j in range(len(values)):
        total += values[j]
    return total


@kernel
def track_frames(
    block: np.ndarray,
    is_first: bool,
    zero_missing: bool,
    last: np.ndarray,
    changes: np.ndarray,
    missing: np.ndarray,
    totals: np.ndarray,
) -> None:
    """Follow each voxel through float32 frames x voxels.

    Its `last` value and its counts of `changes` and `missing` values go on from the block before.
    Each row of `totals` gains a frame's sum, and the sum of its squared changes.
    """
    for start in range(0, block.shape[1], _STRIP):
        strip = slice(start, start + _STRIP)
        before, count = last[strip], changes[strip]
        for t in range(len(block)):
            frame = block[t, strip]
            total = _total(frame)
            if zero_missing and not abs(total) < np.inf:
                _zero_missing(frame, missing[strip])
                total = _total(frame)
            if is_first and t == 0:
                before[:] = frame
            squares = np.float32(0)
            for j in range(len(frame)):
                step = frame[j] - before[j]
                squares += step * step
                count[j] += np.int32(step != 0)
                before[j] = frame[j]
            totals[t, 0] += total
            totals[t, 1] += squares


@kernel
def add_series(
    block: np.ndarray,
    zero_missing: bool,
    starts: np.ndarray,
    rows: np.ndarray,
    weights: np.ndarray,
    last: np.ndarray,
    changes: np.ndarray,
    missing: np.ndarray,
    sums: np.ndarray,
    totals: np.ndarray,
) -> None:
    """Do as `track_frames` for float32 voxels x frames, and add each series to its parcels' sums.

    Voxel v has the `rows` and `weights` from starts[v] to starts[v + 1]. `sums` is rows x frames,
    and `totals` 2 x frames.
    """
    frames = block.shape[1]
    together, squares = np.zeros(frames), np.zeros(frames - 1, np.float32)
    for v in range(len(block)):
        series = block[v]
        if zero_missing:
            flawed = np.int32(0)
            for t in range(frames):
                flawed += np.int32(not abs(series[t]) < np.float32(np.inf))
            if flawed:
                missing[v] = flawed
                for t in range(frames):
                    series[t] = series[t] if abs(series[t]) < np.inf else 0
        earlier, later, count = series[:-1], series[1:], np.int32(0)
        together[0] += series[0]
        after = together[1:]
        for t in range(frames - 1):
            step = later[t] - earlier[t]
            squares[t] += step * step
            count += np.int32(step != 0)
            after[t] += later[t]
        changes[v], last[v] = count, series[frames - 1]
        # Neighbours mostly lie in the same parcels, and are added to them together.
        first, stop = starts[v], starts[v + 1]
        alike = v + 1 < len(block) and starts[v + 2] - stop == stop - first
        for k in range(first, stop if alike else first):
            other = k + stop - first
            alike = alike and rows[k] == rows[other] and weights[k] == weights[other]
        if alike:
            continue
        for k in range(first, stop):
            target, weight = sums[rows[k]], weights[k]
            for t in range(frames):
                target[t] += weight * together[t]
        total = totals[0]
        for t in range(frames):
            total[t] += together[t]
            together[t] = 0
    total = totals[1, 1:]
    for t in range(frames - 1):
        total[t] += squares[t]
