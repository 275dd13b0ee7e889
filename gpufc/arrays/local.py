"""Despiking, ALFF, fALFF and ReHo on arrays."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import csr_array, eye_array

from gpufc.arrays.devices import DevicePlacement, checked_tr, takes_cupy
from gpufc.backend import Array
from gpufc.docstrings import fill_doc
from gpufc.errors import InputError
from gpufc.scan.data.voxels import usable_columns
from gpufc.scan.denoising import despiking
from gpufc.scan.denoising.censoring import keep_flags
from gpufc.scan.denoising.design import need_tr
from gpufc.scan.denoising.strategy import Strategy
from gpufc.scan.measures.amplitudes import Alff, Spectrum
from gpufc.scan.measures.homogeneity import kendall_w

_TILE_VALUES = 2**25


def _float32(series: Array) -> Array:
    """Without its offset, a float64 series loses fewer digits."""
    return series if series.dtype == np.float32 else (series - series[0]).astype(np.float32)


@fill_doc
@takes_cupy("x")
def despike(x: ArrayLike | Array, *, device: str | None = None) -> Array:
    """Squash each series' spikes, as AFNI's ``3dDespike -NEW`` does.

    Parameters
    ----------
    %(x)s
    %(device)s

    Returns
    -------
    array of shape (n_frames, n_series)
        In float32, and in NumPy or CuPy as `x` is. A series that is not all finite becomes NaN.

    References
    ----------
    .. [1] Cox (1996), for AFNI.

    Examples
    --------
    >>> import gpufc
    >>> import numpy as np
    >>> x = np.random.default_rng(0).normal(100, 1, (60, 1))
    >>> x[20] = 200
    >>> bool(gpufc.despike(x).max() < 105)
    True
    """
    placement = DevicePlacement.of(x, device)
    series = placement.series(x, min_frames=despiking.LEAST_FRAMES).astype(np.float32, copy=False)
    return placement.answer(despiking.despike(placement.backend, series))


def _amplitude(
    fractional: bool,
    x: ArrayLike | Array,
    tr: float,
    band: tuple[float | None, float | None],
    keep: ArrayLike | None,
    device: str | None,
) -> Array:
    placement = DevicePlacement.of(x, device)
    series = placement.series(x, min_frames=4)
    checked = Strategy(high_pass=band[0], low_pass=band[1])
    flags = keep_flags(None if keep is None else np.asarray(keep), len(series))
    if flags.sum() < 4:
        raise InputError(f"keep leaves {flags.sum()} frame(s), too few for a spectrum.")
    spectrum = Spectrum(flags, need_tr(checked_tr(tr), "ALFF"), checked.high_pass, checked.low_pass)
    return placement.answer(Alff(placement.backend, spectrum, fractional)(_float32(series)))


@fill_doc
@takes_cupy("x")
def alff(
    x: ArrayLike | Array,
    *,
    tr: float,
    high_pass: float | None = 0.01,
    low_pass: float | None = 0.08,
    keep: ArrayLike | None = None,
    device: str | None = None,
) -> Array:
    """Compute the amplitude of low-frequency fluctuations of denoised series, as XCP-D does.

    Parameters
    ----------
    %(x)s
    %(spectrum)s
    %(device)s

    Returns
    -------
    array of shape (n_series,)
        Twice the mean amplitude within the band; NaN for a constant series.

    References
    ----------
    .. [1] Zang et al. (2007).

    Examples
    --------
    >>> import gpufc
    >>> import numpy as np
    >>> wave = np.sin(2 * np.pi * 0.05 * np.arange(100))[:, None]
    >>> gpufc.alff(wave, tr=1).round(3)  # 2 x 0.707, over 7 frequencies
    array([0.202], dtype=float32)
    """
    return _amplitude(False, x, tr, (high_pass, low_pass), keep, device)


@fill_doc
@takes_cupy("x")
def falff(
    x: ArrayLike | Array,
    *,
    tr: float,
    high_pass: float | None = 0.01,
    low_pass: float | None = 0.08,
    keep: ArrayLike | None = None,
    device: str | None = None,
) -> Array:
    """Compute the band's share of all amplitudes, of series that have not been band-passed.

    Parameters
    ----------
    %(x)s
    %(spectrum)s
    %(device)s

    Returns
    -------
    array of shape (n_series,)
        From 0 to 1; NaN for a constant series.

    References
    ----------
    .. [1] Zou et al. (2008).

    Examples
    --------
    >>> import gpufc
    >>> import numpy as np
    >>> waves = np.sin(2 * np.pi * np.outer(np.arange(100), [0.05, 0.2]))
    >>> gpufc.falff(waves @ [[3], [1]], tr=1).round(3)
    array([0.75], dtype=float32)
    """
    return _amplitude(True, x, tr, (high_pass, low_pass), keep, device)


@fill_doc
@takes_cupy("x")
def reho(x: ArrayLike | Array, neighbours: Any, *, device: str | None = None) -> Array:
    """Compute regional homogeneity: Kendall's W of each series with its neighbours.

    Parameters
    ----------
    %(x)s
    neighbours : sparse matrix or array of shape (n_series, n_series)
        Not zero where a row's series has the column's as a neighbour. The diagonal is ignored.
    %(device)s

    Returns
    -------
    array of shape (n_series,)
        In float32. A series that is constant or not all finite has NaN, and is no one's neighbour.

    References
    ----------
    .. [1] Zang et al. (2004).

    Examples
    --------
    >>> import gpufc
    >>> x = [[1, 2, 3], [2, 4, 2], [3, 9, 1]]
    >>> gpufc.reho(x, [[0, 1, 0], [1, 0, 1], [0, 1, 0]]).round(2)
    array([1.  , 0.11, 0.  ], dtype=float32)
    """
    placement = DevicePlacement.of(x, device)
    backend, series = placement.backend, _float32(placement.series(x, min_frames=2))
    frames, count = series.shape
    if np.shape(neighbours) != (count, count):
        raise InputError(f"neighbours must be {count} x {count}, not {np.shape(neighbours)}.")
    usable = np.flatnonzero(usable_columns(backend, [(np.arange(frames), series)], count))
    groups = csr_array((csr_array(neighbours) != 0) + eye_array(count, dtype=bool))[usable][
        :, usable
    ]

    def columns(index: np.ndarray) -> Array:
        tile = backend.xp.empty((frames, len(index)), np.float32)
        backend.gather(series, backend.upload(usable[index].astype(np.int64)), tile)
        return tile

    found = np.full(count, np.nan, np.float32)
    found[usable] = kendall_w(backend, columns, groups, _TILE_VALUES // frames + 1)
    return placement.answer(backend.upload(found))
