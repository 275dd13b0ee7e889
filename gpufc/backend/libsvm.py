"""Support vector machines on a kernel matrix, by the LIBSVM in scikit-learn (Chang and Lin 2011).

Its estimators' checks take several times as long as a small fit, so the solver is called directly.
That name is private; where it is gone, or fits a known case wrongly, the estimators serve.
"""

from collections.abc import Callable
from contextlib import suppress
from functools import cache

import numpy as np

_Fit = tuple[np.ndarray, float]  # each sample's weight, and the intercept
_CLASSES, _REGRESSION = 0, 3  # LIBSVM's C-SVC and epsilon-SVR


def fit_svm(kernel: np.ndarray, y: np.ndarray, c: float, epsilon: float | None) -> _Fit:
    """Fit a regression; or with no `epsilon`, the classes -1 and 1, which get equal weight."""
    return _fastest()(np.ascontiguousarray(kernel, np.float64), y, c, epsilon)


def _public(kernel: np.ndarray, y: np.ndarray, c: float, epsilon: float | None) -> _Fit:
    from sklearn.svm import SVC, SVR

    if epsilon is None:
        fitted = SVC(kernel="precomputed", C=c, class_weight="balanced").fit(kernel, y)
    else:
        fitted = SVR(kernel="precomputed", C=c, epsilon=epsilon).fit(kernel, y)
    return np.bincount(fitted.support_, fitted.dual_coef_[0], len(y)), float(fitted.intercept_[0])


def _direct(kernel: np.ndarray, y: np.ndarray, c: float, epsilon: float | None) -> _Fit:
    from sklearn.svm import _libsvm

    _libsvm.set_verbosity_wrap(0)
    if epsilon is None:  # whose decision is for its first class
        sign, y = -1, y > 0
        options = {"svm_type": _CLASSES, "class_weight": len(y) / 2 / np.bincount(y)}
    else:
        sign, options = 1, {"svm_type": _REGRESSION, "epsilon": epsilon}
    fitted = _libsvm.fit(kernel, y.astype(np.float64), kernel="precomputed", C=c, **options)
    support, _, _, dual, intercept = fitted[:5]
    return sign * np.bincount(support, dual[0], len(y)), sign * float(intercept[0])


@cache
def _fastest() -> Callable[[np.ndarray, np.ndarray, float, float | None], _Fit]:
    x = np.arange(5.0)
    cases = [(np.outer(x, x), np.where(x > 2, 1.0, -1), 0.5, epsilon) for epsilon in (None, 0.2)]
    with suppress(Exception):
        if all(np.allclose(np.hstack(_direct(*case)), np.hstack(_public(*case))) for case in cases):
            return _direct
    return _public
