"""Regional series: means and eigenvariates, before or after denoising, for many variants."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse import csr_array, vstack

from gpufc.backend import Array, Backend
from gpufc.errors import InputError
from gpufc.scan.data.parcellation import Parcellation
from gpufc.scan.data.voxels import Voxels
from gpufc.scan.denoising.fitting import FittedStrategy
from gpufc.scan.denoising.smoothing import fold, smoothed, smoothing_passes

AGGREGATES = ("mean", "eigen")
LEVELS = ("region", "voxel")
MIN_COVERAGE = 0.5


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


def usable_weights(
    weights: csr_array, sizes: np.ndarray, usable: np.ndarray
) -> tuple[csr_array, np.ndarray]:
    """Return weights that average each parcel's usable columns, and each parcel's coverage.

    A parcel that is covered too little gets an empty row.
    """
    total = weights @ usable.astype(np.float64)
    coverage = np.minimum(total / np.where(sizes > 0, sizes, 1), 1)
    share = np.where(coverage >= MIN_COVERAGE - 1e-12, 1 / np.where(total > 0, total, 1), 0)
    values = weights.data * usable[weights.indices] * np.repeat(share, np.diff(weights.indptr))
    means = csr_array((values, weights.indices.copy(), weights.indptr.copy()), weights.shape)
    means.eliminate_zeros()
    return means, coverage


def blanks(backend: Backend, weights: csr_array) -> Array:
    """Return what to add to each parcel's series: NaN where it has no weights, else 0."""
    return backend.upload(np.where(np.diff(weights.indptr) > 0, 0, np.nan).astype(np.float32))


def regional_series(voxels: Voxels, wanted: Sequence[RegionalRequest]) -> list[RegionalSeries]:
    """Compute every combination, passing over the voxels once for all that share a mask."""
    groups = defaultdict(list)
    for one in wanted:
        groups[one.fitted.usable.tobytes(), one.fitted.strategy.fwhm_mm].append(one)
    results: dict[RegionalRequest, RegionalSeries] = {}
    for group in groups.values():
        results.update(_with_one_mask(voxels, group))
    return [results[one] for one in wanted]


def _with_one_mask(
    voxels: Voxels, wanted: list[RegionalRequest]
) -> Iterator[tuple[RegionalRequest, RegionalSeries]]:
    backend = voxels.backend
    atlases = list(dict.fromkeys(one.parcellation for one in wanted))
    fitted_strategies = list(dict.fromkeys(one.fitted for one in wanted))
    placed = [
        usable_weights(atlas.weights[:, voxels.elements], atlas.sizes, fitted_strategies[0].usable)
        for atlas in atlases
    ]
    # Denoising is linear, so the mean of denoised voxels is the denoised mean, at either level.
    stacked, passes = vstack([weights for weights, _ in placed], format="csr"), []
    if fwhm_mm := fitted_strategies[0].strategy.fwhm_mm:
        passes = smoothing_passes(voxels, fitted_strategies[0].usable, fwhm_mm)
    means = voxels.sums(fold(stacked, passes))
    if eigen_atlases := {one.parcellation for one in wanted if one.aggregate == "eigen"}:
        if any(atlas.probabilistic for atlas in eigen_atlases):
            raise InputError(
                "Eigenvariates are not defined for probability maps. Use --aggregate mean, or an "
                "atlas of labels."
            )
        voxels = smoothed(voxels, passes)
    denoisers = [fitted.design.denoiser for fitted in fitted_strategies]
    denoised = dict(zip(fitted_strategies, backend.denoise(means, denoisers), strict=True))
    all_raw, stop = backend.download(means), 0
    for atlas, (weights, coverage) in zip(atlases, placed, strict=True):
        start, stop = stop, stop + len(coverage)
        blank = blanks(backend, weights)
        raw = np.where(np.diff(weights.indptr) > 0, all_raw[:, start:stop], np.nan)
        here = [one for one in wanted if one.parcellation is atlas]
        eigen = _eigenvariates(voxels, weights, [one for one in here if one.aggregate == "eigen"])
        snrs = {one.fitted.selection.keep.tobytes(): one.fitted.selection.keep for one in here}
        snrs = {key: tsnr(raw[keep]) for key, keep in snrs.items()}
        for one in here:
            series, explained = eigen.get(one) or (denoised[one.fitted][:, start:stop], None)
            series = series * one.fitted.scale + blank
            snr = snrs[one.fitted.selection.keep.tobytes()]
            yield one, RegionalSeries(atlas, series, raw, coverage, snr, explained)


def tsnr(x: np.ndarray) -> np.ndarray:
    """Return each series' mean over its standard deviation."""
    spread = x.std(axis=0)
    return x.mean(axis=0) / np.where(spread > 0, spread, np.nan)


def parcel_tiles(starts: np.ndarray, columns: int) -> Iterator[np.ndarray]:
    """Split parcels' offsets into pieces of at most this many columns, or of one parcel."""
    first = 0
    while first < len(starts) - 1:
        last = max(int(np.searchsorted(starts, starts[first] + columns, "right")) - 1, first + 1)
        yield starts[first : last + 1].astype(np.int64)
        first = last


def _eigenvariates(
    voxels: Voxels, weights: csr_array, wanted: list[RegionalRequest]
) -> dict[RegionalRequest, tuple[Array, np.ndarray]]:
    if not wanted:
        return {}
    backend, xp = voxels.backend, voxels.backend.xp
    at_voxels = [one for one in wanted if one.level == "voxel"]
    pieces = defaultdict(list)
    for starts in parcel_tiles(weights.indptr, voxels.tile_columns(1 + max(len(at_voxels), 1))):
        x = voxels.columns(weights.indices[starts[0] : starts[-1]])
        offsets = starts - starts[0]
        of_kept: dict[bytes, tuple[Array, Array]] = {}
        for one in wanted:
            if one.level == "region":
                rows = one.fitted.design.denoiser.rows
                if (key := rows.tobytes()) not in of_kept:
                    of_kept[key] = backend.eigenvariates(_rows(backend, x, rows), offsets)
                pieces[one].append(of_kept[key])
        cleaned = backend.denoise(x, [one.fitted.design.denoiser for one in at_voxels])
        for one in at_voxels:
            pieces[one].append(backend.eigenvariates(cleaned.pop(0), offsets))
        del x
    results = {}
    for one, parts in pieces.items():
        series = xp.concatenate([part[0] for part in parts], axis=1)
        if one.level == "region":
            rows = np.arange(len(series), dtype=np.int32)
            [series] = backend.denoise(series, [replace(one.fitted.design.denoiser, rows=rows)])
        explained = backend.download(xp.concatenate([part[1] for part in parts]))
        results[one] = series.astype(np.float32, copy=False), explained
    return results


def _rows(backend: Backend, x: Array, rows: np.ndarray) -> Array:
    if rows[-1] - rows[0] + 1 == len(rows):
        return x[int(rows[0]) : int(rows[-1]) + 1]
    return x[backend.upload(rows)]
