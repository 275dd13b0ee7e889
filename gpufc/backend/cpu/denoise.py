"""The whole of a `Denoiser`, fused: a tile of series is read once, and cleaned in cache.

A tile is wide, so that memory is read in runs. It is held as panels of a few series each, which are
narrow, so that one stays in the core's own cache through every step. A panel's row is one vector.
"""

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from gpufc.backend.cpu.jit import inlined, ordered_kernel
from gpufc.backend.cpu.threads import spread
from gpufc.backend.cpu.vectors import as_float64, line_length, load, prefetch, store, zeros_like
from gpufc.backend.interface import Denoiser, ZeroPhase

_LANES = 16
_TILE = 8 * _LANES
_FRAMES = 64  # go through every section while they are in the first cache
_TERMS = 128  # of a product are summed apart, which rounds less than one long sum
# `_band_pass` multiplies rounding by the inverse of a section's denominator at 0 or at Nyquist.
_LEAST_DENOMINATOR = 1e-6
_PAGE = 1024  # float32 values
_AHEAD = 12  # rows; a tile's lie too far apart for the processor to foresee them
_unsigned: Any = np.uintp  # spares an index the test for being negative


class _Filter(NamedTuple):
    """A `ZeroPhase`, and what its passes need."""

    sections: np.ndarray
    head: np.ndarray
    carry: np.ndarray
    tail: np.ndarray
    to_v: np.ndarray  # from its states z to those of `_band_pass`; empty if that is not used
    to_z: np.ndarray
    gain: float  # that the passes leave out


def denoise(x: np.ndarray, denoiser: Denoiser, threads: int) -> np.ndarray:
    out = np.empty((len(denoiser.kept), x.shape[1]), np.float32)
    # Filtered series have lost their mean and drift, so float32 products keep their digits.
    # The tile is of this type too, and must hold x.
    after = denoiser.after_basis.astype(x.dtype if len(denoiser.filter.sections) else np.float64)
    fill = denoiser.fill
    design = (
        (denoiser.rows, denoiser.kept, denoiser.gaps),
        (fill.indptr.astype(np.int64), fill.indices.astype(np.int64), fill.data),
        (denoiser.before_basis, np.negative(denoiser.before_dual.T, order="C")),
        _prepared(denoiser.filter),
        (after, np.negative(after.T, order="C")),
    )
    # A tile spans every page of the result, so the threads would all wait for the same new pages.
    spread(lambda start, stop: out.ravel()[start:stop:_PAGE].fill(0), out.size, 2**23, threads)
    spread(lambda *span: _denoise(x, out, *span, *design), x.shape[1], 16 * _TILE, threads)
    return out


@lru_cache(64)
def _prepared(zero_phase: ZeroPhase) -> _Filter:
    """Choose `_band_pass` if every section has b = (g, 0, -g), and no pole is nearly 1 or -1.

    With G the product of the gains up to a section, its z is -G [[a1, 1 + a2], [1 + a2, a1]] v.
    """
    sections, head = zero_phase.sections, zero_phase.head
    carry, tail = zero_phase.carry, zero_phase.tail
    b0, b1, b2, _, a1, a2 = sections.T
    fits = (b1 == 0) & (b2 == -b0) & (1 + a2 - np.abs(a1) > _LEAST_DENOMINATOR)
    if not (len(sections) and fits.all()):
        return _Filter(sections, head, carry, tail, np.empty((0, 0)), np.empty((0, 0)), 1.0)
    gains = np.cumprod(b0)
    to_z = np.kron(np.diag(-gains * a1), np.eye(2))
    to_z += np.kron(np.diag(-gains * (1 + a2)), np.eye(2)[::-1])
    gain = float(gains[-1])  # the backward pass meets series that lack it once already
    return _Filter(sections, head, carry / gain, tail / gain, np.linalg.inv(to_z), to_z, gain**2)


@ordered_kernel
def _denoise(
    x: np.ndarray,
    out: np.ndarray,
    start: int,
    stop: int,
    frames: tuple[np.ndarray, np.ndarray, np.ndarray],
    fill: tuple[np.ndarray, np.ndarray, np.ndarray],
    before: tuple[np.ndarray, np.ndarray],
    zero_phase: _Filter,
    after: tuple[np.ndarray, np.ndarray],
) -> None:
    rows, kept, gaps = frames
    w = np.empty((len(kept) + len(gaps), _LANES))
    # With a spare row each, the panels' rows do not compete for the same places in the cache.
    pitch = len(kept) + 1
    tile = np.zeros((_TILE // _LANES * pitch, _LANES), after[0].dtype)
    for left in range(start, stop, _TILE):
        right = min(left + _TILE, stop)
        _read(x, rows, left, right, tile, pitch)
        for panel in range((right - left + _LANES - 1) // _LANES):
            y = tile[panel * pitch : panel * pitch + len(kept)]
            _fill(w, y, kept, gaps, fill)
            _remove_fit(w, *before)
            if len(zero_phase.sections):
                _filter(w, zero_phase)
            for k in range(len(kept)):
                store(y, k, 0, zero_phase.gain * load(w, kept[k], 0, _LANES))
            _remove_fit(y, *after)
        _write(out, left, right, tile, pitch)


@ordered_kernel
def _read(
    x: np.ndarray, rows: np.ndarray, left: int, right: int, tile: np.ndarray, pitch: int
) -> None:
    whole, rest = divmod(right - left, _LANES)
    for k in range(len(rows)):
        row = rows[k]
        for panel in range(whole):
            prefetch(x, row + _AHEAD, left + (panel + 1) * _LANES - 1)
            store(tile, panel * pitch + k, 0, load(x, row, left + panel * _LANES, _LANES))
        for j in range(rest):
            tile[whole * pitch + k, j] = x[row, right - rest + j]


@ordered_kernel
def _write(out: np.ndarray, left: int, right: int, tile: np.ndarray, pitch: int) -> None:
    whole, rest = divmod(right - left, _LANES)
    for k in range(len(out)):
        for panel in range(whole):
            prefetch(out, k + _AHEAD, left + (panel + 1) * _LANES - 1)
            store(out, k, left + panel * _LANES, load(tile, panel * pitch + k, 0, _LANES))
        for j in range(rest):
            out[k, right - rest + j] = tile[whole * pitch + k, j]


@ordered_kernel
def _fill(
    w: np.ndarray, y: np.ndarray, kept: np.ndarray, gaps: np.ndarray, fill: tuple[np.ndarray, ...]
) -> None:
    """Spread the kept frames y over w, less the first of them, and fill the gaps."""
    starts, columns, weights = fill
    origin = as_float64(load(y, 0, 0, _LANES))
    for k in range(len(kept)):
        store(w, kept[k], 0, as_float64(load(y, k, 0, _LANES)) - origin)
    for g in range(len(gaps)):
        total = zeros_like(origin)
        for k in range(starts[g], starts[g + 1]):
            total = total + weights[k] * load(w, kept[columns[k]], 0, _LANES)
        store(w, gaps[g], 0, total)


@ordered_kernel
def _remove_fit(w: np.ndarray, basis: np.ndarray, negative_dual: np.ndarray) -> None:
    if len(negative_dual):
        _add_product(w, basis, _product(negative_dual, w))


@ordered_kernel
def _add_product(c: np.ndarray, a: np.ndarray, b: np.ndarray) -> None:
    """c += a @ b, for panels b and c. BLAS would spend as long on packing a as on the product."""
    n, whole = line_length(c), len(c) - len(c) % 6
    for first in range(0, len(b), _TERMS):
        terms = range(_unsigned(first), _unsigned(min(first + _TERMS, len(b))))
        for i in range(0, whole, 6):  # twelve sums fill the registers of AVX2
            for j in range(0, _LANES, n):
                c0 = c1 = c2 = c3 = c4 = c5 = zeros_like(load(c, i, j, n))
                for k in terms:
                    line = load(b, k, j, n)
                    c0 = c0 + a[_unsigned(i), k] * line
                    c1 = c1 + a[_unsigned(i + 1), k] * line
                    c2 = c2 + a[_unsigned(i + 2), k] * line
                    c3 = c3 + a[_unsigned(i + 3), k] * line
                    c4 = c4 + a[_unsigned(i + 4), k] * line
                    c5 = c5 + a[_unsigned(i + 5), k] * line
                store(c, i, j, load(c, i, j, n) + c0)
                store(c, i + 1, j, load(c, i + 1, j, n) + c1)
                store(c, i + 2, j, load(c, i + 2, j, n) + c2)
                store(c, i + 3, j, load(c, i + 3, j, n) + c3)
                store(c, i + 4, j, load(c, i + 4, j, n) + c4)
                store(c, i + 5, j, load(c, i + 5, j, n) + c5)
        for i in range(whole, len(c), 2):
            other = min(i + 1, len(c) - 1)
            own_sum = other_sum = zeros_like(load(c, i, 0, _LANES))
            for k in terms:
                row = load(b, k, 0, _LANES)
                own_sum = own_sum + a[_unsigned(i), k] * row
                other_sum = other_sum + a[_unsigned(other), k] * row
            store(c, i, 0, load(c, i, 0, _LANES) + own_sum)
            if other > i:
                store(c, other, 0, load(c, other, 0, _LANES) + other_sum)


@inlined
def _product(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    c = np.zeros((len(a), _LANES), b.dtype)
    _add_product(c, a, b)
    return c


@ordered_kernel
def _filter(w: np.ndarray, zero_phase: _Filter) -> None:
    sections, head, carry, tail, to_v, to_z, _ = zero_phase
    z, backward = _product(head, w[: head.shape[1]]), _product(tail, w[-tail.shape[1] :])
    for step in (1, -1):
        if len(to_v):  # folding these two into `carry` would square the rounding's gain
            v = _product(to_v, z)
            _band_pass(w, sections, v, step)
            z = _product(to_z, v)
        else:
            _any_pass(w, sections, z, step)
        if step > 0:
            _add_product(backward, carry, z)
            z = backward


@ordered_kernel
def _any_pass(w: np.ndarray, sections: np.ndarray, z: np.ndarray, step: int) -> None:
    """The transposed direct form II, with time going by `step`."""
    for done in range(0, len(w), _FRAMES):
        for s in range(len(sections)):
            b0, b1, b2 = sections[s, 0], sections[s, 1], sections[s, 2]
            a1, a2 = sections[s, 4], sections[s, 5]
            z0, z1 = load(z, 2 * s, 0, _LANES), load(z, 2 * s + 1, 0, _LANES)
            t = done if step > 0 else len(w) - 1 - done
            for _ in range(min(_FRAMES, len(w) - done)):
                x = load(w, t, 0, _LANES)
                y = b0 * x + z0
                z0, z1 = b1 * x + z1 - a1 * y, b2 * x - a2 * y
                store(w, t, 0, y)
                t += step
            store(z, 2 * s, 0, z0)
            store(z, 2 * s + 1, 0, z1)


@ordered_kernel
def _band_pass(w: np.ndarray, sections: np.ndarray, v: np.ndarray, step: int) -> None:
    """The direct form II of b = (1, 0, -1): a frame takes two products, and waits for one."""
    for done in range(0, len(w), _FRAMES):
        for s in range(len(sections)):
            a1, a2 = sections[s, 4], sections[s, 5]
            v1, v2 = load(v, 2 * s, 0, _LANES), load(v, 2 * s + 1, 0, _LANES)
            t = done if step > 0 else len(w) - 1 - done
            for _ in range(min(_FRAMES, len(w) - done)):
                v0 = load(w, t, 0, _LANES) - a2 * v2 - a1 * v1
                store(w, t, 0, v0 - v2)
                v1, v2 = v0, v1
                t += step
            store(v, 2 * s, 0, v1)
            store(v, 2 * s + 1, 0, v2)
