"""Time delays, a tile at a time: its covariances at every lag are searched in cache."""

import math
from collections.abc import Iterator

import numpy as np

from gpufc.backend.cpu.jit import kernel
from gpufc.backend.cpu.lagged_products import LaggedProducts
from gpufc.backend.cpu.threads import spread
from gpufc.backend.interface import SAME_SERIES_R, LagSearch

_MOST_ROWS, _MOST_CROSS_SPECTRA = 128, 2**22  # of a tile, which is twice as wide as it is high
_f32 = np.float32
_SAME_SERIES_R = _f32(SAME_SERIES_R)


@kernel
def _find_peaks(
    c: np.ndarray, tr: float, max_lag: float, delays: np.ndarray, peaks: np.ndarray
) -> None:
    """From lags x rows x columns covariances. Selects in place of branches keep it in SIMD."""
    lags, rows, n = c.shape
    half, step, limit = lags // 2, _f32(tr), _f32(max_lag)
    sign, best, place = np.empty(n, _f32), np.empty(n, _f32), np.empty(n, _f32)
    before, after = np.empty(n, _f32), np.empty(n, _f32)
    for i in range(rows):
        zero, first, last = c[half, i], c[0, i], c[lags - 1, i]
        for j in range(n):
            sign[j] = _f32(zero[j] > 0) - _f32(zero[j] < 0)
            best[j] = first[j] * sign[j]
        place[:], before[:], after[:] = np.nan, 0, 0
        for k in range(1, lags - 1):
            left, middle, right, here = c[k - 1, i], c[k, i], c[k + 1, i], _f32(k - half)
            for j in range(n):
                value, a, b = middle[j] * sign[j], left[j], right[j]
                old, old_place, old_a, old_b = best[j], place[j], before[j], after[j]
                higher = value > old
                best[j], place[j] = value if higher else old, here if higher else old_place
                before[j], after[j] = a if higher else old_a, b if higher else old_b
        delay, peak = delays[i], peaks[i]
        for j in range(n):
            top, slope = best[j] * sign[j], _f32(0.5) * (after[j] - before[j])
            shift = slope / (top + top - before[j] - after[j])
            seconds, height = (place[j] + shift) * step, top + _f32(0.5) * slope * shift
            defined = (abs(seconds) <= limit) & (last[j] * sign[j] <= best[j])
            delay[j] = seconds if defined else _f32(np.nan)
            peak[j] = height if defined else _f32(np.nan)


@kernel
def _quarter_sine(x: np.float32) -> np.float32:
    """sin(pi x / 2) on [0, 1], by Taylor's series, which unlike libm's sine goes into SIMD."""
    angle = x * _f32(np.pi / 2)
    square, series = angle * angle, _f32(1)
    for divisor in (110, 72, 42, 20, 6):
        series = _f32(1) - square * _f32(1 / divisor) * series
    return angle * series


@kernel
def _add_to_sums(
    delays: np.ndarray, r: np.ndarray, of_rows: np.ndarray, of_columns: np.ndarray
) -> None:
    rows, n = delays.shape
    part = np.zeros((4, n), _f32)
    c0, c1, c2, c3 = part[0], part[1], part[2], part[3]
    for i in range(rows):
        delay, zero_lag_r = delays[i], r[i]
        s0 = s1 = s2 = s3 = _f32(0)
        for j in range(n):
            abs_r, defined = abs(zero_lag_r[j]), delay[j] == delay[j]
            tangent = _quarter_sine(abs_r) / _quarter_sine(_f32(1) - abs_r)
            weight = tangent * tangent if defined & (abs_r < _SAME_SERIES_R) else _f32(0)
            value, count = delay[j] if defined else _f32(0), _f32(1) if defined else _f32(0)
            s0, s1, s2, s3 = s0 + value, s1 + count, s2 + weight * value, s3 + weight
            c0[j], c1[j] = c0[j] - value, c1[j] + count
            c2[j], c3[j] = c2[j] - weight * value, c3[j] + weight
        for row, total in enumerate((s0, s1, s2, s3)):
            of_rows[row, i] += total
    of_columns += part


@kernel
def _mirror(tile: np.ndarray, sign: float, out: np.ndarray) -> None:
    for left in range(0, tile.shape[1], 16):
        for i in range(len(tile)):
            for j in range(left, min(left + 16, tile.shape[1])):
                out[j, i] = _f32(sign) * tile[i, j]


class _Tiles:
    """With y None, only the tiles on and above the diagonal."""

    def __init__(self, x: np.ndarray, y: np.ndarray | None, search: LagSearch) -> None:
        self.x = x
        self.y = x if y is None else y
        self.search = search
        self.same = y is None
        self.products = LaggedProducts(len(x), search.pairs)
        self.shape = x.shape[1], self.y.shape[1]
        self.step = min(_MOST_ROWS, math.isqrt(_MOST_CROSS_SPECTRA // 2 // self.products.width))

    def strip(self, top: int) -> Iterator[tuple[slice, slice, np.ndarray, np.ndarray, np.ndarray]]:
        """Yield rows, columns, delays, peaks and r; the arrays are overwritten by the next."""
        rows = slice(top, top + self.step)
        lags, height = self.products.lags, self.x[:, rows].shape[1]
        half, of_rows = lags // 2, self.products.shifted_spectra(self.x[:, rows])
        buffer = np.empty((lags + 2) * height * 2 * self.step, _f32)
        for left in range(top if self.same else 0, self.shape[1], 2 * self.step):
            columns = slice(left, left + 2 * self.step)
            others = self.y[:, columns]
            tile = buffer[: (lags + 2) * height * others.shape[1]].reshape(lags + 2, height, -1)
            covariances, delays, peaks = tile[:-2], tile[-2], tile[-1]
            self.products.covariances(of_rows, self.products.spectra(others), covariances)
            _find_peaks(covariances, self.search.tr, self.search.max_lag, delays, peaks)
            if self.same and left == top:
                square = delays[:, :height]
                below = np.tri(height, k=-1, dtype=bool)
                square[below] = -square.T[below]
                # A series has no delay behind itself, unless it is NaN. Adding 0 clears a sign.
                np.fill_diagonal(square, 0 * covariances[half].diagonal() + 0)
                peaks[:, :height][below] = peaks[:, :height].T[below]
            yield rows, columns, delays, peaks, covariances[half]


def lag_matrices(
    x: np.ndarray, y: np.ndarray | None, search: LagSearch, peaks: bool, threads: int
) -> tuple[np.ndarray, np.ndarray]:
    tiles = _Tiles(x, y, search)
    all_delays = np.empty(tiles.shape, _f32)
    all_peaks = np.empty((tiles.shape[0] if peaks else 0, tiles.shape[1]), _f32)

    def store(tile: np.ndarray, sign: float, out: np.ndarray, rows: slice, columns: slice) -> None:
        if tiles.same:
            _mirror(tile, sign, out[columns, rows])
        out[rows, columns] = tile

    def work(top: int, _: int) -> None:
        for rows, columns, tile_delays, tile_peaks, _r in tiles.strip(top):
            store(tile_delays, -1.0, all_delays, rows, columns)
            if peaks:
                store(tile_peaks, 1.0, all_peaks, rows, columns)

    spread(work, tiles.shape[0], tiles.step, threads)
    return all_delays, all_peaks


def lag_sums(
    x: np.ndarray, y: np.ndarray | None, search: LagSearch, threads: int
) -> tuple[np.ndarray, np.ndarray]:
    tiles = _Tiles(x, y, search)
    of_x = np.zeros((4, tiles.shape[0]))
    of_y = np.zeros((threads, 4, tiles.shape[1]))

    def work(thread: int, _: int) -> None:
        for top in range(thread * tiles.step, tiles.shape[0], threads * tiles.step):
            earlier = of_y[thread, :, top : top + tiles.step].copy()
            for rows, columns, delays, _peaks, r in tiles.strip(top):
                _add_to_sums(delays, r, of_x[:, rows], of_y[thread, :, columns])
            if tiles.same:  # the square on the diagonal is whole, so its rows have counted it
                of_y[thread, :, top : top + tiles.step] = earlier

    spread(work, threads, 1, threads)
    total = of_y.sum(axis=0)
    return (of_x + total, of_x + total) if tiles.same else (of_x, total)
