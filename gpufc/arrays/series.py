"""Denoising, parcellating and correlating arrays."""

import warnings

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import csr_array

from gpufc.arrays.devices import DevicePlacement, checked_tr, takes_cupy
from gpufc.backend import Array, Backend, Sparse
from gpufc.backend.blas import serial_blas
from gpufc.docstrings import fill_doc
from gpufc.errors import InputError, check_choice
from gpufc.scan.data.voxels import usable_columns
from gpufc.scan.denoising.censoring import keep_flags
from gpufc.scan.denoising.design import design_denoiser
from gpufc.scan.denoising.strategy import Strategy
from gpufc.scan.measures import regions
from gpufc.scan.measures.connectomes import KINDS, connectomes

_TILE_BYTES = 2**28


@fill_doc
@takes_cupy("x")
def clean(
    x: ArrayLike | Array,
    *,
    tr: float | None,
    confounds: ArrayLike | None = None,
    keep: ArrayLike | None = None,
    detrend: int = 1,
    high_pass: float | None = None,
    low_pass: float | None = None,
    filter_order: int = 2,
    padding: str = "constant",
    order: str = "orthogonal",
    device: str | None = None,
) -> Array:
    """Detrend and filter every series, and regress confounds out of it.

    Every fit has an intercept, so the series lose their means. Censored frames are filled by a
    cubic spline for the Butterworth filter, and take no part in the regression of confounds.

    Parameters
    ----------
    %(x)s
    tr : float or None
        The repetition time, in seconds. It may be None if there is no filter.
    confounds : array-like or DataFrame of shape (n_frames, n_regressors), optional
        The nuisance signals, with a row for every frame, censored ones too. NaN in the first row
        counts as 0. Constant and collinear columns are allowed.
    %(keep)s
    %(detrend)s
    high_pass : float, optional
        The lower edge of the band to keep, in Hz. By default, there is none.
    low_pass : float, optional
        The upper edge of the band to keep, in Hz. By default, there is none.
    %(filter_order)s
    %(padding)s
    %(order)s
    %(device)s

    Returns
    -------
    array of shape (n_kept_frames, n_series)
        The denoised series, as float32, in NumPy or CuPy as `x` is.

    Raises
    ------
    InputError
        If an argument is wrong, or the kept frames do not exceed the rank of the design.

    Warns
    -----
    UserWarning
        If a cutoff is dropped because it is at or above the Nyquist frequency, or if no degrees
        of freedom are left.

    References
    ----------
    %(denoising_references)s

    Examples
    --------
    Two series that share nothing but an artefact of motion:

    >>> import gpufc
    >>> import numpy as np
    >>> rng = np.random.default_rng(0)
    >>> motion = rng.normal(size=(400, 1))
    >>> x = 1000 + 5 * motion + rng.normal(size=(400, 2))
    >>> print(np.corrcoef(x.T)[0, 1] > 0.9)
    True
    >>> cleaned = gpufc.clean(x, tr=2.0, confounds=motion, high_pass=0.01, low_pass=0.08)
    >>> print(abs(np.corrcoef(cleaned.T)[0, 1]) < 0.2)
    True

    Censored frames are not in the result:

    >>> gpufc.clean(x, tr=2.0, confounds=motion, keep=np.arange(5, 400)).shape
    (395, 2)
    """
    strategy = Strategy(
        detrend=detrend,
        high_pass=high_pass,
        low_pass=low_pass,
        filter_order=filter_order,
        padding=padding,
        order=order,
    )
    placement = DevicePlacement.of(x, device)
    series = placement.series(x)
    is_kept = keep_flags(None if keep is None else np.asarray(keep), len(series))
    regressors = _regressors(confounds, is_kept)
    with serial_blas():  # or else its idle threads spin on, beside the kernel's
        design = design_denoiser(strategy, checked_tr(tr), regressors, is_kept)
    for note in design.notes:
        warnings.warn(note, stacklevel=3)
    [cleaned] = placement.backend.denoise(series, [design.denoiser])
    return placement.answer(cleaned)


def _regressors(confounds: ArrayLike | None, keep: np.ndarray) -> np.ndarray:
    if confounds is None:
        return np.empty((len(keep), 0))
    try:
        matrix = np.asarray(confounds).astype(np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"confounds must be an array or a table of numbers: {error}.") from None
    if matrix.ndim == 1:
        matrix = matrix[:, None]
    if matrix.ndim != 2 or len(matrix) != len(keep):
        raise InputError(
            f"confounds has shape {matrix.shape}, but x has {len(keep)} frames. Give a row for "
            "every frame, censored ones too."
        )
    matrix[0, np.isnan(matrix[0])] = 0
    missing = np.argwhere(~np.isfinite(matrix) & keep[:, None])
    if missing.size:
        row, column = missing[0]
        name = list(getattr(confounds, "columns", range(matrix.shape[1])))[column]
        raise InputError(
            f"confounds column {name!r} is {matrix[row, column]} in row {row}. Censor that frame "
            "with keep, or leave the column out."
        )
    return matrix


@fill_doc
@takes_cupy("x")
def parcellate(
    x: ArrayLike | Array, labels: ArrayLike, *, aggregate: str = "mean", device: str | None = None
) -> Array:
    """Reduce the series of each parcel to one.

    Series that are constant or not finite are left out, and a parcel that loses more than half
    of its series in this way is NaN. If `x` has one frame, it is taken as a map, and only values
    that are not finite are left out.

    Parameters
    ----------
    %(x)s
    labels : array-like of shape (n_series,)
        The parcel of each series, rounded to a whole number. 0 stands for no parcel.
    aggregate : {"mean", "eigen"}, default="mean"
        The mean of a parcel's series, or their first eigenvariate. The series are not centred
        for the eigenvariate, so that of raw data is close to a mean weighted by intensity.
    %(device)s

    Returns
    -------
    array of shape (n_frames, n_parcels)
        A column for each label but 0, in ascending order, in NumPy or CuPy as `x` is. It is
        float32 if that can hold the type of `x` exactly, and else float64.

    References
    ----------
    .. [1] Friston et al. (2006), for the eigenvariate.

    Examples
    --------
    Label 2 comes first, and then the mean of the two series with label 4:

    >>> import gpufc
    >>> import numpy as np
    >>> x = np.array([[1.0, 3.0, 5.0], [2.0, 6.0, 7.0]])
    >>> gpufc.parcellate(x, labels=[4, 4, 2])
    array([[5., 2.],
           [7., 4.]])
    """
    check_choice("aggregate", aggregate, regions.AGGREGATES)
    placement = DevicePlacement.of(x, device)
    backend = placement.backend
    series = placement.series(x)
    members = _members(np.asarray(labels), series.shape[1])
    as_float32 = series.astype(np.float32, copy=False)
    usable = _usable(backend, as_float32)
    weights, _ = regions.usable_weights(members, np.diff(members.indptr), usable)
    if aggregate == "mean" or weights.shape[0] == 0:
        result = backend.weighted_sums(series, Sparse.upload(backend, weights), series.dtype.type)
    else:
        result = _eigenvariates(backend, as_float32, weights).astype(series.dtype)
    return placement.answer(result + regions.blanks(backend, weights))


def _members(labels: np.ndarray, n: int) -> csr_array:
    """Return parcels x series, with a 1 where a series belongs to a parcel."""
    if labels.shape != (n,) or labels.dtype.kind not in "fiub" or not np.isfinite(labels).all():
        raise InputError(
            f"labels must be one finite number for each of the {n} series of x; it is "
            f"{labels.dtype} of shape {labels.shape}."
        )
    rounded = np.rint(labels).astype(np.int64)
    columns = np.flatnonzero(rounded)
    values, parcels = np.unique(rounded[columns], return_inverse=True)
    return csr_array((np.ones(len(columns)), (parcels, columns)), shape=(len(values), n))


def _usable(backend: Backend, x: Array) -> np.ndarray:
    if len(x) == 1:  # a single map: nothing can vary
        return np.isfinite(backend.download(x)[0])
    return usable_columns(backend, [(np.arange(len(x)), x)], x.shape[1])


def _eigenvariates(backend: Backend, x: Array, weights: csr_array) -> Array:
    xp = backend.xp
    index = weights.indices.astype(np.int64)
    if index.size and (np.diff(index) == 1).all():  # parcels lie side by side: no copy
        return backend.eigenvariates(x, index[0] + weights.indptr.astype(np.int64))[0]
    parts = []
    for starts in regions.parcel_tiles(weights.indptr, _TILE_BYTES // (4 * len(x))):
        tile = xp.empty((len(x), int(starts[-1] - starts[0])), np.float32)
        backend.gather(x, backend.upload(index[starts[0] : starts[-1]]), tile)
        parts.append(backend.eigenvariates(tile, starts - starts[0])[0])
    return xp.concatenate(parts, axis=1)


@fill_doc
@takes_cupy("x")
def connectome(x: ArrayLike | Array, *, kind: str = "fisherz", device: str | None = None) -> Array:
    """Compute the connectivity between every two series.

    Parameters
    ----------
    %(x)s
    %(kind)s
    %(device)s

    Returns
    -------
    array of shape (n_series, n_series)
        A symmetric float32 matrix, in NumPy or CuPy as `x` is. The row and column of a series
        that is not finite are NaN. So are those of a constant one, except that its covariance
        is 0. Fisher z stays finite, since r is clipped at 1 - 1e-7.

    References
    ----------
    .. [1] Ledoit and Wolf (2004), for the precision behind the partial correlation.

    Examples
    --------
    >>> import gpufc
    >>> import numpy as np
    >>> x = np.array([[1, 1], [2, 3], [3, 2]])
    >>> gpufc.connectome(x, kind="correlation")
    array([[1. , 0.5],
           [0.5, 1. ]], dtype=float32)
    >>> gpufc.connectome(x).round(3)  # arctanh(0.5)
    array([[0.   , 0.549],
           [0.549, 0.   ]], dtype=float32)
    """
    check_choice("kind", kind, KINDS)
    placement = DevicePlacement.of(x, device)
    [matrix] = connectomes(placement.backend, [placement.series(x, min_frames=2)], kind)
    return placement.answer(matrix)
