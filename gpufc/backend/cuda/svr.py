"""Support vector regression through cuML."""

from typing import Any

import numpy as np

from gpufc.backend.cuda.memory import keep_pool
from gpufc.backend.faults import device_call, reported
from gpufc.backend.interface import Array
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


def fit_svr(
    cupy: Any, kernel: Array, y: np.ndarray, c: float, epsilon: float
) -> tuple[np.ndarray, float]:
    # cuML takes all of its cache at each fit, 1 GiB by default, so it gets what the matrix needs.
    megabytes = float(np.clip(2 * kernel.nbytes / 2**20, 16, 1024))
    model = import_svr(cupy)(
        kernel="precomputed", C=c, epsilon=epsilon, cache_size=megabytes, output_type="numpy"
    )
    with device_call():
        model.fit(kernel, cupy.asarray(y, np.float64))
    weights = np.bincount(model.support_, model.dual_coef_.ravel(), len(y))
    return weights, float(np.ravel(model.intercept_)[0])
