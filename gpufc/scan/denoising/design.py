"""Designing the linear map that denoises a run: once, on the host, in float64."""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from scipy.sparse import csr_array

from gpufc.backend import Denoiser
from gpufc.errors import Excluded, InputError
from gpufc.scan.denoising import filters
from gpufc.scan.denoising.strategy import Strategy

# Columns enter a fit with unit norm. A direction weaker than this is rounding error.
_RANK_TOLERANCE = 1e-11
_LARGEST_INVERSE = 1e5  # of a triangle; squared, it leaves float64 enough digits for a second pass
_SMALLEST_FILL_WEIGHT = 1e-15  # spline weights fall by a factor of 3.7 a frame


@dataclass(frozen=True, eq=False)
class DenoisingDesign:
    """A denoiser, and what it costs."""

    denoiser: Denoiser
    used: np.ndarray  # for each regressor: whether it varies over the kept frames
    dof: int  # kept frames, less the design's rank and the Fourier terms outside the band
    notes: tuple[str, ...]
    keep: np.ndarray  # of the frames that it spans
    filtered: np.ndarray | None  # the columns behind the denoiser's last basis, in all frames

    @cached_property
    def gap_weights(self) -> np.ndarray:
        """The censored frames of the denoised series, as weights of the raw kept frames.

        As in XCP-D, they are the filled and filtered series, less the fit to the kept frames.
        """
        denoiser, last = self.denoiser, self.denoiser.after_basis
        kept, gaps = np.flatnonzero(self.keep), np.flatnonzero(~self.keep)
        fill = spline_weights(kept, gaps).toarray()
        if not len(denoiser.filter.sections):
            return fill - fill @ last @ last.T
        w = np.zeros((len(self.keep), len(kept)))
        w[kept], w[gaps] = np.eye(len(kept)), fill
        w -= denoiser.before_basis @ (denoiser.before_dual.T @ w)
        w = filters.apply_filter(denoiser.filter, w)
        if self.filtered is None:
            return w[gaps]
        in_gaps = self.filtered[gaps] @ np.linalg.lstsq(self.filtered[kept], last, 1e-15)[0]
        return w[gaps] - in_gaps @ (last.T @ w[kept])


def design_denoiser(
    strategy: Strategy, tr: float | None, regressors: np.ndarray, keep: np.ndarray, first: int = 0
) -> DenoisingDesign:
    """Design the denoising of the frames from `first` on.

    `keep` has a flag and `regressors` a row for each of those frames. Rows that are not kept are
    never read.
    """
    frames = len(keep)
    kept, gaps = np.flatnonzero(keep), np.flatnonzero(~keep)
    if len(kept) == 0:
        raise Excluded(f"0 of {frames} frames are kept.")
    band, notes = _band(strategy, tr)
    nuisance, used = _standardise(regressors[kept])
    trends, _ = _trends(frames, strategy.detrend)
    butterworth = bool(band) and strategy.order != "joint"
    columns = [trends[kept], nuisance]
    if band and not butterworth:
        columns.append(filters.fourier_terms(band, frames)[kept] / np.sqrt(frames))
    basis = _orthonormal(np.hstack(columns))
    rank = basis.shape[1]
    if len(kept) <= rank:
        raise Excluded(
            f"{len(kept)} of {frames} frames are kept, which does not exceed the rank of the "
            f"design ({rank}, from {sum(part.shape[1] for part in columns)} columns)."
        )

    dof, filtered = len(kept) - rank, None
    if butterworth:
        dof -= sum(map(len, filters.outside_band(band, frames)))
        denoiser, filtered = _with_filter(
            strategy, band, kept, gaps, trends, nuisance, basis, first
        )
    else:
        no_columns = np.empty((len(kept), 0))
        denoiser = Denoiser(
            rows=_int32(first + kept),
            kept=_int32(np.arange(len(kept))),
            gaps=_int32(gaps[:0]),
            fill=csr_array((0, len(kept))),
            before_basis=no_columns,
            before_dual=no_columns,
            filter=filters.NO_FILTER,
            after_basis=basis,
        )
    if dof <= 0:
        notes.append(
            "No degrees of freedom are left after censoring, regressors and the band, so the "
            "connectome is unreliable. Use fewer regressors or a wider band."
        )
    return DenoisingDesign(denoiser, used, max(dof, 0), tuple(notes), keep, filtered)


def _with_filter(
    strategy: Strategy,
    band: filters.Band,
    kept: np.ndarray,
    gaps: np.ndarray,
    trends: np.ndarray,
    nuisance: np.ndarray,
    basis: np.ndarray,
    first: int,
) -> tuple[Denoiser, np.ndarray | None]:
    zero_phase = filters.butterworth(band, strategy.filter_order, strategy.padding, len(trends))
    fill = spline_weights(kept, gaps)

    def all_frames(in_kept: np.ndarray, in_gaps: np.ndarray | float) -> np.ndarray:
        out = np.empty((len(trends), in_kept.shape[1]))
        out[kept] = in_kept
        out[gaps] = in_gaps
        return out

    if strategy.order == "sequential":
        # Filling the residuals equals filling the data, less the filled fit.
        before = all_frames(basis, fill @ basis)
        dual = all_frames(basis, 0.0)
        after, columns = basis[:, :0], None
    else:
        before = dual = _trends(len(trends), strategy.detrend)[1]
        filled = all_frames(nuisance, fill @ nuisance)
        filtered = filters.apply_filter(zero_phase, filled - before @ (before.T @ filled))
        columns = np.hstack([trends[:, :1], filtered])
        after = _orthonormal(columns[kept])
    denoiser = Denoiser(
        rows=_int32(first + kept),
        kept=_int32(kept),
        gaps=_int32(gaps),
        fill=fill,
        before_basis=before,
        before_dual=dual,
        filter=zero_phase,
        after_basis=after.copy(),
    )
    return denoiser, columns


def _band(strategy: Strategy, tr: float | None) -> tuple[filters.Band, list[str]]:
    if not (strategy.high_pass or strategy.low_pass):
        return filters.Band(None, None), []
    return filters.usable_band(strategy.high_pass, strategy.low_pass, need_tr(tr, "filtering"))


def need_tr(tr: float | None, purpose: str) -> float:
    """Return the TR, which is never assumed."""
    if tr is None:
        raise InputError(
            f"The repetition time is not stated anywhere, or the run's VolumeTiming is uneven, and "
            f"{purpose} needs one. For evenly spaced frames, give it in seconds with --tr, a "
            "manifest's tr column, or RepetitionTime in a JSON sidecar; for others, do without "
            f"{purpose}."
        )
    return tr


def _standardise(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the columns that vary, centred and with unit norm, and which those are."""
    varies = np.ptp(x, axis=0) > 1e-13 * np.abs(x).max(axis=0)
    centred = x[:, varies] - x[:, varies].mean(axis=0)
    return centred / np.linalg.norm(centred, axis=0), varies


@lru_cache(16)
def _trends(frames: int, degree: int) -> tuple[np.ndarray, np.ndarray]:
    """Return Legendre's polynomials, and an orthonormal basis of them. Neither may be changed."""
    trends = np.polynomial.legendre.legvander(np.linspace(-1, 1, frames), degree) / np.sqrt(frames)
    return trends, _orthonormal(trends)


def _orthonormal(x: np.ndarray) -> np.ndarray:
    """Return a basis of the columns: by Cholesky's QR, twice, if they are far from dependent."""
    from scipy.linalg.lapack import dpotrf, dtrtri

    basis = x
    for _ in range(2):
        triangle, failed = dpotrf(basis.T @ basis)
        inverse = triangle if failed else dtrtri(triangle)[0]
        if failed or not np.linalg.norm(inverse) < _LARGEST_INVERSE:
            break
        basis = basis @ inverse
    else:
        return basis
    vectors, values, _ = np.linalg.svd(x, full_matrices=False)
    return np.ascontiguousarray(vectors[:, values > _RANK_TOLERANCE])


def spline_weights(kept: np.ndarray, gaps: np.ndarray) -> csr_array:
    """Return the gaps x kept weights of a not-a-knot cubic spline that is flat beyond its ends."""
    if len(gaps) == 0:
        return csr_array((0, len(kept)))
    return _spline_weights(*(frames.astype(np.int64).tobytes() for frames in (kept, gaps)))


@lru_cache(16)  # strategies that censor alike share them
def _spline_weights(kept_bytes: bytes, gaps_bytes: bytes) -> csr_array:
    from scipy.interpolate import BSpline, make_interp_spline
    from scipy.sparse import vstack
    from scipy.sparse.linalg import splu

    kept, gaps = np.frombuffer(kept_bytes, np.int64), np.frombuffer(gaps_bytes, np.int64)
    degree = min(3, len(kept) - 1)
    knots = make_interp_spline(kept, np.zeros(len(kept)), k=degree).t
    solver = splu(BSpline.design_matrix(kept.astype(float), knots, degree).T.tocsc())
    at_gaps = BSpline.design_matrix(np.clip(gaps, kept[0], kept[-1]).astype(float), knots, degree)
    pieces = []
    for start in range(0, len(gaps), 256):
        weights = solver.solve(at_gaps[start : start + 256].T.toarray()).T
        pieces.append(csr_array(np.where(np.abs(weights) > _SMALLEST_FILL_WEIGHT, weights, 0)))
    return vstack(pieces, format="csr")


def _int32(indices: np.ndarray) -> np.ndarray:
    return indices.astype(np.int32)
