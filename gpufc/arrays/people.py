"""Measures of a cohort, from arrays of people x edges. Their results are always on the host."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from gpufc.arrays.devices import DevicePlacement, on_host
from gpufc.cohort import contrasts, identity, linear, motion
from gpufc.cohort.rows import ArraySource, CohortMatrix, shared_columns
from gpufc.errors import InputError
from gpufc.store.scratch import FrameAllocator


def as_rows(device: str | None, **arrays: Any) -> list[CohortMatrix]:
    """Return arrays of one shape, over the columns that are finite in all of them."""
    sources = [ArraySource(on_host(x)) for x in arrays.values()]
    for name, source in zip(arrays, sources, strict=True):
        x, first = source.values, sources[0].values
        if x.ndim != 2 or x.dtype.kind not in "fiub" or x.shape != first.shape or not x.size:
            raise InputError(
                f"{' and '.join(arrays)} must be numbers, as people x edges of one shape; {name} "
                f"is {x.dtype} of shape {x.shape}."
            )
    backend = DevicePlacement.of(next(iter(arrays.values())), device).backend
    columns = shared_columns(*sources)
    return [CohortMatrix(backend, source, columns) for source in sources]


def numbers(name: str, x: Any, length: int, axes: int = 1) -> np.ndarray:
    """Return a float64 vector, or a matrix, with this many rows."""
    try:
        values = on_host(x).astype(np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be numbers: {error}.") from None
    values = values[:, None] if (values.ndim, axes) == (1, 2) else values
    if values.ndim != axes or len(values) != length:
        raise InputError(f"{name} must have {length} rows; its shape is {values.shape}.")
    if axes == 2 and not np.isfinite(values).all():
        raise InputError(f"{name} has missing values. Leave those people out.")
    return values


def fingerprint(a: Any, b: Any, *, device: str | None = None) -> identity.Fingerprint:
    """Identify people across two sessions, by the Spearman correlation of their connectomes.

    `a` and `b` are people x edges, in the same order. Edges that someone lacks are left out.

    Examples
    --------
    >>> a = np.random.default_rng(0).normal(size=(5, 40))
    >>> fingerprint(a, a**3).accuracy
    1.0
    """
    first, second = as_rows(device, a=a, b=b)
    return identity.fingerprint(first, second, FrameAllocator(2**62), first.shape[0])


def i2c2(a: Any, b: Any, *, device: str | None = None) -> float:
    """Return 1 - trace(within-person covariance) / trace(total covariance), of people x edges."""
    return identity.i2c2(*as_rows(device, a=a, b=b))


def qcfc(
    edges: Any, fd: Any, *, covariates: Any = None, distances: Any = None, device: str | None = None
) -> motion.QcFc:
    """Correlate each edge with mean FD across people.

    Parameters
    ----------
    edges : array, people x edges
    fd : array of each person's mean FD
    covariates : array, people x covariates, optional
        Regressed out of both.
    distances : array of each edge's length, optional
    """
    [rows] = as_rows(device, edges=edges)
    people, count = rows.source.shape
    given = numbers(
        "covariates", np.empty((people, 0)) if covariates is None else covariates, people, 2
    )
    lengths = None if distances is None else numbers("distances", distances, count)
    return motion.qcfc(rows, numbers("fd", fd, people), given, lengths)


def typicality(edges: Any, *, device: str | None = None) -> np.ndarray:
    """Return the Pearson correlation of each row of people x edges with their mean."""
    return motion.typicality(*as_rows(device, edges=edges))


def repeated_anova(values: Any, factors: Sequence[str] = ("variant",)) -> Any:
    """Return a table of the effects in people x levels (x levels ...) of the named factors."""
    import pandas as pd

    values = on_host(values).astype(np.float64)
    if values.ndim != len(factors) + 1 or min(values.shape) < 2:
        raise InputError(
            f"values must have an axis of people and one for each of {list(factors)}, each of "
            f"length 2 or more; its shape is {values.shape}."
        )
    return pd.DataFrame(contrasts.repeated_anova(values, factors))


def paired_tests(values: Any, names: Sequence[str], *, test_over_train: float = 0.0) -> Any:
    """Return a table of paired t-tests between the columns of people x variants.

    For cross-validation scores (folds x variants), give the size of a test set over that of its
    training set, and the test is Nadeau and Bengio's corrected one.
    """
    import pandas as pd

    values = numbers("values.T", on_host(values).T, len(names), 2).T
    return pd.DataFrame(contrasts.paired_tests(values, names, test_over_train))


def linear_test(
    values: Any, design: Any, test: Any, *, device: str | None = None
) -> linear.LinearTest:
    """Fit one linear model to every column of people x values, and test some of its regressors.

    `design` is people x regressors, with its own intercept. `test` is a column of it, or several.
    """
    [rows] = as_rows(device, values=values)
    design = numbers("design", design, rows.shape[0], 2)
    tested = np.isin(np.arange(design.shape[1]), test)
    if tested.sum() != np.size(test) or not tested.any():
        raise InputError(
            f"test must name columns of the design, from 0 to {len(tested) - 1}; not {test}."
        )
    linear.check_design(design, [f"column {n}" for n in range(len(tested))])
    return linear.linear_test(rows, design[:, ~tested], design[:, tested])
