"""Time delays, a tile at a time: one matrix product gives every lag, and is searched in cache."""

from collections.abc import Iterator

import numpy as np

from gpufc.backend.cpu.jit import kernel
from gpufc.backend.cpu.threads import spread
from gpufc.backend.interface import SAME_SERIES_R, LagSearch

_STACKED_ROWS, _COLUMNS = 1024, 1024
_F = np.float32
_SAME = _F(SAME_SERIES_R)


@kernel
def _search(
    c: np.ndarray, tr: float, max_lag: float, delays: np.ndarray, peaks: np.ndarray
) -> None:
    """From lags x rows x columns covariances. Selects in place of branches keep it in SIMD."""
    lags, rows, n = c.shape
    half, step, limit = lags // 2, _F(tr), _F(max_lag)
    sign, best, place = np.empty(n, _F), np.empty(n, _F), np.empty(n, _F)
    before, after = np.empty(n, _F), np.empty(n, _F)
    for i in range(rows):
        zero, first, last = c[half, i], c[0, i], c[lags - 1, i]
        for j in range(n):
            sign[j] = _F(zero[j] > 0) - _F(zero[j] < 0)
            best[j] = first[j] * sign[j]
        place[:], before[:], after[:] = np.nan, 0, 0
        for k in range(1, lags - 1):
            left, middle, right, here = c[k - 1, i], c[k, i], c[k + 1, i], _F(k - half)
            for j in range(n):
                value, a, b = middle[j] * sign[j], left[j], right[j]
                old, old_place, old_a, old_b = best[j], place[j], before[j], after[j]
                higher = value > old
                best[j], place[j] = value if higher else old, here if higher else old_place
                before[j], after[j] = a if higher else old_a, b if higher else old_b
        delay, peak = delays[i], peaks[i]
        for j in range(n):
            top, slope = best[j] * sign[j], _F(0.5) * (after[j] - before[j])
            shift = slope / (top + top - before[j] - after[j])
            seconds, height = (place[j] + shift) * step, top + _F(0.5) * slope * shift
            defined = (abs(seconds) <= limit) & (last[j] * sign[j] <= best[j])
            delay[j] = seconds if defined else _F(np.nan)
            peak[j] = height if defined else _F(np.nan)


@kernel
def _quarter_sine(x: np.float32) -> np.float32:
    """sin(pi x / 2) on [0, 1], by Taylor's series, which unlike libm's sine goes into SIMD."""
    angle = x * _F(np.pi / 2)
    square, series = angle * angle, _F(1)
    for divisor in (110, 72, 42, 20, 6):
        series = _F(1) - square * _F(1 / divisor) * series
    return angle * series


@kernel
def _add(delays: np.ndarray, r: np.ndarray, of_rows: np.ndarray, of_columns: np.ndarray) -> None:
    rows, n = delays.shape
    part = np.zeros((4, n), _F)
    c0, c1, c2, c3 = part[0], part[1], part[2], part[3]
    for i in range(rows):
        delay, zero = delays[i], r[i]
        s0 = s1 = s2 = s3 = _F(0)
        for j in range(n):
            size, defined = abs(zero[j]), delay[j] == delay[j]
            tangent = _quarter_sine(size) / _quarter_sine(_F(1) - size)
            weight = tangent * tangent if defined & (size < _SAME) else _F(0)
            value, one = delay[j] if defined else _F(0), _F(1) if defined else _F(0)
            s0, s1, s2, s3 = s0 + value, s1 + one, s2 + weight * value, s3 + weight
            c0[j], c1[j] = c0[j] - value, c1[j] + one
            c2[j], c3[j] = c2[j] - weight * value, c3[j] + weight
        for row, total in enumerate((s0, s1, s2, s3)):
            of_rows[row, i] += total
    of_columns += part


@kernel
def _mirror(tile: np.ndarray, sign: float, out: np.ndarray) -> None:
    for left in range(0, tile.shape[1], 16):
        for i in range(len(tile)):
            for j in range(left, min(left + 16, tile.shape[1])):
                out[j, i] = _F(sign) * tile[i, j]


class _Tiles:
    """With y None, only the tiles on and above the diagonal."""

    def __init__(self, x: np.ndarray, y: np.ndarray | None, search: LagSearch) -> None:
        self.x, self.y, self.search, self.same = x, x if y is None else y, search, y is None
        self.lags = 2 * len(search.pairs) - 1
        self.shape = x.shape[1], self.y.shape[1]
        self.step = max(_STACKED_ROWS // self.lags // 16 * 16, 16)

    def strip(self, top: int) -> Iterator[tuple[slice, slice, np.ndarray, np.ndarray, np.ndarray]]:
        """Yield rows, columns, delays, peaks and r; the arrays are overwritten by the next."""
        rows, frames, half = slice(top, top + self.step), len(self.x), self.lags // 2
        height = self.x[:, rows].shape[1]
        shifted = np.zeros((frames, self.lags, height), _F)
        for k in range(-half, half + 1):
            source = self.x[max(k, 0) : frames + min(k, 0), rows]
            target = shifted[max(-k, 0) : frames - max(k, 0), k + half]
            np.multiply(source, _F(1 / self.search.pairs[abs(k)]), out=target)
        room = np.empty((self.lags + 2) * height * _COLUMNS, _F)
        for left in range(top if self.same else 0, self.shape[1], _COLUMNS):
            others = self.y[:, (columns := slice(left, left + _COLUMNS))]
            tile = room[: (self.lags + 2) * height * others.shape[1]].reshape(
                self.lags + 2, height, -1
            )
            c, delays, peaks = tile[:-2], tile[-2], tile[-1]
            np.matmul(shifted.reshape(frames, -1).T, others, out=c.reshape(-1, c.shape[2]))
            _search(c, self.search.tr, self.search.max_lag, delays, peaks)
            if self.same and left == top:
                square, below = delays[:, :height], np.tri(height, k=-1, dtype=bool)
                square[below] = -square.T[below]
                np.fill_diagonal(square, 0 * c[half].diagonal() + 0)
                peaks[:, :height][below] = peaks[:, :height].T[below]
            yield rows, columns, delays, peaks, c[half]


def lag_matrices(
    x: np.ndarray, y: np.ndarray | None, search: LagSearch, peaks: bool, threads: int
) -> tuple[np.ndarray, np.ndarray]:
    tiles = _Tiles(x, y, search)
    outs = np.empty(tiles.shape, _F), np.empty((tiles.shape[0] * peaks, tiles.shape[1]), _F)

    def work(top: int, _: int) -> None:
        for rows, columns, *parts in tiles.strip(top):
            for out, part, sign in zip(outs[: 1 + peaks], parts, (-1.0, 1.0), strict=False):
                if tiles.same:
                    _mirror(part, sign, out[columns, rows])
                out[rows, columns] = part

    spread(work, tiles.shape[0], tiles.step, threads)
    return outs


def lag_sums(
    x: np.ndarray, y: np.ndarray | None, search: LagSearch, threads: int
) -> tuple[np.ndarray, np.ndarray]:
    tiles = _Tiles(x, y, search)
    of_x, of_y = np.zeros((4, tiles.shape[0])), np.zeros((threads, 4, tiles.shape[1]))

    def work(thread: int, _: int) -> None:
        for top in range(thread * tiles.step, tiles.shape[0], threads * tiles.step):
            earlier = of_y[thread, :, top : top + tiles.step].copy()
            for rows, columns, delays, _peaks, r in tiles.strip(top):
                _add(delays, r, of_x[:, rows], of_y[thread, :, columns])
            if tiles.same:  # the square on the diagonal is whole, so its rows have counted it
                of_y[thread, :, top : top + tiles.step] = earlier

    spread(work, threads, 1, threads)
    total = of_y.sum(axis=0)
    return (of_x + total, of_x + total) if tiles.same else (of_x, total)
