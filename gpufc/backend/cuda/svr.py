"""Support vector regression through cuML, and the scaling of its input."""

from typing import Any

import numpy as np

from gpufc.backend.cuda.memory import keep_pool
from gpufc.backend.faults import device_call, reported
from gpufc.backend.interface import LEAST_EDGE_VARIANCE, LEAST_PERSON_VARIANCE, Array
from gpufc.errors import DeviceError


def import_svr(cupy: Any) -> Any:
    """Return cuML's SVR, or raise a `DeviceError` whose first sentence is the cause."""
    try:
        from cuml.svm import SVR
    except Exception as error:
        raise DeviceError(
            "cuML cannot be imported. On Linux, install gpufc[cuda12] or gpufc[cuda13]; or pass "
            f"--fits sklearn. {reported(error)}"
        ) from None
    finally:
        keep_pool(cupy)
    return SVR


def standardised_edges(cupy: Any, x: Array, shares: Array) -> tuple[Array, Array, Array]:
    """Scale folds x edges x people in place. `shares` is 1 / n for a fold's n training people."""

    def reciprocal_root(variance: Array, least: float) -> Array:
        return 1 / cupy.sqrt(cupy.where(variance > least, variance, np.inf))

    x -= x[:, :1].copy()  # leaves a constant exactly 0, which its mean would not
    x -= x.mean(axis=1, keepdims=True)
    x *= reciprocal_root((x * x).mean(axis=1, keepdims=True), LEAST_PERSON_VARIANCE)
    mean = x @ shares
    x -= mean
    unbiased = shares / (1 - shares.max(axis=1, keepdims=True))
    scale = reciprocal_root((x * x) @ unbiased, LEAST_EDGE_VARIANCE)
    x *= scale
    return x.transpose(0, 2, 1), mean[..., 0], scale[..., 0]


def fit_svr(
    cupy: Any, kernel: Array, y: np.ndarray, c: float, epsilon: float
) -> tuple[np.ndarray, float]:
    # cuML takes all of its cache at each fit, 1 GiB by default, so it gets what the matrix needs.
    megabytes = float(np.clip(2 * kernel.nbytes / 2**20, 16, 1024))
    # A precomputed kernel needs no gamma, but cuML's default divides by the matrix's variance.
    model = import_svr(cupy)(
        kernel="precomputed",
        gamma=1.0,
        C=c,
        epsilon=epsilon,
        cache_size=megabytes,
        output_type="numpy",
    )
    with device_call():
        model.fit(kernel, cupy.asarray(y, np.float64))
    weights = np.bincount(model.support_, model.dual_coef_.ravel(), len(y))
    return weights, float(np.ravel(model.intercept_)[0])
