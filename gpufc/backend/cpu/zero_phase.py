"""Filtering a float64 panel in place, forward and backward."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from gpufc.backend.cpu.jit import ordered_kernel
from gpufc.backend.cpu.panels import LANES, add_product, product
from gpufc.backend.cpu.vectors import load, store
from gpufc.backend.interface import ZeroPhase

_FRAMES = 64  # go through every section while they are in the first cache
# `_band_pass` multiplies rounding by the inverse of a section's denominator at 0 or at Nyquist.
_LEAST_DENOMINATOR = 1e-6


class PanelFilter(NamedTuple):
    """A `ZeroPhase`, and what its passes need."""

    sections: np.ndarray
    head: np.ndarray
    carry: np.ndarray
    tail: np.ndarray
    to_v: np.ndarray  # from its states z to those of `_band_pass`; empty if that is not used
    to_z: np.ndarray
    gain: float  # that the passes leave out


@lru_cache(64)
def prepare_filter(zero_phase: ZeroPhase) -> PanelFilter:
    """Choose `_band_pass` if every section has b = (g, 0, -g), and no pole is nearly 1 or -1.

    With G the product of the gains up to a section, its z is -G [[a1, 1 + a2], [1 + a2, a1]] v.
    """
    sections, head = zero_phase.sections, zero_phase.head
    carry, tail = zero_phase.carry, zero_phase.tail
    b0, b1, b2, _, a1, a2 = sections.T
    fits = (b1 == 0) & (b2 == -b0) & (1 + a2 - np.abs(a1) > _LEAST_DENOMINATOR)
    if not (len(sections) and fits.all()):
        return PanelFilter(sections, head, carry, tail, np.empty((0, 0)), np.empty((0, 0)), 1.0)
    gains = np.cumprod(b0)
    to_z = np.kron(np.diag(-gains * a1), np.eye(2))
    to_z += np.kron(np.diag(-gains * (1 + a2)), np.eye(2)[::-1])
    gain = float(gains[-1])  # the backward pass meets series that lack it once already
    return PanelFilter(
        sections, head, carry / gain, tail / gain, np.linalg.inv(to_z), to_z, gain**2
    )


@ordered_kernel
def filter_panel(w: np.ndarray, zero_phase: PanelFilter) -> None:
    sections, head, carry, tail, to_v, to_z, _ = zero_phase
    z, backward = product(head, w[: head.shape[1]]), product(tail, w[-tail.shape[1] :])
    for step in (1, -1):
        if len(to_v):  # folding these two into `carry` would square the rounding's gain
            v = product(to_v, z)
            _band_pass(w, sections, v, step)
            z = product(to_z, v)
        else:
            _any_pass(w, sections, z, step)
        if step > 0:
            add_product(backward, carry, z)
            z = backward


@ordered_kernel
def _any_pass(w: np.ndarray, sections: np.ndarray, z: np.ndarray, step: int) -> None:
    """The transposed direct form II, with time going by `step`."""
    for done in range(0, len(w), _FRAMES):
        for s in range(len(sections)):
            b0, b1, b2 = sections[s, 0], sections[s, 1], sections[s, 2]
            a1, a2 = sections[s, 4], sections[s, 5]
            z0, z1 = load(z, 2 * s, 0, LANES), load(z, 2 * s + 1, 0, LANES)
            t = done if step > 0 else len(w) - 1 - done
            for _ in range(min(_FRAMES, len(w) - done)):
                x = load(w, t, 0, LANES)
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
            v1, v2 = load(v, 2 * s, 0, LANES), load(v, 2 * s + 1, 0, LANES)
            t = done if step > 0 else len(w) - 1 - done
            for _ in range(min(_FRAMES, len(w) - done)):
                v0 = load(w, t, 0, LANES) - a2 * v2 - a1 * v1
                store(w, t, 0, v0 - v2)
                v1, v2 = v0, v1
                t += step
            store(v, 2 * s, 0, v1)
            store(v, 2 * s + 1, 0, v2)
