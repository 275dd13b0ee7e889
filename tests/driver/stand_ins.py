"""NumPy and LIBSVM in place of the libraries that come as machine code for a GPU.

Every process imports this module, so packages are imported where they are used.
"""

import ctypes
from math import prod

from tests.driver.library import count, library

_CUB_OPERATIONS = "sum", "prod", "min", "max", "argmin", "argmax", "cumsum", "cumprod"


def _begin(counter):
    """Count a call, run the work that is queued before it, and return whether to compute."""
    count(counter)
    library().simulated_drain()
    return not library().simulated_is_idle()


def _view_at(address, dtype, shape, order="C"):
    """Return device memory as a NumPy array, which works because it is the host's."""
    import numpy as np

    size = prod(shape) * np.dtype(dtype).itemsize
    memory = (ctypes.c_char * size).from_address(address) if size else bytearray()
    return np.frombuffer(memory, dtype).reshape(shape, order=order)


def _order_of(x):
    return "C" if x.flags.c_contiguous else "F"


def _view(x):
    return _view_at(x.data.ptr, x.dtype, x.shape, _order_of(x))


def _reduced_shape(shape, axes, keepdims):
    kept = [axes is not None and axis not in axes for axis in range(len(shape))]
    if keepdims:
        return tuple(size if is_kept else 1 for size, is_kept in zip(shape, kept, strict=True))
    return tuple(size for size, is_kept in zip(shape, kept, strict=True) if is_kept)


def replace_cub(cub):
    import numpy as np

    methods = {getattr(cub, f"CUPY_CUB_{name.upper()}"): name for name in _CUB_OPERATIONS}

    def reduce(x, operation, reduced_axes, kept_axes, out=None, keepdims=False, size=0):
        import cupy

        method = methods[operation]
        axes = reduced_axes if kept_axes else None
        dtype = np.int64 if method.startswith("arg") else x.dtype
        result = cupy.empty(_reduced_shape(x.shape, axes, keepdims), dtype, _order_of(x))
        count("values reduced", x.size)
        if _begin("reductions"):
            with np.errstate(all="ignore"):
                values = getattr(_view(x), method)(axis=axes, keepdims=keepdims)
                _view(result)[...] = np.asarray(values).astype(dtype)
        if out is None:
            return result
        cupy._core.elementwise_copy(result, out)
        return out

    def scan(x, operation):
        count("values reduced", x.size)
        if _begin("reductions"):
            values = _view(x)
            values[...] = getattr(values, methods[operation])(dtype=x.dtype).reshape(x.shape)
        return x

    cub.device_reduce = reduce
    cub.device_segmented_reduce = reduce
    cub.device_scan = scan


def replace_thrust(thrust):
    def begin(shape, descending):
        if descending:
            raise NotImplementedError("The stand-in for Thrust only sorts upwards.")
        count("values sorted", prod(shape))
        return _begin("sorts")

    def sort(dtype, data, keys, shape, descending=False):
        if begin(shape, descending):
            _view_at(data, dtype, shape).sort()

    def argsort(dtype, index, data, keys, shape, descending=False):
        if begin(shape, descending):
            order = _view_at(data, dtype, shape).argsort(kind="stable")
            _view_at(index, "int64", shape)[...] = order

    thrust.sort = sort
    thrust.argsort = argsort


def replace_svm_solver(svm_base):
    """cuML's library is stripped, so its calls to CUDA cannot be redirected.

    Its Python layer and RMM are real, and LIBSVM stands in for `SVMBase._fit`.
    """

    def fit(self, X, y, sample_weight=None):
        import cupy
        from sklearn.svm import SVR

        self._get_gamma(X)  # the first thing that the real one does
        if _begin("fits"):
            model = SVR(kernel="precomputed", C=self.C, epsilon=self.epsilon).fit(X.get(), y.get())
            self.support_ = cupy.asarray(model.support_)
            self.dual_coef_ = cupy.asarray(model.dual_coef_, order="F")
            self.intercept_ = cupy.full(1, model.intercept_[0])
        else:
            self.support_ = cupy.empty(1, "int32")
            self.dual_coef_ = cupy.empty((1, 1))
            self.intercept_ = cupy.empty(1)

    svm_base.SVMBase._fit = fit
