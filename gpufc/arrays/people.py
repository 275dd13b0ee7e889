"""Measures of a cohort, from arrays of people x edges. Their results are always on the host."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from gpufc.arrays.devices import DevicePlacement, on_host, takes_cupy
from gpufc.backend import Array
from gpufc.cohort import identity, motion
from gpufc.cohort.rows import ArraySource, CohortMatrix, shared_columns
from gpufc.docstrings import fill_doc
from gpufc.errors import InputError
from gpufc.store.scratch import FrameAllocator


def as_rows(device: str | None, **arrays: ArrayLike | Array) -> list[CohortMatrix]:
    """Return arrays of one shape, over the columns that are finite in all of them."""
    sources = [ArraySource(on_host(x)) for x in arrays.values()]
    first = sources[0].values
    for name, source in zip(arrays, sources, strict=True):
        x = source.values
        if x.ndim != 2 or x.dtype.kind not in "fiub" or x.shape != first.shape or not x.size:
            raise InputError(
                f"{' and '.join(arrays)} must be numbers, as people x edges of one shape; {name} "
                f"is {x.dtype} of shape {x.shape}."
            )
    backend = DevicePlacement.of(next(iter(arrays.values())), device).backend
    columns = shared_columns(*sources)
    return [CohortMatrix(backend, source, columns) for source in sources]


def checked_numbers(name: str, x: ArrayLike, length: int, ndim: int = 1) -> np.ndarray:
    """Return a float64 vector, or a matrix, with this many rows."""
    try:
        values = np.asarray(x).astype(np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be numbers: {error}.") from None
    if values.ndim == 1 and ndim == 2:
        values = values[:, None]
    if values.ndim != ndim or len(values) != length:
        raise InputError(f"{name} must have {length} rows; its shape is {values.shape}.")
    if ndim == 2 and not np.isfinite(values).all():
        raise InputError(f"{name} has missing values. Leave those people out.")
    return values


@fill_doc
@takes_cupy("a", "b")
def fingerprint(
    a: ArrayLike | Array, b: ArrayLike | Array, *, device: str | None = None
) -> identity.Fingerprint:
    """Identify people across two sessions, by the Spearman correlation of their connectomes.

    It needs at least 2 people, and 3 edges that all of them have.

    Parameters
    ----------
    %(sessions)s
    %(device)s

    Returns
    -------
    Fingerprint
        An object with these attributes, whose arrays are in NumPy:

        accuracy : float
            The share of people whose best match is themselves, averaged over both directions.
            A tie is a miss.
        idiff : float
            100 x (the mean within-person minus the mean between-person similarity).
        within, between : numpy.ndarray of shape (n_people,)
            Each person's similarity with themselves, and their mean similarity with the others.
        distinctiveness : numpy.ndarray of shape (n_people,)
            The z-score (ddof 1) of a person's own similarity, within their row of `similarity`.
        similarity : numpy.ndarray of shape (n_people, n_people)
            The correlation of each row of `a` with each row of `b`.

    References
    ----------
    .. [1] Finn et al. (2015), for identification.
    .. [2] Amico and Goñi (2018), for Idiff.
    .. [3] Dickie et al. (2018), for distinctiveness.

    Examples
    --------
    >>> import gpufc
    >>> import numpy as np
    >>> rng = np.random.default_rng(0)
    >>> first = rng.normal(size=(10, 300))
    >>> second = first + rng.normal(size=(10, 300))
    >>> gpufc.fingerprint(first, second).accuracy
    1.0

    With two people's second sessions swapped, those two are missed:

    >>> second[[0, 1]] = second[[1, 0]]
    >>> gpufc.fingerprint(first, second).accuracy
    0.8
    """
    first, second = as_rows(device, a=a, b=b)
    return identity.fingerprint(first, second, FrameAllocator(2**62), first.shape[0])


@fill_doc
@takes_cupy("a", "b")
def i2c2(a: ArrayLike | Array, b: ArrayLike | Array, *, device: str | None = None) -> float:
    """Compute the image intraclass correlation: the reliability of whole connectomes.

    Parameters
    ----------
    %(sessions)s
    %(device)s

    Returns
    -------
    float
        1 - trace(within-person covariance) / trace(total covariance). It is 1 if the sessions
        are equal, near 0 if they are unrelated, and NaN if nothing varies.

    References
    ----------
    .. [1] Shou et al. (2013).

    Examples
    --------
    Half of the variance belongs to the person, and half to the session:

    >>> import gpufc
    >>> import numpy as np
    >>> trait, noise_1, noise_2 = np.random.default_rng(0).normal(size=(3, 50, 300))
    >>> round(gpufc.i2c2(trait + noise_1, trait + noise_2), 1)
    0.5
    """
    return identity.i2c2(*as_rows(device, a=a, b=b))


@fill_doc
@takes_cupy("edges")
def qcfc(
    edges: ArrayLike | Array,
    fd: ArrayLike,
    *,
    covariates: ArrayLike | None = None,
    distances: ArrayLike | None = None,
    device: str | None = None,
) -> motion.QcFc:
    """Correlate each edge with head motion across people, to see what denoising has left.

    Parameters
    ----------
    %(edges)s
    fd : array-like of shape (n_people,)
        Each person's mean framewise displacement, in mm. None may be missing.
    covariates : array-like of shape (n_people, n_covariates), optional
        Numbers, such as age, to regress out of both the edges and `fd`. An intercept is added.
    distances : array-like of shape (n_edges,), optional
        The length of each edge, such as the mm between its parcels' centroids.
    %(device)s

    Returns
    -------
    QcFc
        An object with these attributes:

        r, p : numpy.ndarray of shape (n_edges,)
            Each edge's correlation with `fd`, and its two-sided p. They are NaN for an edge
            that is left out or does not vary.
        median : float
            The median of the absolute correlations.
        share, share_fdr : float
            The share of the defined edges with p < 0.05, before and after Benjamini and
            Hochberg's correction.
        distance_dependence : float
            The Spearman correlation of `r` with `distances`, or NaN without those.

    References
    ----------
    .. [1] Ciric et al. (2017).

    Examples
    --------
    Motion drives a quarter of the edges:

    >>> import gpufc
    >>> import numpy as np
    >>> rng = np.random.default_rng(0)
    >>> fd = rng.uniform(0.05, 0.5, size=60)
    >>> edges = rng.normal(scale=0.1, size=(60, 200))
    >>> edges[:, :50] += fd[:, None]
    >>> result = gpufc.qcfc(edges, fd)
    >>> float(np.mean(result.r > 0.5))
    0.25
    """
    [rows] = as_rows(device, edges=edges)
    n_people, n_edges = rows.source.shape
    if covariates is None:
        covariates = np.empty((n_people, 0))
    nuisance = checked_numbers("covariates", covariates, n_people, ndim=2)
    lengths = None if distances is None else checked_numbers("distances", distances, n_edges)
    return motion.qcfc(rows, checked_numbers("fd", fd, n_people), nuisance, lengths)


@fill_doc
@takes_cupy("edges")
def typicality(edges: ArrayLike | Array, *, device: str | None = None) -> np.ndarray:
    """Correlate each person's connectome with the mean of the group.

    Parameters
    ----------
    %(edges)s
    %(device)s

    Returns
    -------
    numpy.ndarray of shape (n_people,)
        Pearson's r over the edges. The mean includes the person it is compared with.

    References
    ----------
    .. [1] Kopal et al. (2020).

    Examples
    --------
    Person 3 has far more noise than the others:

    >>> import gpufc
    >>> import numpy as np
    >>> rng = np.random.default_rng(0)
    >>> edges = rng.normal(size=300) + rng.normal(scale=0.3, size=(20, 300))
    >>> edges[3] += rng.normal(scale=2, size=300)
    >>> int(gpufc.typicality(edges).argmin())
    3
    """
    return motion.typicality(*as_rows(device, edges=edges))
