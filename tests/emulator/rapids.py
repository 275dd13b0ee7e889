"""Strict stand-ins for dask-cuda and cuML, after their 26.10 sources."""

import numpy as np

from tests.emulator.arrays import ndarray, wrap
from tests.emulator.cupy import module
from tests.emulator.kernels import launches


def LocalCUDACluster(
    *, n_workers, threads_per_worker, memory_limit, device_memory_limit, local_directory, **kwargs
):
    from distributed import LocalCluster

    if n_workers > 2:
        raise ValueError("Can not scale beyond visible devices")
    return LocalCluster(
        n_workers=n_workers,
        threads_per_worker=threads_per_worker,
        memory_limit=memory_limit,
        local_directory=local_directory,
        processes=True,
        **kwargs,
    )


class SVR:
    """Only what the precomputed kernel needs, with cuML's shapes and types."""

    def __init__(self, *, C=1.0, kernel="rbf", epsilon=0.1, cache_size=1024.0, output_type=None):
        assert kernel == "precomputed" and C > 0 and 0 < cache_size <= 1024
        self._options, self._output_type = {"C": C, "epsilon": epsilon}, output_type

    def fit(self, X, y):
        from sklearn import svm

        assert isinstance(X, ndarray) and isinstance(y, ndarray) and X.dtype == y.dtype
        assert X.shape == (len(y), len(y)) and len(y) > 1
        launches["cuml.svm.SVR"] += 1
        fitted = svm.SVR(kernel="precomputed", **self._options).fit(X.get(), y.get())
        parts = (
            fitted.support_[::-1].astype(np.int32),
            fitted.dual_coef_[:, ::-1],
            fitted.intercept_,
        )
        self.support_, self.dual_coef_, self.intercept_ = (
            parts if self._output_type == "numpy" else wrap(parts)
        )
        return self


def modules():
    svm = module("cuml.svm", SVR=SVR)
    return {
        "dask_cuda": module("dask_cuda", LocalCUDACluster=LocalCUDACluster),
        "cuml": module("cuml", svm=svm),
        "cuml.svm": svm,
    }
