"""Temporal filters: Butterworth sections, and the Fourier terms outside a band.

Importing scipy.signal takes as long as four runs from a store do, so it is not used here. The
tests hold every filter against it.
"""

import re
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from gpufc.backend import ZeroPhase
from gpufc.errors import Excluded

NO_FILTER = ZeroPhase(np.empty((0, 6)), np.empty((0, 1)), np.empty((0, 0)), np.empty((0, 1)))


@dataclass(frozen=True)
class Band:
    """The frequencies to keep, in cycles a frame; a side that is None is open."""

    low: float | None
    high: float | None

    def __bool__(self) -> bool:
        return self.low is not None or self.high is not None


def usable_band(
    high_pass: float | None, low_pass: float | None, tr: float
) -> tuple[Band, list[str]]:
    """Return the band without any cutoff that this TR cannot carry, and a note on each such."""
    sides = []
    notes = []
    for name, cutoff in (("high_pass", high_pass), ("low_pass", low_pass)):
        if cutoff and cutoff * tr >= 0.5:
            notes.append(
                f"{name} = {cutoff:g} Hz is at or above the Nyquist frequency of a {tr:g} s TR "
                f"({0.5 / tr:.4g} Hz), so that side of the filter is dropped."
            )
        sides.append(cutoff * tr if cutoff and cutoff * tr < 0.5 else None)
    return Band(*sides), notes


def dropped_side(note: str) -> tuple[str, str] | None:
    """Return the cutoff's name and the TR in a note of `usable_band`; None for another note."""
    match = re.match(r"(high_pass|low_pass) = .* Nyquist frequency of a (\S+) s TR", note)
    return (match[1], match[2]) if match else None


def outside_band(band: Band, frames: int) -> tuple[np.ndarray, np.ndarray]:
    """Return each k for which k / frames is outside the band: for cosines, and for sines."""
    k = np.arange(1, frames // 2 + 1)
    slack = 1e-9  # a frequency on a cutoff is inside, however the product rounds
    k = k[(k < (band.low or 0) * frames - slack) | (k > (band.high or 1) * frames + slack)]
    return k, k[2 * k < frames]  # the sine at Nyquist is all zero


def fourier_terms(band: Band, frames: int) -> np.ndarray:
    """Return a column for each cosine and sine outside the band."""
    cosines, sines = outside_band(band, frames)
    angle = 2 * np.pi * np.arange(frames)[:, None] / frames
    return np.hstack([np.cos(angle * cosines), np.sin(angle * sines)])


@lru_cache(maxsize=64)
def butterworth(band: Band, order: int, padding: str, frames: int) -> ZeroPhase:
    """Return SciPy's ``sosfiltfilt`` for this many frames, with its padding folded into states."""
    from gpufc.backend.recursion import run_sections

    sections = _sections(band, order)
    left = _left_padding(sections, padding, frames)
    n_states = 2 * len(sections)
    steady = _steady_state(sections)[:, None]

    def state_after(x: np.ndarray) -> np.ndarray:
        return run_sections(sections, x, steady * x[0])[1]

    # One column for each element of the forward state, then one for each of the last frames.
    inputs = np.hstack([np.zeros((len(left), n_states)), left[::-1, ::-1]])
    filtered_padding, _ = run_sections(sections, inputs, np.eye(n_states, inputs.shape[1]))
    backward_state = state_after(filtered_padding[::-1])
    return ZeroPhase(
        sections=np.ascontiguousarray(sections),
        head=np.ascontiguousarray(state_after(left)),
        carry=np.ascontiguousarray(backward_state[:, :n_states]),
        tail=np.ascontiguousarray(backward_state[:, n_states:]),
    )


def _sections(band: Band, order: int) -> np.ndarray:
    """Move the analogue prototype's poles to the band, and apply the bilinear transform."""
    low, high = (np.tan(np.pi * (side or 0)) for side in (band.low, band.high))
    real_poles = [-1 + 0j] * (order % 2)
    upper_poles = np.exp(1j * np.pi * (order + 1 + 2 * np.arange(order // 2)) / (2 * order))
    section_poles: list[np.ndarray] = []
    for pole in [*real_poles, *upper_poles[::-1]]:
        if low and high:
            half = pole * (high - low) / 2
            moved = half + np.sqrt(half**2 - low * high) * np.array([1, -1])
        else:
            moved = np.array([pole * high if high else low / pole])
        if pole.imag == 0:
            section_poles.append(moved)
        else:
            section_poles += [np.array([p, p.conjugate()]) for p in moved]
    if low and high:
        zeros = [1, -1]
    elif high:
        zeros = [-1, -1]
    else:
        zeros = [1, 1]
    # Each section gets a gain of 1 in the middle of the band.
    middle = np.exp(2j * np.arctan(np.sqrt(low * high))) if high else -1
    sections = np.zeros((len(section_poles), 2, 3))
    for (b, a), poles in zip(sections, section_poles, strict=True):
        n = len(poles)
        b[: n + 1] = np.poly(zeros[:n])
        a[: n + 1] = np.poly((1 + poles) / (1 - poles)).real
        b *= abs(np.polyval(a, middle) / np.polyval(b, middle))
    return sections.reshape(-1, 6)


def _steady_state(sections: np.ndarray) -> np.ndarray:
    """Return the state after an input that has always been 1."""
    state: list[float] = []
    x = 1.0
    for b0, b1, b2, _, a1, a2 in sections:
        y = x * (b0 + b1 + b2) / (1 + a1 + a2)
        state += [y - b0 * x, b2 * x - a2 * y]
        x = y
    return np.array(state)


def _left_padding(sections: np.ndarray, padding: str, frames: int) -> np.ndarray:
    """Return the matrix that makes the padding before a series from its first frames."""
    if padding == "constant":
        return np.ones((max(frames - 1, 1), 1))
    first_order = min((sections[:, 2] == 0).sum(), (sections[:, 5] == 0).sum())
    length = 3 * (2 * len(sections) + 1 - first_order)  # SciPy's default
    if frames <= length:
        raise Excluded(
            f"{frames} frames are too few for a filter with odd padding of {length} frames; "
            'use padding = "constant" or a lower filter_order.'
        )
    return np.hstack([np.full((length, 1), 2.0), -np.eye(length)[::-1]])


def apply_filter(zero_phase: ZeroPhase, x: np.ndarray) -> np.ndarray:
    """Filter a few float64 columns on the host."""
    from gpufc.backend.recursion import run_sections

    sections = zero_phase.sections
    edge = zero_phase.head.shape[1]
    forward, state = run_sections(sections, x, zero_phase.head @ x[:edge])
    state = zero_phase.carry @ state + zero_phase.tail @ x[-edge:]
    backward, _ = run_sections(sections, forward[::-1], state)
    return backward[::-1]
