"""Support vector regression through cuML."""

from typing import Any

import numpy as np

from gpufc.backend.interface import Array
from gpufc.errors import DeviceError


def fit_svr(
    cupy: Any, kernel: Array, y: np.ndarray, c: float, epsilon: float
) -> tuple[np.ndarray, float]:
    try:
        from cuml.svm import SVR
    except ImportError as error:
        raise DeviceError(
            f"cuML cannot be imported ({error}). Install gpufc[cuda12] or gpufc[cuda13], or pass "
            "--fits sklearn."
        ) from None
    # cuML takes all of its cache at each fit, 1 GiB by default, so it gets what the matrix needs.
    megabytes = float(np.clip(2 * kernel.nbytes / 2**20, 16, 1024))
    model = SVR(
        kernel="precomputed", C=c, epsilon=epsilon, cache_size=megabytes, output_type="numpy"
    )
    model.fit(kernel, cupy.asarray(y, np.float64))
    weights = np.bincount(model.support_, model.dual_coef_.ravel(), len(y))
    return weights, float(np.ravel(model.intercept_)[0])
