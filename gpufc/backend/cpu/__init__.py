"""The CPU backend: Numba kernels and BLAS, on a few threads."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import lru_cache, partial
from typing import Any

import google_crc32c
import numpy as np

from gpufc.backend import interface, machine, reducing
from gpufc.backend.cpu import columns, denoise, despike, eigenvariates, lags, ranks, shuffled
from gpufc.backend.cpu.picks import partial_correlations
from gpufc.backend.cpu.standardising import standardise, with_whole_vectors
from gpufc.backend.cpu.threads import spread
from gpufc.backend.interface import (
    Denoiser,
    LagSearch,
    ResidualTile,
    Shuffles,
    Sparse,
    Staging,
    VoxelState,
)
from gpufc.backend.libsvm import fit_svm

_FRAMES_PER_PIECE = 16
_TERMS_PER_PIECE = 2**20  # fewer take less time than starting a thread does


class CpuBackend:
    """Implements `Backend`, where each method is documented."""

    name = "cpu"
    batch_values = 2**16  # within the cache
    tile_bytes: int | None = None
    xp: Any = np

    def __init__(self, threads: int | None = None) -> None:
        self.threads = threads or machine.threads_each(1)
        self.description = f"{self.threads} threads"

    def shared(self, tasks: int, processes: int = 1) -> "CpuBackend":
        return self

    def release(self) -> None:
        pass

    def upload(self, x: np.ndarray) -> np.ndarray:
        return np.ascontiguousarray(x)

    def download(self, x: np.ndarray) -> np.ndarray:
        return x

    def stream(self, blocks: Iterable[np.ndarray]) -> Iterator[np.ndarray]:
        return map(self.upload, blocks)

    def stream_into(self, read: Callable[[Staging], Iterable[np.ndarray]]) -> Iterator[np.ndarray]:
        return iter(read(lru_cache(1)(partial(np.empty, dtype=np.uint8))))

    def free_bytes(self) -> int:
        return machine.memory_bytes()

    def extend_checksum(self, before: np.ndarray, x: np.ndarray) -> np.ndarray:
        crc = google_crc32c.extend(int(before.view(np.uint32)[0]), x.reshape(-1).view(np.uint8))
        return np.array([crc], np.uint32).view(np.int32)

    def gather(self, x: np.ndarray, index: np.ndarray, out: np.ndarray) -> None:
        def work(start: int, stop: int) -> None:
            columns.gather(x[start:stop], index, out[start:stop])

        spread(work, len(x), _FRAMES_PER_PIECE, self.threads)

    def rescale(self, x: np.ndarray, slope: float, intercept: float, out: np.ndarray) -> None:
        reducing.rescale(x, float(slope), float(intercept), out)

    def track_frames(
        self, x: np.ndarray, state: VoxelState, is_first: bool, zero_missing: bool
    ) -> np.ndarray:
        totals = np.zeros((len(x), 2))
        reducing.track_frames(x, is_first, zero_missing, *state, totals)
        return totals

    def widen_range(
        self, x: np.ndarray, rows: np.ndarray, low: np.ndarray, high: np.ndarray
    ) -> None:
        work = partial(columns.widen_range, x, rows.astype(np.int64), low, high)
        spread(work, x.shape[1], 16_384, self.threads)

    def weighted_sums(self, x: np.ndarray, weights: Sparse, dtype: type) -> np.ndarray:
        out: np.ndarray = np.empty((len(x), len(weights.starts) - 1), dtype)

        def work(start: int, stop: int) -> None:
            columns.weighted_sums(
                x[start:stop], weights.starts, weights.columns, weights.values, out[start:stop]
            )

        frames = max(_FRAMES_PER_PIECE, _TERMS_PER_PIECE // max(len(weights.columns), 1))
        spread(work, len(x), frames, self.threads)
        return out

    def denoise(self, x: np.ndarray, denoisers: Sequence[Denoiser]) -> list[np.ndarray]:
        return [denoise.denoise(x, denoiser, self.threads) for denoiser in denoisers]

    def despike(self, x: np.ndarray, basis: np.ndarray) -> np.ndarray:
        out = np.empty_like(x)
        spread(
            partial(despike.despike, x, basis, out), x.shape[1], 32 * despike.LANES, self.threads
        )
        return out

    def eigenvariates(self, x: np.ndarray, starts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        sizes = np.diff(starts)
        series, explained = np.empty((len(sizes), len(x))), np.empty(len(sizes))
        start = interface.lanczos_start(sizes.max(initial=0))
        limits = interface.LANCZOS_TOLERANCE, interface.LANCZOS_STEPS, interface.LANCZOS_RESTARTS

        def work(parcel: int, _: int) -> None:
            vector = start[: sizes[parcel]].copy()
            explained[parcel] = eigenvariates.eigenvariate(
                x, starts[parcel], vector, series[parcel], *limits
            )

        spread(work, len(sizes), 1, self.threads)
        return np.ascontiguousarray(series.T), explained

    def connectomes(self, series: Sequence[np.ndarray], kind: str) -> list[np.ndarray]:
        return [_connectome(x, kind) for x in series]

    def lag_matrices(
        self, x: np.ndarray, y: np.ndarray | None, search: LagSearch, peaks: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        return lags.lag_matrices(x, y, search, peaks, self.threads)

    def lag_sums(
        self, x: np.ndarray, y: np.ndarray | None, search: LagSearch
    ) -> tuple[np.ndarray, np.ndarray]:
        return lags.lag_sums(x, y, search, self.threads)

    def partial_correlations(
        self, series: np.ndarray, picks: np.ndarray, targets: np.ndarray, bases: np.ndarray
    ) -> np.ndarray:
        out = np.empty(len(picks))
        inputs = map(self.upload, (picks.astype(np.int64), targets, bases))
        work = partial(partial_correlations, series, *inputs, out)
        spread(work, len(picks), 2**21 // series.shape[1] + 1, self.threads)
        return out

    def shuffled_statistics(self, tile: ResidualTile, shuffles: Shuffles) -> np.ndarray:
        values, rank = tile.residuals.shape[1], shuffles.basis.shape[1]
        out = np.empty((values, shuffles.shuffled.shape[1] // rank), np.float32)
        products = (tile.residuals.T @ shuffles.shuffled).reshape(values, rank, out.shape[1])
        rows = shuffles.basis, shuffles.moves, shuffles.origins
        shuffled.statistics(products, tuple(tile), rows, shuffles.tested, out)
        return out

    def standardised_edges(
        self, x: np.ndarray, chosen: np.ndarray, train: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        out = with_whole_vectors(x, *chosen.shape)
        means, scales = np.empty((2, *chosen.shape), x.dtype)
        for of_fold in zip(self.upload(chosen), train, out, means, scales, strict=True):
            standardise(x, *of_fold)
        return out[..., : x.shape[1]].transpose(0, 2, 1), means, scales

    def edge_products(self, x: np.ndarray, chosen: np.ndarray, train: np.ndarray) -> np.ndarray:
        count, people = chosen.shape[1], x.shape[1]
        values, scaling = with_whole_vectors(x, count), np.empty((2, count), x.dtype)
        out = np.empty((len(chosen), people, people))
        for edges, flags, products in zip(self.upload(chosen), train, out, strict=True):
            standardise(x, edges, flags, values, *scaling)
            products[:] = (values.T @ values)[:people, :people]
        return out

    def fit_svr(
        self, kernel: np.ndarray, y: np.ndarray, c: float, epsilon: float
    ) -> tuple[np.ndarray, float]:
        return fit_svm(kernel, y, c, epsilon)

    def ranks(self, x: np.ndarray) -> np.ndarray:
        out = np.empty_like(x)
        rows_per_piece = 2**20 // (x.shape[1] + 1) + 1
        spread(partial(ranks.rank_rows, x, out), len(x), rows_per_piece, self.threads)
        return out

    def squared_rank_sums(self, x: np.ndarray, groups: Sparse) -> np.ndarray:
        out = np.empty(len(groups.starts) - 1)
        work = partial(ranks.squared_sums, x, groups.starts, groups.columns, out)
        spread(work, len(out), 2048, self.threads)
        return out

    def invert(self, matrix: np.ndarray) -> np.ndarray:
        return np.linalg.inv(matrix)


def _connectome(x: np.ndarray, kind: str) -> np.ndarray:
    undefined = ~np.isfinite(x).all(axis=0)
    centred = np.where(undefined, 0, x).astype(np.float64)
    centred -= centred[0]  # leaves a constant series exactly 0, which its mean would not
    centred -= centred.mean(axis=0)
    if kind == "covariance":
        matrix = centred.T @ centred / (len(x) - 1)
    else:
        norms = np.linalg.norm(centred, axis=0)
        undefined |= norms == 0
        centred /= np.where(undefined, 1, norms)
        matrix = centred.T @ centred
        limit = interface.MAX_R if kind == "fisherz" else 1
        np.clip(matrix, -limit, limit, out=matrix)
        if kind == "fisherz":
            np.arctanh(matrix, out=matrix)
        np.fill_diagonal(matrix, 0 if kind == "fisherz" else 1)
    matrix[undefined] = matrix[:, undefined] = np.nan
    return matrix
