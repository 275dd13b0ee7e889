"""The predictors, as scikit-learn estimators."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.utils.validation import check_is_fitted, validate_data

from gpufc.arrays.devices import DevicePlacement
from gpufc.arrays.people import as_rows
from gpufc.cohort import krr, svr
from gpufc.cohort.edge_selection import EdgeFilters
from gpufc.cohort.folds import assign_folds
from gpufc.errors import InputError

_FLOATS = [np.float64, np.float32]


class _OnEdges(RegressorMixin, BaseEstimator):
    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.regressor_tags.poor_score = True  # on a few features, which z-scoring a person mixes
        return tags

    def _training(self, X: Any, y: Any) -> tuple[np.ndarray, np.ndarray]:
        X, y = validate_data(self, X, y, dtype=_FLOATS, y_numeric=True, ensure_min_samples=3)
        return X, y.astype(np.float64)

    def _new(self, X: Any) -> np.ndarray:
        check_is_fitted(self)
        return validate_data(self, X, dtype=_FLOATS, reset=False)


class EdgeSVR(_OnEdges):
    """Support vector regression on the edges that correlate most with the target.

    Parameters
    ----------
    kernel : {"linear", "quadratic", "cubic", "rbf"}
    features : int
        How many edges to keep.
    device : {"auto", "cpu", "cuda"}, optional
        On "cuda", cuML does the fit.

    Attributes
    ----------
    edges_, weights_ : array
        The chosen columns, the strongest first, and the weight of each.
    """

    def __init__(
        self, kernel: str = "linear", features: int = 500, device: str | None = None
    ) -> None:
        self.kernel, self.features, self.device = kernel, features, device

    def fit(self, X: Any, y: Any) -> Self:
        """Learn from people x edges."""
        (X, y), [cell] = self._training(X, y), svr.cells([self.kernel], [self.features])
        backend = DevicePlacement.of(X, self.device).backend
        self._model = svr.fit_model(backend, backend.upload(X), y, cell, EdgeFilters(), "auto")
        self.edges_, self.weights_ = self._model.edges, self._model.weights
        return self

    def predict(self, X: Any) -> np.ndarray:
        X = self._new(X)
        return self._model.predict(X[:, self.edges_])


class PearsonKRR(_OnEdges):
    """Kernel ridge regression on the correlation between people's connectomes.

    Parameters
    ----------
    penalties : sequence of float
        The one with the least squared error over five folds is used.
    seed : int
        Of those folds.
    device : {"auto", "cpu", "cuda"}, optional

    Attributes
    ----------
    penalty_ : float
    """

    def __init__(
        self, penalties: Sequence[float] = krr.PENALTIES, seed: int = 0, device: str | None = None
    ) -> None:
        self.penalties, self.seed, self.device = penalties, seed, device

    def fit(self, X: Any, y: Any, groups: Any = None) -> Self:
        """Learn from people x edges. People of one group stay together in the folds."""
        self.X_fit_, y = self._training(X, y)
        if not (len(self.penalties) and all(0 < penalty < np.inf for penalty in self.penalties)):
            raise InputError(f"penalties must be positive numbers, not {self.penalties!r}.")
        kernel, people = krr.pearson_kernel(*as_rows(self.device, X=self.X_fit_)), np.arange(len(y))
        families, rng = (
            people if groups is None else np.asarray(groups),
            np.random.default_rng(self.seed),
        )
        fold = assign_folds(families, min(krr.INNER_FOLDS, len(np.unique(families))), rng)
        [self.penalty_] = krr.choose_penalty(
            kernel, y[:, None], np.empty((len(y), 0)), people, fold, self.penalties
        )
        kernel[people, people] += self.penalty_
        self.intercept_ = y.mean()
        self.dual_coef_ = np.linalg.solve(kernel, y - self.intercept_)
        return self

    def predict(self, X: Any) -> np.ndarray:
        [new], [known] = as_rows(self.device, X=self._new(X)), as_rows(self.device, X=self.X_fit_)
        return krr.pearson_kernel(new, known) @ self.dual_coef_ + self.intercept_
