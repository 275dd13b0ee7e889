"""Measures of a cohort, from arrays of people x edges. Their results are always on the host."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from gpufc.arrays.devices import DevicePlacement, on_host
from gpufc.backend import Array
from gpufc.cohort import contrasts, identity, linear, motion
from gpufc.cohort.rows import ArraySource, CohortMatrix, shared_columns
from gpufc.docstrings import fill_doc
from gpufc.errors import InputError
from gpufc.store.scratch import FrameAllocator

if TYPE_CHECKING:
    import pandas as pd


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
        values = on_host(x).astype(np.float64)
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


def repeated_anova(values: ArrayLike, factors: Sequence[str] = ("variant",)) -> pd.DataFrame:
    """Test within-person factors and their interactions by a repeated-measures ANOVA.

    Sphericity is assumed, and the degrees of freedom are not corrected.

    Parameters
    ----------
    values : array-like of shape (n_people, n_levels, ...)
        A value for each person in each condition. After the people comes an axis for each
        factor, and every axis has a length of at least 2.
    factors : sequence of str, default=("variant",)
        The names of the factors, in the order of their axes.

    Returns
    -------
    pandas.DataFrame
        A row for each main effect and interaction, with the columns "effect", "f", "df",
        "df_error" and "p". F and p are NaN where the effect has no error variance.

    See Also
    --------
    paired_tests : Which levels differ.

    Examples
    --------
    Three strategies with two atlases, where only the strategy matters:

    >>> import gpufc
    >>> import numpy as np
    >>> values = np.random.default_rng(1).normal(size=(20, 3, 2))
    >>> values[:, 0] += 2
    >>> table = gpufc.repeated_anova(values, factors=["strategy", "atlas"])
    >>> table[["effect", "df", "df_error"]].assign(significant=table.p < 0.05)
                 effect  df  df_error  significant
    0          strategy   2        38         True
    1             atlas   1        19        False
    2  strategy x atlas   2        38        False
    """
    import pandas as pd

    values = on_host(values).astype(np.float64)
    if values.ndim != len(factors) + 1 or min(values.shape) < 2:
        raise InputError(
            f"values must have an axis of people and one for each of {list(factors)}, each of "
            f"length 2 or more; its shape is {values.shape}."
        )
    return pd.DataFrame(contrasts.repeated_anova(values, factors))


def paired_tests(
    values: ArrayLike, names: Sequence[str], *, test_over_train: float = 0.0
) -> pd.DataFrame:
    """Compare every two variants by a paired t-test.

    Parameters
    ----------
    values : array-like of shape (n_people, n_variants)
        A finite value for each person, or for each fold of a cross-validation, in each variant.
    names : sequence of str
        The name of each column.
    test_over_train : float, default=0.0
        For the scores of folds, the size of a test set over that of its training set: 1/4 for
        five folds. The variance of the mean difference is then that of the differences times
        1/n + `test_over_train`, since the training sets overlap. 0 gives the ordinary test.

    Returns
    -------
    pandas.DataFrame
        A row for each pair, with the names "a" and "b", the mean "difference" of a minus b, "t",
        "df", the two-sided "p", and "p_bonferroni", which corrects for the number of pairs.

    References
    ----------
    .. [1] Nadeau and Bengio (2003), for the corrected test.

    Examples
    --------
    >>> import gpufc
    >>> scores = [[0.5, 0.4], [0.6, 0.4], [0.4, 0.3], [0.7, 0.4], [0.5, 0.5]]
    >>> gpufc.paired_tests(scores, ["36p", "9p"]).round(2)
         a   b  difference     t  df     p  p_bonferroni
    0  36p  9p        0.14  2.75   4  0.05          0.05

    If the rows are five folds, the evidence is weaker:

    >>> gpufc.paired_tests(scores, ["36p", "9p"], test_over_train=1 / 4).round(2)
         a   b  difference     t  df     p  p_bonferroni
    0  36p  9p        0.14  1.83   4  0.14          0.14
    """
    import pandas as pd

    values = checked_numbers("values.T", on_host(values).T, len(names), ndim=2).T
    return pd.DataFrame(contrasts.paired_tests(values, names, test_over_train))


@fill_doc
def linear_test(
    values: ArrayLike | Array,
    design: ArrayLike,
    test: int | Sequence[int] | np.ndarray,
    *,
    device: str | None = None,
) -> linear.LinearTest:
    """Fit one linear model to every column, and test some regressors given the others.

    Parameters
    ----------
    values : array-like of shape (n_people, n_values)
        The edges, voxels or other values to explain. A column that is not finite for everyone
        is not tested.
    design : array-like of shape (n_people, n_regressors)
        Finite and linearly independent regressors, fewer than the people. No intercept is added,
        so include a column of ones.
    test : int or sequence of int
        The column or columns of `design` to test, counted from 0.
    %(device)s

    Returns
    -------
    LinearTest
        An object with these attributes. Its arrays are NaN for a column that is not tested, and
        all but `beta` also for one that the other regressors explain fully.

        statistic : numpy.ndarray of shape (n_values,)
            t if one regressor is tested, and else F.
        p, q : numpy.ndarray of shape (n_values,)
            The p-value, which is two-sided for t, and the same after Benjamini and Hochberg's
            correction over the columns.
        r : numpy.ndarray of shape (n_values,)
            The partial correlation; for F, the multiple partial correlation.
        beta : numpy.ndarray of shape (n_tested, n_values)
            The coefficients of the tested regressors, in the order of `design`.
        df : tuple of int
            The degrees of freedom of the tested regressors, and of the error.

    Examples
    --------
    Of 100 edges, the eighth grows by 0.02 a year:

    >>> import gpufc
    >>> import numpy as np
    >>> rng = np.random.default_rng(0)
    >>> age = rng.uniform(20, 80, size=50)
    >>> edges = rng.normal(scale=0.1, size=(50, 100))
    >>> edges[:, 7] += 0.02 * age
    >>> result = gpufc.linear_test(edges, np.column_stack([np.ones(50), age]), test=1)
    >>> np.flatnonzero(result.q < 0.001)
    array([7])
    >>> round(float(result.beta[0, 7]), 2), result.df
    (0.02, (1, 48))
    """
    [rows] = as_rows(device, values=values)
    design = checked_numbers("design", design, rows.shape[0], ndim=2)
    tested = np.isin(np.arange(design.shape[1]), test)
    if tested.sum() != np.size(test) or not tested.any():
        raise InputError(
            f"test must name columns of the design, from 0 to {len(tested) - 1}; not {test}."
        )
    linear.check_design(design, [f"column {n}" for n in range(len(tested))])
    return linear.linear_test(rows, design[:, ~tested], design[:, tested])
