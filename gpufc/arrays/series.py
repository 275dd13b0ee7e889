"""Denoising, parcellating and correlating arrays."""

import warnings
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from gpufc.arrays.devices import DevicePlacement, checked_tr, on_host
from gpufc.backend import Array, Backend, Sparse
from gpufc.errors import InputError, check_choice
from gpufc.scan.data.voxels import usable_columns
from gpufc.scan.denoising.censoring import keep_flags
from gpufc.scan.denoising.design import design_denoiser
from gpufc.scan.denoising.strategy import Strategy
from gpufc.scan.measures import regions
from gpufc.scan.measures.connectomes import KINDS, connectomes

_TILE_BYTES = 2**28


def clean(
    x: Any,
    *,
    tr: float | None,
    confounds: Any = None,
    keep: Any = None,
    detrend: int = 1,
    high_pass: float | None = None,
    low_pass: float | None = None,
    filter_order: int = 2,
    padding: str = "constant",
    order: str = "orthogonal",
    device: str | None = None,
) -> Any:
    """Detrend, filter, and regress confounds out of every series.

    Parameters
    ----------
    x : array, frames x series
    tr : float or None
        Seconds between frames. Only a filter needs it.
    confounds : array or DataFrame, frames x regressors, optional
        NaN in the first row counts as 0.
    keep : array of booleans or of indices, optional
        The frames that are not censored. Values in other frames are never read.
    detrend : int
        The degree of the polynomial to remove; 0 removes the mean alone.
    high_pass, low_pass : float, optional
        The band to keep, in Hz.
    filter_order : int
        The order of the Butterworth filter, which runs forward and backward.
    padding : {"constant", "odd"}
        As XCP-D, or as nilearn.
    order : {"orthogonal", "sequential", "joint"}
        Filter the regressors with the data; regress and then filter; or do both in one fit.
    device : {"auto", "cpu", "cuda"}, optional
        Where to compute. By default, where x is.

    Returns
    -------
    array, kept frames x series, float32
        NumPy or CuPy, as x is.

    Examples
    --------
    >>> x = np.random.default_rng(0).normal(1000, 10, (100, 3))
    >>> clean(x, tr=2.0, high_pass=0.01, low_pass=0.08, keep=np.arange(5, 100)).shape
    (95, 3)
    """
    strategy = Strategy(
        detrend=detrend,
        high_pass=high_pass,
        low_pass=low_pass,
        filter_order=filter_order,
        padding=padding,
        order=order,
    )
    placing = DevicePlacement.of(x, device)
    series = placing.series(x)
    flags = keep_flags(None if keep is None else on_host(keep), len(series))
    design = design_denoiser(strategy, checked_tr(tr), _regressors(confounds, flags), flags)
    for note in design.notes:
        warnings.warn(note, stacklevel=2)
    return placing.answer(placing.backend.denoise(series, [design.denoiser])[0])


def _regressors(confounds: Any, keep: np.ndarray) -> np.ndarray:
    if confounds is None:
        return np.empty((len(keep), 0))
    try:
        matrix = on_host(confounds).astype(np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"confounds must be an array or a table of numbers: {error}.") from None
    matrix = matrix[:, None] if matrix.ndim == 1 else matrix
    if matrix.ndim != 2 or len(matrix) != len(keep):
        raise InputError(
            f"confounds has shape {matrix.shape}, but x has {len(keep)} frames. Give a row for "
            "every frame, censored ones too."
        )
    matrix[0, np.isnan(matrix[0])] = 0
    if (bad := np.argwhere(~np.isfinite(matrix) & keep[:, None])).size:
        row, column = bad[0]
        name = list(getattr(confounds, "columns", range(matrix.shape[1])))[column]
        raise InputError(
            f"confounds column {name!r} is {matrix[row, column]} in row {row}. Censor that frame "
            "with keep, or leave the column out."
        )
    return matrix


def parcellate(x: Any, labels: Any, *, aggregate: str = "mean", device: str | None = None) -> Any:
    """Reduce the series of each parcel to one.

    Series that are constant or not finite are left out. A parcel that loses more than half of
    its series so is NaN.

    Parameters
    ----------
    x : array, frames x series
    labels : array of one whole number for each series
        0 belongs to no parcel.
    aggregate : {"mean", "eigen"}
        The mean, or the first eigenvariate of the series as they are (not centred).
    device : {"auto", "cpu", "cuda"}, optional
        Where to compute. By default, where x is.

    Returns
    -------
    array, frames x parcels
        A column for each non-zero label, ascending; float64 if x is, else float32.

    Examples
    --------
    >>> parcellate(np.array([[1.0, 3.0, 5.0], [2.0, 6.0, 7.0]]), [4, 4, 2])
    array([[5., 2.],
           [7., 4.]])
    """
    check_choice("aggregate", aggregate, regions.AGGREGATES)
    placing = DevicePlacement.of(x, device)
    backend, series = placing.backend, placing.series(x)
    members = _members(on_host(labels), series.shape[1])
    single = series.astype(np.float32, copy=False)
    usable = _usable(backend, single)
    weights, _ = regions.usable_weights(members, np.diff(members.indptr), usable)
    if aggregate == "mean" or weights.shape[0] == 0:
        result = backend.weighted_sums(series, Sparse.upload(backend, weights), series.dtype.type)
    else:
        result = _eigenvariates(backend, single, weights).astype(series.dtype)
    return placing.answer(result + regions.blanks(backend, weights))


def _members(labels: np.ndarray, n: int) -> csr_array:
    if labels.shape != (n,) or labels.dtype.kind not in "fiub" or not np.isfinite(labels).all():
        raise InputError(
            f"labels must be one finite number for each of the {n} series of x; it is "
            f"{labels.dtype} of shape {labels.shape}."
        )
    whole = np.rint(labels).astype(np.int64)
    columns = np.flatnonzero(whole)
    values, parcels = np.unique(whole[columns], return_inverse=True)
    return csr_array((np.ones(len(columns)), (parcels, columns)), shape=(len(values), n))


def _usable(backend: Backend, x: Array) -> np.ndarray:
    if len(x) == 1:  # a single map: nothing can vary
        return np.isfinite(backend.download(x)[0])
    return usable_columns(backend, [(np.arange(len(x)), x)], x.shape[1])


def _eigenvariates(backend: Backend, x: Array, weights: csr_array) -> Array:
    index, xp = weights.indices.astype(np.int64), backend.xp
    if index.size and (np.diff(index) == 1).all():  # parcels lie side by side: no copy
        return backend.eigenvariates(x, index[0] + weights.indptr.astype(np.int64))[0]
    parts = []
    for starts in regions.parcel_tiles(weights.indptr, _TILE_BYTES // (4 * len(x))):
        tile = xp.empty((len(x), int(starts[-1] - starts[0])), np.float32)
        backend.gather(x, backend.upload(index[starts[0] : starts[-1]]), tile)
        parts.append(backend.eigenvariates(tile, starts - starts[0])[0])
    return xp.concatenate(parts, axis=1)


def connectome(x: Any, *, kind: str = "fisherz", device: str | None = None) -> Any:
    """Return the connectivity between every two series.

    Parameters
    ----------
    x : array, frames x series
    kind : {"fisherz", "correlation", "partial", "covariance"}
        Pearson's r or its arctanh (with a zero diagonal); partial correlation from the
        Ledoit-Wolf precision; or the sample covariance.
    device : {"auto", "cpu", "cuda"}, optional
        Where to compute. By default, where x is.

    Returns
    -------
    array, series x series, float32
        NaN in the row and column of a series for which the measure is undefined.

    Examples
    --------
    >>> connectome(np.array([[1, 1], [2, 3], [3, 2]]), kind="correlation")
    array([[1. , 0.5],
           [0.5, 1. ]], dtype=float32)
    """
    check_choice("kind", kind, KINDS)
    placing = DevicePlacement.of(x, device)
    return placing.answer(connectomes(placing.backend, [placing.series(x, min_frames=2)], kind)[0])
