"""Choosing the edges that correlate most with a target, in every training fold at once.

A training fold's sums are the whole cohort's, less those of the people who are held out. A bound
on what they can change rules out most edges before any fold is looked at.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from gpufc.backend import Array, Backend
from gpufc.errors import InputError

_ROUNDING = 1e-5  # of a float32 sum of products, as a share of its factors' norms


@dataclass(frozen=True, eq=False)
class EdgeFilters:
    """What may rule out an edge before the target is seen."""

    fd: np.ndarray | None = None  # edges that correlate with it at p < 0.05 go
    tsnr: np.ndarray | None = None  # people x regions
    min_tsnr: float = 0.0
    ends: np.ndarray | None = None  # the two regions of each edge


class _Target(NamedTuple):
    centred: Array
    shifts: Array  # the weights of the people whom each fold takes off a sum of products
    reach: float  # their largest norm, or the target's SD if that is more


class EdgeSelector:
    """`fold` has each person's; -1 is never held out, so all -1 gives one fold of everyone."""

    def __init__(self, backend: Backend, x: Array, fold: np.ndarray, filters: EdgeFilters) -> None:
        self.backend, self.x, xp = backend, x, backend.xp
        self.train = fold != np.arange(max(fold.max() + 1, 1))[:, None]  # folds x people
        self.members = [(np.flatnonzero(flags), np.flatnonzero(~flags)) for flags in self.train]
        self._one_each = np.array_equal(fold, np.arange(len(fold)))
        self._held = backend.upload(1.0 * ~self.train)
        self._sizes = backend.upload(self.train.sum(axis=1, keepdims=True).astype(np.float64))
        self._mean = x.mean(axis=0, dtype=np.float64)
        edges = x.shape[1]
        # Each edge's reciprocal norm in each fold; 0 where it is constant or filtered out.
        self._scale = xp.empty((edges, len(self.train)), np.float32)
        self._margin = xp.empty(edges)  # see `_strongest`
        regions, motion = self._regions(filters), None
        if filters.fd is not None:
            motion = self._target(fd := filters.fd - filters.fd.mean(), backend.upload(fd))
        for left in range(0, edges, step := backend.batch_values // len(x) + 1):
            span = slice(left, left + step)
            centred = x[:, span] - self._mean[span]
            scale = self._scales(centred)
            if motion:
                scale *= ~self._follows(centred, scale, motion)
            if regions is not None and filters.ends is not None:
                scale *= backend.upload(regions[:, filters.ends[:, span]].all(axis=1))
            self._scale[span] = scale.T
            squares = centred * centred
            size = xp.sqrt(squares.sum(axis=0) + len(x) * self._mean[span] ** 2)
            reach = xp.sqrt(self._left_out(squares).max(axis=0))
            self._margin[span] = reach + _ROUNDING * len(x) ** 0.5 * size
        self._most = self._scale.max(axis=1)
        self._margin *= self._most
        of_folds = backend.download((self._scale > 0).sum(axis=0))
        self.allowed = int(of_folds.min())  # in the poorest fold
        if self.allowed == 0:
            raise InputError(
                "No edge varies and passes the filters in every fold. Relax the filters."
            )

    def _left_out(self, values: Array) -> Array:
        return values if self._one_each else self._held @ values

    def _scales(self, centred: Array) -> Array:
        xp, squares = self.backend.xp, centred * centred
        total = squares.sum(axis=0)
        spread = total - self._left_out(squares) - self._left_out(centred) ** 2 / self._sizes
        return 1 / xp.sqrt(xp.where(spread > 1e-12 * total, spread, np.inf))

    def _target(self, y: np.ndarray, on_device: Array) -> _Target:
        """Both arguments have the same values, whose mean is 0."""
        held = ~self.train
        shifts = (y + (held @ y / self.train.sum(axis=1))[:, None]) * held
        held_out = shifts.diagonal()[:, None] if self._one_each else shifts
        reach = float(max(np.linalg.norm(shifts, axis=1).max(), y.std()))
        return _Target(on_device, self.backend.upload(held_out), reach)

    def _products(self, centred: Array, y: _Target) -> Array:
        """Return the size of each fold's sum of products about its own means."""
        products = y.shifts * centred if self._one_each else y.shifts @ centred
        products -= y.centred @ centred
        return self.backend.xp.abs(products, out=products)

    def _follows(self, centred: Array, scale: Array, motion: _Target) -> Array:
        df = self.train.sum(axis=1, keepdims=True) - 2
        t, r = special.stdtrit(df, 0.975), self._products(centred, motion) * scale
        return r * self._scales(motion.centred[:, None]) > self.backend.upload(
            t / np.sqrt(df + t * t)
        )

    def _regions(self, filters: EdgeFilters) -> np.ndarray | None:
        if filters.tsnr is None:
            return None
        return np.array(
            [np.median(filters.tsnr[train], axis=0) >= filters.min_tsnr for train in self.train]
        )

    def _scores(self, y: _Target, edges: Array) -> Array:
        """Return folds x edges values that order them as |r| does; 0 only for those ruled out."""
        xp = self.backend.xp
        scores = xp.empty((len(self.train), len(edges)))
        for left in range(0, len(edges), step := self.backend.batch_values // 2 // len(self.x) + 1):
            batch = edges[left : left + step]
            products = self._products(self.x.T[batch].T - self._mean[batch], y)
            products += 1e-200
            xp.multiply(
                products, xp.take(self._scale, batch, axis=0).T, out=scores[:, left : left + step]
            )
        return scores

    def select(self, targets: np.ndarray, count: int) -> Iterator[Array]:
        """Yield folds x count edges for each target, the strongest first; fewer if fewer are
        allowed. The targets share the one pass over all edges."""
        on_device = self.backend.upload(centred := targets - targets.mean(axis=1, keepdims=True))
        wholes = abs(on_device.astype(self.x.dtype) @ self.x)
        wholes *= self._most
        for y, uploaded, whole in zip(centred, on_device, wholes, strict=True):
            yield self._strongest(self._target(y, uploaded), whole, min(count, self.allowed))

    def _strongest(self, y: _Target, whole: Array, count: int) -> Array:
        """`whole` has each edge's score with nobody held out, at its largest scale of any fold."""
        xp, rest = self.backend.xp, max(len(whole) - 2 * count, 0)
        likely = xp.argpartition(whole, rest)[rest:]
        floor = xp.sort(self._scores(y, likely), axis=1)[:, -count].min()
        # By Cauchy and Schwarz, holding out a fold changes a sum of products by at most the edge's
        # reach times the target's. The margin also has the rounding, for a target whose SD is 1.
        bound = whole + self._margin * y.reach
        scores = self._scores(y, edges := xp.flatnonzero(bound >= floor))
        best = xp.argpartition(scores, len(edges) - count, axis=1)[:, -count:]
        order = xp.argsort(xp.take_along_axis(scores, best, axis=1), axis=1)[:, ::-1]
        return edges[xp.take_along_axis(best, order, axis=1)]
