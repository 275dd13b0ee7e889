"""CRC32Cs as polynomials over GF(2), of which the highest bit is the coefficient of x^0."""

from dataclasses import dataclass
from functools import cache, lru_cache, reduce

import google_crc32c
import numpy as np

_CASTAGNOLI, _ONE = 0x82F63B78, 1 << 31


def _times(a: int, b: int) -> int:
    product = 0
    for degree in range(32):
        if a & _ONE >> degree:
            product ^= b
        b = b >> 1 ^ (_CASTAGNOLI if b & 1 else 0)
    return product


@cache
def byte_powers() -> list[int]:
    """Return x^(8 * 2^k) for k from 0 to 63: what moves a CRC on by 2^k bytes."""
    powers = [_ONE >> 8]
    while len(powers) < 64:
        powers.append(_times(powers[-1], powers[-1]))
    return powers


@lru_cache(16)
def _shift(size: int) -> int:
    return reduce(_times, (power for k, power in enumerate(byte_powers()) if size >> k & 1), _ONE)


@dataclass
class Checksum:
    """What some chunks' values must add up to, for a reader that leaves the check to a device."""

    crc: int = 0  # of the chunks so far, as they state it
    padding: bytes = b""  # that ends the last chunk, and is not uploaded

    def add(self, crc: int, size: int) -> None:
        self.crc = _times(self.crc, _shift(size)) ^ crc

    def matches(self, found: np.ndarray) -> bool:
        """Compare with the last result of `Backend.extend_checksum`."""
        return google_crc32c.extend(int(found.view(np.uint32)[0]), self.padding) == self.crc
