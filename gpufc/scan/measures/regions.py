"""Regional series: means and eigenvariates, before or after denoising, for many variants."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse import csr_array, vstack

from gpufc.backend import Array, Backend
from gpufc.errors import InputError
from gpufc.scan.data.means import Means, level_and_deviations
from gpufc.scan.data.parcellation import Parcellation
from gpufc.scan.data.reduction import over_columns
from gpufc.scan.data.voxels import Voxels
from gpufc.scan.denoising.censoring import FrameSelection
from gpufc.scan.denoising.despiking import despiked_for
from gpufc.scan.denoising.fitting import FittedStrategy
from gpufc.scan.denoising.smoothing import fold, smoothed, smoothing_passes
from gpufc.scan.denoising.strategy import Strategy

AGGREGATES = ("mean", "eigen")
LEVELS = ("region", "voxel")
MIN_COVERAGE = 0.5
_LEAST_RAW_TSNR, _DARK_SHARE = 5, 0.02


@dataclass(frozen=True, eq=False)
class RegionalRequest:
    """One combination to compute."""

    parcellation: Parcellation
    fitted: FittedStrategy
    aggregate: str = "mean"
    level: str = "region"


@dataclass(frozen=True, eq=False)
class RegionalSeries:
    """Denoised regional series, on the device, with the quality of each region on the host."""

    parcellation: Parcellation
    series: Array  # kept frames x parcels, float32
    raw: np.ndarray  # all frames x parcels: the means before denoising
    coverage: np.ndarray
    tsnr: np.ndarray
    explained: np.ndarray | None  # by each eigenvariate


def coverage_of(
    weight: np.ndarray, sizes: np.ndarray, least: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return each parcel's usable share, and whether that is enough."""
    coverage = np.minimum(weight / np.where(sizes > 0, sizes, 1), 1)
    return coverage, (coverage >= least - 1e-12) & (weight > 0)


def usable_weights(
    weights: csr_array, sizes: np.ndarray, usable: np.ndarray, least: float = MIN_COVERAGE
) -> tuple[csr_array, np.ndarray]:
    """Return weights that average each parcel's usable columns, and each parcel's coverage.

    A parcel that is covered too little gets an empty row.
    """
    total = weights @ usable.astype(np.float64)
    coverage, covered = coverage_of(total, sizes, least)
    share = np.where(covered, 1 / np.where(total > 0, total, 1), 0)
    values = weights.data * usable[weights.indices] * np.repeat(share, np.diff(weights.indptr))
    means = csr_array((values, weights.indices.copy(), weights.indptr.copy()), weights.shape)
    means.eliminate_zeros()
    return means, coverage


def blanks(backend: Backend, weights: csr_array) -> Array:
    """Return what to add to each parcel's series: NaN where it has no weights, else 0."""
    return backend.upload(np.where(np.diff(weights.indptr) > 0, 0, np.nan).astype(np.float32))


def regional_from_means(
    backend: Backend, parcellation: Parcellation, means: Means, fits: Sequence[FittedStrategy]
) -> list[RegionalSeries]:
    """Denoise an atlas's means by each strategy. They must cover the frames of all."""
    by_usable: dict[object, list[FittedStrategy]] = defaultdict(list)
    for fitted in fits:
        usable = means.usable_doubtful(fitted.selection.keep)
        by_usable[usable.tobytes(), fitted.strategy.min_coverage].append(fitted)
    results = {}
    for alike in by_usable.values():
        values, weight = means.over_usable(alike[0].selection.keep)
        coverage, covered = coverage_of(weight, parcellation.sizes, alike[0].strategy.min_coverage)
        raw = np.where(covered, values, np.nan)
        denoised = backend.denoise(
            backend.upload(raw), [fitted.design.denoiser for fitted in alike]
        )
        tsnrs: dict[bytes, np.ndarray] = {}
        for fitted, series in zip(alike, denoised, strict=True):
            if (key := fitted.selection.keep.tobytes()) not in tsnrs:
                tsnrs[key] = tsnr(raw[fitted.selection.keep])
            series = series if fitted.scale == 1 else series * fitted.scale
            results[fitted] = RegionalSeries(parcellation, series, raw, coverage, tsnrs[key], None)
    return [results[fitted] for fitted in fits]


def voxel_means(
    voxels: Voxels, parcellation: Parcellation, strategy: Strategy, selection: FrameSelection
) -> Means:
    """Return an atlas's means of the scan, once a strategy has despiked and smoothed it."""
    voxels = despiked_for(voxels, strategy, selection)
    usable, fwhm_mm = voxels.usable(selection.keep), strategy.fwhm_mm
    passes = smoothing_passes(voxels, usable, fwhm_mm) if fwhm_mm else []
    weights = over_columns(parcellation.weights, voxels.elements)
    averaging, _ = usable_weights(weights, parcellation.sizes, usable, 0)
    means = voxels.backend.download(voxels.sums(fold(averaging, passes)))
    no_doubtful = np.empty((voxels.frames, 0), np.float32), np.empty((0, weights.shape[0]))
    weight = weights @ usable.astype(np.float64)
    return Means(*level_and_deviations(means, compact=True), weight, voxels.frames, *no_doubtful)


def regional_series(voxels: Voxels, requests: Sequence[RegionalRequest]) -> list[RegionalSeries]:
    """Compute every combination, passing over the voxels once for all that share a mask."""
    groups = defaultdict(list)
    for request in requests:
        strategy, selection = request.fitted.strategy, request.fitted.selection
        seen = despiked_for(voxels, strategy, selection)
        usable = seen.usable(selection.keep)
        groups[seen, usable.tobytes(), strategy.fwhm_mm, strategy.min_coverage].append(request)
    results: dict[RegionalRequest, RegionalSeries] = {}
    for (seen, *_), group in groups.items():
        results.update(_with_shared_mask(seen, group))
    return [results[request] for request in requests]


def _with_shared_mask(
    voxels: Voxels, requests: list[RegionalRequest]
) -> Iterator[tuple[RegionalRequest, RegionalSeries]]:
    """Compute requests that have the same usable voxels and the same smoothing."""
    backend = voxels.backend
    atlases = list(dict.fromkeys(request.parcellation for request in requests))
    fitted_strategies = list(dict.fromkeys(request.fitted for request in requests))
    usable = voxels.usable(fitted_strategies[0].selection.keep)
    strategy = fitted_strategies[0].strategy
    fwhm_mm, least = strategy.fwhm_mm, strategy.min_coverage
    weights_and_coverage = [
        usable_weights(atlas.weights[:, voxels.elements], atlas.sizes, usable, least)
        for atlas in atlases
    ]

    # Denoising is linear, so the mean of denoised voxels is the denoised mean, at either level.
    stacked = vstack([weights for weights, _ in weights_and_coverage], format="csr")
    passes = smoothing_passes(voxels, usable, fwhm_mm) if fwhm_mm else []
    means = voxels.sums(fold(stacked, passes))
    eigen_requests = [request for request in requests if request.aggregate == "eigen"]
    if eigen_requests:
        eigen_atlases = {request.parcellation for request in eigen_requests}
        if any(atlas.probabilistic for atlas in eigen_atlases):
            raise InputError(
                "Eigenvariates are not defined for probability maps. Use --aggregate mean, or an "
                "atlas of labels."
            )
        voxels = smoothed(voxels, passes)
    denoisers = [fitted.design.denoiser for fitted in fitted_strategies]
    denoised = dict(zip(fitted_strategies, backend.denoise(means, denoisers), strict=True))
    raw_means = backend.download(means)

    stop = 0
    for atlas, (weights, coverage) in zip(atlases, weights_and_coverage, strict=True):
        start = stop
        stop = start + len(coverage)
        blank = blanks(backend, weights)
        raw = np.where(np.diff(weights.indptr) > 0, raw_means[:, start:stop], np.nan)
        eigenvariates = _eigenvariates(
            voxels,
            weights,
            [request for request in eigen_requests if request.parcellation is atlas],
        )
        tsnr_by_keep: dict[bytes, np.ndarray] = {}
        for request in requests:
            if request.parcellation is not atlas:
                continue
            explained = None
            if request in eigenvariates:
                series, explained = eigenvariates[request]
            else:
                series = denoised[request.fitted][:, start:stop]
            series = series * request.fitted.scale + blank
            keep = request.fitted.selection.keep
            key = keep.tobytes()
            if key not in tsnr_by_keep:
                tsnr_by_keep[key] = tsnr(raw[keep])
            yield (
                request,
                RegionalSeries(atlas, series, raw, coverage, tsnr_by_keep[key], explained),
            )


def tsnr(x: np.ndarray) -> np.ndarray:
    """Return each series' mean over its standard deviation."""
    spread = x.std(axis=0)
    return x.mean(axis=0) / np.where(spread > 0, spread, np.nan)


def dark_parcels(regional: RegionalSeries) -> np.ndarray:
    """Flag the parcels whose level is a small share of the others', unless the scan is centred."""
    known = np.isfinite(regional.tsnr)
    if not known.any() or np.percentile(regional.tsnr[known], 75) < _LEAST_RAW_TSNR:
        return np.zeros(len(known), bool)
    levels = np.abs(regional.raw[len(regional.raw) // 2])
    return known & (levels < _DARK_SHARE * np.percentile(np.nan_to_num(levels[known]), 75))


def parcel_tiles(starts: np.ndarray, columns: int) -> Iterator[np.ndarray]:
    """Split parcels' offsets into pieces of at most this many columns, or of one parcel."""
    first = 0
    while first < len(starts) - 1:
        last_that_fits = int(np.searchsorted(starts, starts[first] + columns, "right")) - 1
        last = max(last_that_fits, first + 1)
        yield starts[first : last + 1].astype(np.int64)
        first = last


def _eigenvariates(
    voxels: Voxels, weights: csr_array, requests: list[RegionalRequest]
) -> dict[RegionalRequest, tuple[Array, np.ndarray]]:
    """Return each request's denoised eigenvariates, and the share of variance that they explain."""
    if not requests:
        return {}
    backend = voxels.backend
    xp = backend.xp
    region_level = [request for request in requests if request.level == "region"]
    voxel_level = [request for request in requests if request.level == "voxel"]
    tile_columns = voxels.tile_columns(copies=1 + max(len(voxel_level), 1))
    tiles_by_request = defaultdict(list)
    for starts in parcel_tiles(weights.indptr, tile_columns):
        x = voxels.columns(weights.indices[starts[0] : starts[-1]])
        offsets = starts - starts[0]
        by_kept_frames: dict[bytes, tuple[Array, Array]] = {}
        for request in region_level:
            rows = request.fitted.design.denoiser.rows
            key = rows.tobytes()
            if key not in by_kept_frames:
                by_kept_frames[key] = backend.eigenvariates(_rows(backend, x, rows), offsets)
            tiles_by_request[request].append(by_kept_frames[key])
        cleaned = backend.denoise(x, [request.fitted.design.denoiser for request in voxel_level])
        for request in voxel_level:
            tiles_by_request[request].append(backend.eigenvariates(cleaned.pop(0), offsets))
        del x
    results = {}
    for request, tiles in tiles_by_request.items():
        series = xp.concatenate([tile_series for tile_series, _ in tiles], axis=1)
        if request.level == "region":
            rows = np.arange(len(series), dtype=np.int32)
            [series] = backend.denoise(series, [replace(request.fitted.design.denoiser, rows=rows)])
        explained = backend.download(xp.concatenate([shares for _, shares in tiles]))
        results[request] = series.astype(np.float32, copy=False), explained
    return results


def _rows(backend: Backend, x: Array, rows: np.ndarray) -> Array:
    if rows[-1] - rows[0] + 1 == len(rows):
        return x[int(rows[0]) : int(rows[-1]) + 1]
    return x[backend.upload(rows)]
