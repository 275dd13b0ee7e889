"""A batch of denoisers, packed so that each step is one launch for them all."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gpufc.backend.cuda.launcher import WARP, Launcher, pieces, threads_for
from gpufc.backend.cuda.memory import in_tiles
from gpufc.backend.cuda.table import FILTER_CAPACITIES
from gpufc.backend.cuda.transfer import upload
from gpufc.backend.interface import Array, Denoiser

# Our regression reads the data once for each GROUP regressors. Above this rank it is a full
# matrix product, which cuBLAS does better, one denoiser at a time.
LARGEST_BATCHED_RANK = 64

_GROUP, _SLICES, _RUN = 8, 4, 8  # as in regress.cu and fill_gaps.cu


class Plan(NamedTuple):
    """One denoiser's sizes and offsets; `PlanField` in common.cuh describes them."""

    frames: int
    kept_frames: int
    work_row: int
    beta_row: int
    out_row: int
    origin_row: int
    kept: int
    fill_starts: int
    fill_rows: int
    fill_weights: int
    before_rank: int
    before_basis: int
    before_dual: int
    after_rank: int
    after_basis: int
    sections: int
    edge: int
    coefficients: int
    head: int
    carry: int
    tail: int


class _LargeFit(NamedTuple):
    rows: slice  # of the work array
    basis: Array
    dual: Array


class _Pool:
    """Small arrays laid end to end, for one upload."""

    def __init__(self, dtype: type) -> None:
        self._parts: list[np.ndarray] = [np.empty(0, dtype)]
        self._size = 0

    def add(self, x: np.ndarray) -> int:
        """Return the offset at which x will lie."""
        self._parts.append(x.ravel())
        self._size += x.size
        return self._size - x.size

    def joined(self) -> np.ndarray:
        return np.concatenate(self._parts, dtype=self._parts[0].dtype)


def denoise(gpu: Launcher, x: Array, denoisers: Sequence[Denoiser], tile_bytes: int) -> list[Array]:
    if not denoisers:
        return []
    batch = _Batch(gpu, denoisers)
    out = gpu.cupy.empty((batch.out_rows, x.shape[1]), np.float32)
    series_bytes = np.broadcast_to(batch.series_bytes(), x.shape[1])
    in_tiles(series_bytes, tile_bytes, lambda left, right: batch.apply(x, left, right - left, out))
    return [out[plan.out_row : plan.out_row + plan.kept_frames] for plan in batch.plans]


class _Batch:
    """The designs of some denoisers, on the device."""

    def __init__(self, gpu: Launcher, denoisers: Sequence[Denoiser]) -> None:
        self.gpu = gpu
        self.plans: list[Plan] = []
        self.work_rows = self.beta_rows = self.out_rows = 0
        self._large_before: list[_LargeFit] = []
        self._large_after: list[_LargeFit] = []
        indices, reals = _Pool(np.int64), _Pool(np.float64)
        for denoiser in denoisers:
            self._add(denoiser, indices, reals)
        plans = np.array(self.plans, np.int64)
        self._largest = Plan(*plans.max(axis=0).tolist())
        self._indices = upload(gpu.cupy, indices.joined())
        self._designs = {
            "plans": upload(gpu.cupy, plans),
            "reals": upload(gpu.cupy, reals.joined()),
        }

    def _add(self, denoiser: Denoiser, indices: _Pool, reals: _Pool) -> None:
        frames = len(denoiser.kept) + len(denoiser.gaps)
        before, dual, after = denoiser.before_basis, denoiser.before_dual, denoiser.after_basis
        if len(denoiser.gaps):  # with zeros in the gaps, both regressions run over whole series
            after = np.zeros((frames, after.shape[1]))
            after[denoiser.kept] = denoiser.after_basis
        cupy = self.gpu.cupy
        rows = slice(self.work_rows, self.work_rows + frames)
        if before.shape[1] > LARGEST_BATCHED_RANK:
            self._large_before.append(_LargeFit(rows, upload(cupy, before), upload(cupy, dual)))
            before = dual = before[:, :0]
        if after.shape[1] > LARGEST_BATCHED_RANK:
            basis = upload(cupy, after)
            self._large_after.append(_LargeFit(rows, basis, basis))
            after = after[:, :0]
        fill_starts, fill_rows, fill_weights = _frames_from_rows(denoiser)
        plan = Plan(
            frames=frames,
            kept_frames=len(denoiser.kept),
            work_row=self.work_rows,
            beta_row=self.beta_rows,
            out_row=self.out_rows,
            origin_row=int(denoiser.rows[0]),
            kept=indices.add(denoiser.kept),
            fill_starts=indices.add(fill_starts),
            fill_rows=indices.add(fill_rows),
            fill_weights=reals.add(fill_weights),
            before_rank=before.shape[1],
            before_basis=reals.add(before),
            before_dual=reals.add(dual),
            after_rank=after.shape[1],
            after_basis=reals.add(after),
            sections=len(denoiser.filter.sections),
            edge=denoiser.filter.head.shape[1],
            coefficients=reals.add(denoiser.filter.sections),
            head=reals.add(denoiser.filter.head),
            carry=reals.add(denoiser.filter.carry),
            tail=reals.add(denoiser.filter.tail),
        )
        self.plans.append(plan)
        self.work_rows += frames
        self.beta_rows += max(plan.before_rank, plan.after_rank, 1)
        self.out_rows += plan.kept_frames

    def series_bytes(self) -> int:
        """Return the working memory that `apply` takes for each series."""
        products = (sum(fit.basis.shape) for fit in self._large_before + self._large_after)
        return 8 * (self.work_rows + self.beta_rows + max(products, default=0))

    def apply(self, x: Array, left: int, width: int, out: Array) -> None:
        """Denoise `width` columns of x from `left` on, into the same columns of out."""
        launch = self.gpu.launch
        largest = self._largest
        count = len(self.plans)
        work = self.gpu.cupy.empty((self.work_rows, width), np.float64)
        betas = self.gpu.cupy.empty((self.beta_rows, width), np.float64)
        tile = {"work": work, "width": width, **self._designs}
        place = {"series": x.shape[1], "left": left, "indices": self._indices}
        threads = threads_for(width)
        tiles = pieces(width, threads)
        frame_grid = (tiles * pieces(largest.frames, _RUN), count)

        def fit_betas(rank: int, after: bool) -> None:
            grid = (pieces(width, WARP) * pieces(rank, _GROUP), count)
            launch("fit_betas", grid=grid, block=(WARP, _SLICES), after=after, betas=betas, **tile)

        launch("fill_gaps", grid=frame_grid, block=threads, x=x, **place, **tile)
        _regress(work, self._large_before)
        if largest.before_rank:
            fit_betas(largest.before_rank, after=False)
            launch("remove_fit", grid=frame_grid, block=threads, betas=betas, **tile)
        if largest.sections:
            capacity = next(
                (n for n in FILTER_CAPACITIES if n >= largest.sections), largest.sections
            )
            launch("zero_phase", grid=(tiles, count), block=threads, MOST=capacity, **tile)
        _regress(work, self._large_after)
        fit_betas(largest.after_rank, after=True)
        launch(
            "store_residuals", grid=frame_grid, block=threads, betas=betas, out=out, **place, **tile
        )


def _regress(work: Array, fits: list[_LargeFit]) -> None:
    for fit in fits:
        series = work[fit.rows]
        series -= fit.basis @ (fit.dual.T @ series)


def _frames_from_rows(denoiser: Denoiser) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return, in compressed rows, the weights that make all T working frames from rows of x."""
    counts = np.ones(len(denoiser.kept) + len(denoiser.gaps), np.int64)
    counts[denoiser.gaps] = np.diff(denoiser.fill.indptr)
    starts = np.concatenate([[0], np.cumsum(counts)])
    filling = np.ones(starts[-1], bool)
    filling[starts[denoiser.kept]] = False
    rows, weights = np.empty(starts[-1], np.int64), np.ones(starts[-1])
    rows[~filling] = denoiser.rows
    rows[filling] = denoiser.rows[denoiser.fill.indices]
    weights[filling] = denoiser.fill.data
    return starts, rows, weights
