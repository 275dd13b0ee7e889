"""Time delays between series, and their projections (Mitra et al. 2014; Raut et al. 2019)."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from gpufc.backend import Array, Backend, LagSearch
from gpufc.errors import Excluded, InputError
from gpufc.scan.denoising.censoring import stretches

Tiles = Callable[[], Iterator[tuple[slice, Array]]]  # of kept frames x series
_MOST_LAGS = 1000


@dataclass(frozen=True, eq=False)
class LagPlan:
    """The stretches of kept frames that are long enough, laid end to end with L zeros between."""

    search: LagSearch
    spans: tuple[tuple[slice, slice], ...]  # among the kept frames, and among the packed ones

    def pack(self, backend: Backend, kept: Array) -> Array:
        """Centre and scale kept frames x series. One that is constant or not finite becomes NaN."""
        xp = backend.xp
        n_series = kept.shape[1]
        _, last_target = self.spans[-1]
        packed = xp.zeros((last_target.stop, n_series), np.float32)
        step = backend.batch_values // len(kept) + 1
        for left in range(0, n_series, step):
            with np.errstate(all="ignore"):
                x = kept[:, left : left + step].astype(np.float64)
                x -= x[0].copy()
                x -= x.mean(axis=0)
                squares = sum((x[source] * x[source]).sum(axis=0) for source, _ in self.spans)
                x /= xp.sqrt(squares / float(self.search.pairs[0]))
            for source, target in self.spans:
                packed[target, left : left + step] = x[source]
        return packed


def check_max_lag(max_lag: float) -> None:
    if isinstance(max_lag, bool | str) or not 0 < max_lag < math.inf:
        raise InputError(f"max_lag must be a positive number of seconds, not {max_lag!r}.")


def plan_lags(keeps: Sequence[np.ndarray], tr: float, max_lag: float) -> LagPlan:
    """Plan for the kept frames of some runs; a seam between two counts as a gap."""
    check_max_lag(max_lag)
    # L, in frames. Halves round up, as in the original's MATLAB.
    max_shift = math.floor(max_lag / tr + 1.5 + 1e-9)
    if max_shift > _MOST_LAGS:
        raise InputError(
            f"max_lag is {max_shift} frames, and the limit is {_MOST_LAGS}. Give both it and the "
            "TR in seconds."
        )
    lengths = [int(stop - start) for keep in keeps for start, stop in stretches(keep)]
    spans = []
    kept = packed = 0  # the frames so far
    for length in lengths:
        if length > max_shift:
            spans.append((slice(kept, kept + length), slice(packed, packed + length)))
            packed += length + max_shift
        kept += length
    if not spans:
        raise Excluded(
            f"No stretch of kept frames is longer than {max_shift}, which a max_lag of "
            f"{max_lag:g} s needs; the longest has {max(lengths, default=0)}."
        )
    used_frames = sum(length for length in lengths if length > max_shift)
    # At a lag of k, each stretch has k pairs fewer than it has frames.
    pairs = used_frames - len(spans) * np.arange(max_shift + 1.0)
    return LagPlan(LagSearch(pairs, tr, max_lag), tuple(spans))


def projections(backend: Backend, plan: LagPlan, n: int, x: Tiles, y: Tiles | None) -> Array:
    """Return the plain and the weighted mean delay of n series behind those of y, or each other."""
    sums = backend.xp.zeros((4, n))
    for rows, tile in x():
        tile = plan.pack(backend, tile)
        if y is None:
            sums[:, rows] += backend.lag_sums(tile, None, plan.search)[0]
        for columns, other in (y or x)():
            if y is None and columns.start == rows.start:
                break
            of_x, of_y = backend.lag_sums(tile, plan.pack(backend, other), plan.search)
            sums[:, rows] += of_x
            if y is None:
                sums[:, columns] += of_y
    delays, weights = sums[::2], sums[1::2]  # in each, a plain row and a weighted one
    return (delays / backend.xp.where(weights > 0, weights, np.nan)).astype(np.float32)


def whole(x: Array) -> Tiles:
    """Return an array as a single tile."""
    return lambda: iter([(slice(0, x.shape[1]), x)])
