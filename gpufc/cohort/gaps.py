"""Who lacks which of a cohort's values."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np


def renumbered(patterns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the patterns that occur, always with 0, and each value's place among them."""
    used, places = np.unique(np.r_[0, patterns], return_inverse=True)
    return used, places[1:].astype(np.int32)


@dataclass(frozen=True, eq=False)
class Gaps:
    """Values that the same people lack have one pattern; no one lacks those of pattern 0."""

    people: int
    patterns: np.ndarray  # int32, of each value
    bits: np.ndarray  # patterns x people, packed; 1 for someone who lacks them

    @classmethod
    def none(cls, people: int, values: int) -> Self:
        return cls(people, np.zeros(values, np.int32), np.zeros((1, -(-people // 8)), np.uint8))

    @classmethod
    def of(cls, blocks: Iterable[np.ndarray], people: int, values: int) -> Self:
        """Find what is not finite in blocks of people x values."""
        bits, top = np.zeros((-(-people // 8), values), np.uint8), 0
        is_lacking = np.zeros(values, bool)
        for finite in map(np.isfinite, blocks):
            for row in np.flatnonzero(~finite.all(axis=1)):
                is_lacking |= (lacks := ~finite[row])
                bits[(top + row) // 8] |= lacks.view(np.uint8) << np.uint8(7 - (top + row) % 8)
            top += len(finite)
        whole = cls.none(people, values)
        keys = np.ascontiguousarray(bits[:, is_lacking].T).view(f"V{max(len(bits), 1)}").ravel()
        distinct, numbers = np.unique(keys, return_inverse=True)
        whole.patterns[is_lacking] = numbers + 1
        more = distinct.view(np.uint8).reshape(len(distinct), len(bits))
        return cls(people, whole.patterns, np.vstack([whole.bits, more]))

    def __bool__(self) -> bool:
        return len(self.bits) > 1

    def absent(self, patterns: np.ndarray | slice) -> np.ndarray:
        """Return patterns x people, 1 for someone who lacks them."""
        return np.unpackbits(self.bits[patterns], axis=1, count=self.people)

    @cached_property
    def n(self) -> np.ndarray:
        """How many people have each value."""
        return self.people - np.bitwise_count(self.bits).sum(axis=1, dtype=np.int64)[self.patterns]

    def among(self, flags: np.ndarray) -> Self:
        """Return the gaps of some of the values."""
        used, patterns = renumbered(self.patterns[flags])
        return type(self)(self.people, patterns, self.bits[used])

    def of_people(self) -> np.ndarray:
        """Return how many values each person lacks."""
        counts = np.bincount(self.patterns, minlength=len(self.bits)).astype(np.float64)
        spans = (slice(top, top + 1024) for top in range(0, len(counts), 1024))
        return np.sum([counts[span] @ self.absent(span) for span in spans], axis=0).astype(int)
