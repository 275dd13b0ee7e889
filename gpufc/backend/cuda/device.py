"""The `Backend` of a GPU. Work is queued on the caller's current stream."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from copy import copy
from functools import cached_property
from typing import Any

import numpy as np

from gpufc.backend.checksums import byte_powers
from gpufc.backend.cuda import lags, transfer
from gpufc.backend.cuda.denoise import denoise
from gpufc.backend.cuda.despike import despike
from gpufc.backend.cuda.eigenvariates import eigenvariates
from gpufc.backend.cuda.launcher import WARP, Launcher, pieces, threads_for
from gpufc.backend.cuda.memory import Pool
from gpufc.backend.cuda.ranks import ranks
from gpufc.backend.cuda.svr import fit_svr, standardised_edges
from gpufc.backend.interface import (
    LEAST_UNEXPLAINED,
    MAX_R,
    Array,
    Denoiser,
    Gpu,
    LagSearch,
    ResidualTile,
    Shuffles,
    Sparse,
    Staging,
    VoxelState,
)

_SUM_THREADS, _SUM_RUN = 256, 8  # as in weighted_sums.cu
_WEIGHTS_PER_THREAD = 8  # at least this many, to outweigh adding up the team's sums
_CONNECTOME_BLOCK = (WARP, 8)  # as in connectome.cu
_PICKS_PER_BLOCK = 8  # as in partial.cu
_BATCH_VALUES = 2**18  # for each multiprocessor, which is enough to hide the launches
_BYTES_A_BATCH_VALUE = 128  # a method holds about a dozen float64 copies of its batch
# Eigenvariates need the most: a block for each parcel, which has some 12 MB with its copy, and two
# blocks for each multiprocessor. A larger tile only takes room from other threads.
_TILE_BYTES = 24 * 2**20  # for each multiprocessor
_CHECKSUM_THREADS, _CHECKSUM_BYTES = 256, 2**16  # of a block, as in checksum.cu
_CONCORDANCE_THREADS = 128  # as in concordance.cu
_KINDS = ("covariance", "correlation", "fisherz")  # in the order of its `Kind`


class CudaBackend:
    """Implements `Backend`, where each method is documented."""

    name = "cuda"

    def __init__(self, cupy: Any, gpu: Gpu) -> None:
        self.xp = cupy
        self._gpu = Launcher(cupy)
        self.description = gpu.description
        self.tile_bytes: int | None = gpu.multiprocessors * _TILE_BYTES
        self.batch_values = gpu.multiprocessors * _BATCH_VALUES
        self._pool = Pool(cupy)
        self._share_bytes = gpu.memory_bytes

    def shared(self, tasks: int, processes: int = 1) -> "CudaBackend":
        self._pool.share_with(processes)
        part, share_bytes = copy(self), self._pool.most_bytes() // tasks
        part._share_bytes = share_bytes
        part.batch_values = min(self.batch_values, share_bytes // _BYTES_A_BATCH_VALUE + 1)
        return part

    def release(self) -> None:
        self._pool.release()

    def upload(self, x: np.ndarray | Array) -> Array:
        return transfer.upload(self.xp, x)

    def download(self, x: Array) -> np.ndarray:
        return self.xp.asnumpy(x)

    def stream(self, blocks: Iterable[np.ndarray]) -> Iterator[Array]:
        return transfer.stream(self.xp, lambda _: blocks)

    def stream_into(self, read: Callable[[Staging], Iterable[np.ndarray]]) -> Iterator[Array]:
        return transfer.stream(self.xp, read)

    def free_bytes(self) -> int:
        return min(self._pool.free_bytes(), self._share_bytes)

    def _working_bytes(self) -> int:
        """Return what a kernel's own work arrays may take at once."""
        assert self.tile_bytes
        return min(self.free_bytes() // 2, self.tile_bytes)

    @cached_property
    def _byte_powers(self) -> Array:
        return self.upload(np.array(byte_powers(), np.uint32).view(np.int32))

    def extend_checksum(self, before: Array, x: Array) -> Array:
        if not x.size:
            return before
        out = self.xp.full(1, -1, np.int32)
        self._gpu.launch(
            "extend_checksum",
            grid=pieces(x.nbytes, _CHECKSUM_BYTES),
            block=_CHECKSUM_THREADS,
            bytes=x.reshape(-1).view(np.uint8),
            n=x.nbytes,
            powers=self._byte_powers,
            before=before,
            out=out,
        )
        return out

    def gather(self, x: Array, index: Array, out: Array) -> None:
        if out.size:
            self.xp.take(x, index, axis=1, out=out)

    def rescale(self, x: Array, slope: float, intercept: float, out: Array) -> None:
        out[...] = x.astype(np.float64) * float(slope) + float(intercept)

    def track_frames(
        self, x: Array, state: VoxelState, is_first: bool, zero_missing: bool
    ) -> Array:
        squares, threads = self.xp.empty_like(x), threads_for(x.shape[1])
        self._gpu.launch(
            "track_frames",
            grid=pieces(x.shape[1], threads),
            block=threads,
            x=x,
            frames=len(x),
            series=x.shape[1],
            is_first=is_first,
            zero_missing=zero_missing,
            squares=squares,
            **state._asdict(),
        )
        return self.xp.stack([part.sum(axis=1, dtype=np.float64) for part in (x, squares)], axis=1)

    def widen_range(self, x: Array, rows: np.ndarray, low: Array, high: Array) -> None:
        series = x.shape[1]
        threads = threads_for(series)
        self._gpu.launch(
            "widen_range",
            grid=pieces(series, threads) if len(rows) else 0,
            block=threads,
            x=x,
            series=series,
            rows=self.upload(rows.astype(np.int64)),
            n_rows=len(rows),
            low=low,
            high=high,
        )

    def weighted_sums(self, x: Array, weights: Sparse, dtype: type) -> Array:
        frames, rows = len(x), len(weights.starts) - 1
        useful_threads = len(weights.columns) // max(rows * _WEIGHTS_PER_THREAD, 1)
        team = min(1 << max(useful_threads.bit_length() - 1, 0), _SUM_THREADS)
        out = self.xp.empty((frames, rows), dtype)
        self._gpu.launch(
            "weighted_sums",
            grid=pieces(rows, _SUM_THREADS // team) * pieces(frames, _SUM_RUN),
            block=_SUM_THREADS,
            x=x,
            frames=frames,
            series=x.shape[1],
            starts=weights.starts,
            columns=weights.columns,
            values=weights.values,
            rows=rows,
            team=team,
            out=out,
        )
        return out

    def denoise(self, x: Array, denoisers: Sequence[Denoiser]) -> list[Array]:
        return denoise(self._gpu, x, denoisers, self._working_bytes())

    def despike(self, x: Array, basis: np.ndarray) -> Array:
        return despike(self._gpu, x, basis)

    def eigenvariates(self, x: Array, starts: np.ndarray) -> tuple[Array, Array]:
        return eigenvariates(self._gpu, x, starts, self._working_bytes())

    def connectomes(self, series: Sequence[Array], kind: str) -> list[Array]:
        return [self._connectome(x, _KINDS.index(kind)) for x in series]

    def _connectome(self, x: Array, kind: int) -> Array:
        frames, series = x.shape
        z = self.xp.empty(x.shape, np.float64)
        undefined = self.xp.empty(series, np.int32)
        tiles = pieces(series, WARP)
        shared = {
            "block": _CONNECTOME_BLOCK,
            "series": series,
            "kind": kind,
            "undefined": undefined,
        }
        self._gpu.launch("standardise", grid=tiles, x=x, frames=frames, z=z, **shared)
        matrix = z.T @ z
        self._gpu.launch(
            "finish_connectome", grid=(tiles, tiles), matrix=matrix, max_r=MAX_R, **shared
        )
        return matrix

    def lag_matrices(
        self, x: Array, y: Array | None, search: LagSearch, peaks: bool
    ) -> tuple[Array, Array]:
        return lags.lag_matrices(self._gpu, x, y, search, peaks)

    def lag_sums(self, x: Array, y: Array | None, search: LagSearch) -> tuple[Array, Array]:
        return lags.lag_sums(self._gpu, x, y, search)

    def partial_correlations(
        self, series: Array, picks: np.ndarray, targets: np.ndarray, bases: np.ndarray
    ) -> Array:
        out = self.xp.empty(len(picks), np.float64)
        self._gpu.launch(
            "partial_correlations",
            grid=pieces(len(picks), _PICKS_PER_BLOCK),
            block=(WARP, _PICKS_PER_BLOCK),
            series=series,
            frames=series.shape[1],
            picks=self.upload(picks.astype(np.int64)),
            count=len(picks),
            targets=self.upload(targets),
            bases=self.upload(bases),
            rank=bases.shape[1],
            out=out,
        )
        return out

    def shuffled_statistics(self, tile: ResidualTile, shuffles: Shuffles) -> Array:
        (people, values), rank = tile.residuals.shape, shuffles.basis.shape[1]
        out = self.xp.empty((values, shuffles.shuffled.shape[1] // rank), np.float32)
        self._gpu.launch(
            "shuffled_statistics",
            grid=pieces(out.size, 128),
            block=128,
            products=tile.residuals.T @ shuffles.shuffled,
            values=values,
            rank=rank,
            shuffles=out.shape[1],
            tested=shuffles.tested,
            people=people,
            basis=shuffles.basis,
            moves=shuffles.moves,
            origins=shuffles.origins,
            is_moved=len(shuffles.moves) > 0,
            least_left=LEAST_UNEXPLAINED,
            out=out,
            **tile._asdict(),
        )
        return out

    def standardised_edges(
        self, x: Array, chosen: Array, train: np.ndarray
    ) -> tuple[Array, Array, Array]:
        shares = self.upload((train / train.sum(axis=1, keepdims=True)).astype(x.dtype))
        return standardised_edges(self.xp, x[chosen], shares[:, :, None])

    def edge_products(self, x: Array, chosen: Array, train: np.ndarray) -> Array:
        values, _, _ = self.standardised_edges(x, chosen, train)
        return (values @ values.transpose(0, 2, 1)).astype(np.float64, copy=False)

    def fit_svr(
        self, kernel: Array, y: np.ndarray, c: float, epsilon: float
    ) -> tuple[np.ndarray, float]:
        return fit_svr(self.xp, kernel, y, c, epsilon)

    def ranks(self, x: Array) -> Array:
        return ranks(self._gpu, x)

    def squared_rank_sums(self, x: Array, groups: Sparse) -> Array:
        out, frames = self.xp.empty(len(groups.starts) - 1, np.float64), x.shape[1]
        arrays = {"ranks": x, "starts": groups.starts, "members": groups.columns, "out": out}
        block = threads_for(frames, _CONCORDANCE_THREADS)
        self._gpu.launch("squared_rank_sums", grid=len(out), block=block, frames=frames, **arrays)
        return out

    def invert(self, matrix: Array) -> Array:
        import cupyx

        with cupyx.errstate(linalg="raise"):  # cuSOLVER's failures are otherwise ignored
            return self.xp.linalg.inv(matrix)
