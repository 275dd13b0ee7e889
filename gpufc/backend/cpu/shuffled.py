"""Test statistics under shuffles. The inner loops run over the shuffles, in SIMD."""

import numpy as np

from gpufc.backend.cpu.jit import inlined, kernel
from gpufc.backend.interface import LEAST_UNEXPLAINED


@inlined
def _pass_over_gaps(
    own: np.ndarray,
    residuals: np.ndarray,
    lacks: np.ndarray,
    basis: np.ndarray,
    moves: np.ndarray,
    origins: np.ndarray,
) -> None:
    for gap in range(len(moves)):
        for shuffle in range(own.shape[1] if lacks[gap] else 0):
            person, place = origins[gap, shuffle], moves[gap, shuffle]
            if lacks[person]:
                continue
            while lacks[place]:
                place = moves[place, shuffle]
            residual = residuals[person]
            for c in range(len(own)):
                own[c, shuffle] += residual * (basis[place, c] - basis[gap, c])


@inlined
def _whiten(own: np.ndarray, whitener: np.ndarray) -> None:
    for r in range(len(own) - 1, -1, -1):  # each row needs only those before it
        row = own[r]
        for shuffle in range(len(row)):
            row[shuffle] *= whitener[r, r]
        for c in range(r):
            weight, other = whitener[r, c], own[c]
            for shuffle in range(len(row)):
                row[shuffle] += weight * other[shuffle]


@kernel
def statistics(
    products: np.ndarray,
    tile: tuple[np.ndarray, ...],
    shuffles: tuple[np.ndarray, ...],
    tested: int,
    out: np.ndarray,
) -> None:
    residuals, patterns, absent, whiteners, ratios = tile
    basis, moves, origins = shuffles
    _, rank, count = products.shape
    left, explained = np.empty(count, np.float32), np.empty(count, np.float32)
    for value in range(len(products)):
        own, pattern = products[value], patterns[value]
        if pattern:
            _pass_over_gaps(own, residuals[:, value], absent[pattern], basis, moves, origins)
            _whiten(own, whiteners[pattern])
        left[:], explained[:] = 1, 0
        for r in range(rank):
            along, is_tested = own[r], np.float32(r >= rank - tested)
            for shuffle in range(count):
                left[shuffle] -= along[shuffle] * along[shuffle]
                explained[shuffle] += is_tested * along[shuffle] * along[shuffle]
        last, found, ratio = own[rank - 1], out[value], ratios[value]
        for shuffle in range(count):
            size = np.sqrt(
                ratio * explained[shuffle] / max(left[shuffle], np.float32(LEAST_UNEXPLAINED))
            )
            found[shuffle] = -size if (tested == 1) & (last[shuffle] < 0) else size
