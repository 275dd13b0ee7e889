"""Tests and harmonisation across people. Their results are always on the host."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from gpufc.arrays.devices import takes_cupy
from gpufc.arrays.people import as_rows, checked_numbers
from gpufc.backend import Array
from gpufc.cohort.combat import Combat
from gpufc.cohort.inference import contrasts, linear
from gpufc.cohort.rows import ArraySource, CohortMatrix
from gpufc.docstrings import fill_doc
from gpufc.errors import InputError

if TYPE_CHECKING:
    import pandas as pd


@takes_cupy()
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

    values = np.asarray(values).astype(np.float64)
    if values.ndim != len(factors) + 1 or min(values.shape) < 2:
        raise InputError(
            f"values must have an axis of people and one for each of {list(factors)}, each of "
            f"length 2 or more; its shape is {values.shape}."
        )
    return pd.DataFrame(contrasts.repeated_anova(values, factors))


@takes_cupy()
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

    values = checked_numbers("values.T", np.asarray(values).T, len(names), ndim=2).T
    return pd.DataFrame(contrasts.paired_tests(values, names, test_over_train))


@fill_doc
@takes_cupy("values")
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
        The edges, voxels or other values to explain. Each column is tested on the people for whom
        it is finite.
    design : array-like of shape (n_people, n_regressors)
        Finite and linearly independent regressors, fewer than the people. No intercept is added,
        so include a column of ones.
    test : int or sequence of int
        The column or columns of `design` to test, counted from 0.
    %(device)s

    Returns
    -------
    LinearTest
        An object with these attributes. Its arrays are NaN for a column that too few people
        have, and all but `beta` also for one that the other regressors explain fully.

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
            The degrees of freedom of the tested regressors, and of the error, in a whole column.
        n, df_error : numpy.ndarray of shape (n_values,)
            The people who have each column, and the degrees of freedom of its own error.
        residual_sd, standard_error : numpy.ndarray of shape (n_values,)
            The SD of the error; and that of `beta`, if one regressor is tested.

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
    rows = CohortMatrix.with_gaps(rows.backend, rows.source)
    return linear.linear_test(rows, linear.Design(design[:, ~tested], design[:, tested]))


@takes_cupy()
def combat(
    values: ArrayLike | Array, site: ArrayLike, *, covariates: ArrayLike | None = None
) -> np.ndarray:
    """Remove each site's shift and scale by ComBat, as neuroCombat's parametric form does.

    To test the result, keep the site in the model: else unbalanced sites inflate significance.
    `glm` and `predict` do what is needed with their option `harmonise`.

    Parameters
    ----------
    values : array-like of shape (n_people, n_values)
        Edges or other values. Each column is harmonised on the people for whom it is finite, and
        one that does not vary within sites is left as it is.
    site : array-like of shape (n_people,)
        Each person's site, as text or numbers. There must be two or more, of two people or more.
    covariates : array-like of shape (n_people, n_covariates), optional
        Numbers, such as age or a dummy for sex, whose effects are kept.

    Returns
    -------
    numpy.ndarray of shape (n_people, n_values)
        In float32 if `values` is, and else in float64.

    References
    ----------
    .. [1] Johnson et al. (2007); Fortin et al. (2018).
    .. [2] Nygaard et al. (2016), for the inflation.

    Examples
    --------
    The second site adds 3 to every value:

    >>> import gpufc
    >>> import numpy as np
    >>> site = np.repeat([0, 1], 40)
    >>> values = np.random.default_rng(0).normal(size=(80, 200)) + 3 * site[:, None]
    >>> harmonised = gpufc.combat(values, site)
    >>> print(abs(harmonised[:40].mean() - harmonised[40:].mean()) < 0.01)
    True
    """
    x, sites = np.asarray(values), np.asarray(site)
    if x.ndim != 2 or x.dtype.kind not in "fiub" or not x.size or sites.shape != x.shape[:1]:
        raise InputError(
            f"values must be numbers, as people x values, and site must have one for each person; "
            f"they are {x.dtype} of shape {x.shape}, and of shape {sites.shape}."
        )
    if any(name is None or str(name) in ("nan", "<NA>") for name in sites):
        raise InputError("site has missing values. Leave those people out.")
    given = np.empty((len(x), 0)) if covariates is None else covariates
    rest = sites.astype(str), checked_numbers("covariates", given, len(x), ndim=2)
    source = ArraySource(np.ascontiguousarray(x, "f4" if x.dtype == np.float32 else "f8"))
    out, top = np.empty_like(source.values), 0
    for block in Combat.fit(source, *rest).harmonised(source, *rest):
        out[top : (top := top + len(block))] = block
    return out
