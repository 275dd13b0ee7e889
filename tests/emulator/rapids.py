"""Strict stand-ins for cuML and RMM, after their 26.10 sources."""

import numpy as np

from tests.emulator.arrays import ndarray, traffic, wrap
from tests.emulator.cupy import device_count, module, set_allocator
from tests.emulator.kernels import launches


def rmm_cupy_allocator(size):
    raise NotImplementedError


class CudaMemoryResource:
    pass


def get_current_device_resource():
    """A Dask worker calls this for a metric as it registers, which is its first call of CUDA."""
    device_count()
    return CudaMemoryResource()


class SVR:
    """Only what the precomputed kernel needs, with cuML's shapes and types."""

    def __init__(
        self,
        *,
        C=1.0,
        kernel="rbf",
        gamma="scale",
        epsilon=0.1,
        cache_size=1024.0,
        output_type=None,
    ):
        assert kernel == "precomputed" and C > 0 and 0 < cache_size <= 1024
        self._options, self._output_type = {"C": C, "epsilon": epsilon}, output_type
        self._gamma = gamma

    def fit(self, X, y):
        from sklearn import svm

        assert isinstance(X, ndarray) and isinstance(y, ndarray) and X.dtype == y.dtype
        assert X.shape == (len(y), len(y)) and len(y) > 1
        if self._gamma == "scale":  # whatever the kernel
            self._gamma = 1 / (len(y) * float(X._host.var()))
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


def _from_cuml(name):
    """Importing cuML makes CuPy allocate through RMM."""
    if name != "SVR":
        raise AttributeError(name)
    traffic["cuml imports"] += 1
    set_allocator(rmm_cupy_allocator)
    return SVR


def modules():
    svm = module("cuml.svm", __getattr__=_from_cuml)
    mr = module(
        "rmm.mr",
        CudaMemoryResource=CudaMemoryResource,
        get_current_device_resource=get_current_device_resource,
    )
    return {"cuml": module("cuml", svm=svm), "cuml.svm": svm, "rmm": module("rmm", mr=mr)}
