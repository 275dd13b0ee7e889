"""The predictors, as scikit-learn estimators."""

from collections.abc import Sequence
from typing import Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted, validate_data

from gpufc.arrays.devices import DevicePlacement, takes_cupy
from gpufc.arrays.people import as_rows
from gpufc.backend import device_of, has_cuml, off_device
from gpufc.cohort.prediction import krr, svr
from gpufc.cohort.prediction.edge_selection import EdgeFilters
from gpufc.cohort.prediction.folds import assign_folds
from gpufc.docstrings import fill_doc
from gpufc.errors import InputError

_FLOATS = [np.float64, np.float32]


class _OnEdges(RegressorMixin, BaseEstimator):
    """The checks that both predictors make on people x edges."""

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.regressor_tags.poor_score = True  # on a few features, which z-scoring a person mixes
        return tags

    def _checked_training_data(self, X: ArrayLike, y: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
        edges, target = validate_data(
            self, off_device(X), y, dtype=_FLOATS, y_numeric=True, ensure_min_samples=3
        )
        return edges, target.astype(np.float64)

    def _checked_new_data(self, X: ArrayLike) -> np.ndarray:
        check_is_fitted(self)
        return validate_data(self, off_device(X), dtype=_FLOATS, reset=False)


@fill_doc
class EdgeSVR(_OnEdges):
    """Support vector regression on the edges that correlate most with the target.

    The chosen edges are z-scored within each person, and then across the training set. C is the
    training target's interquartile range over 1.349, and epsilon is C / 10. All of this is learnt
    in `fit`, so a cross-validation of this scikit-learn estimator is free of leakage.

    Parameters
    ----------
    kernel : {"linear", "quadratic", "cubic", "rbf"}, default="linear"
        With k edges, these are x.y / k, (1 + x.y / k)^2, (1 + x.y / k)^3 and
        exp(-sum((x - y)^2) / (kernel_width^2 k)).
    features : int, default=500
        How many edges to keep, by their absolute correlation with the target. If there are fewer,
        all that vary are kept.
    device : {"auto", "cpu", "cuda"}, optional
        Where to fit; by default, on the device that holds `X`. On a GPU, cuML does the fit if it
        is installed, and else scikit-learn. `predict` always uses the CPU, and gives NumPy.
    svr_c, svr_epsilon : float, optional
        C and epsilon, in the target's unit, in place of those from its interquartile range.
    kernel_width : float, default=4.0
        The width of the "rbf" kernel.

    Attributes
    ----------
    edges_ : numpy.ndarray of shape (k,)
        The columns of X that were chosen, the strongest first.
    weights_ : numpy.ndarray of shape (k,)
        The weight of each, after z-scoring. It is exact for the linear kernel; for the others it
        gives the direction of the linear term.
    %(n_features_in)s

    See Also
    --------
    PearsonKRR : A predictor that uses every edge.

    Examples
    --------
    Connectomes in which each edge changes with age at its own rate:

    >>> import gpufc
    >>> import numpy as np
    >>> rng = np.random.default_rng(0)
    >>> age = rng.uniform(20, 80, size=60)
    >>> X = rng.normal(size=(60, 200)) + 0.05 * np.outer(age - 50, rng.normal(size=200))
    >>> from sklearn.model_selection import cross_val_score
    >>> r2 = cross_val_score(gpufc.EdgeSVR(features=50), X, age)
    >>> print(r2.mean() > 0.8)
    True
    """

    def __init__(
        self,
        kernel: str = "linear",
        features: int = 500,
        device: str | None = None,
        *,
        svr_c: float | None = None,
        svr_epsilon: float | None = None,
        kernel_width: float = svr.KERNEL_WIDTH,
    ) -> None:
        self.kernel = kernel
        self.features = features
        self.device = device
        self.svr_c = svr_c
        self.svr_epsilon = svr_epsilon
        self.kernel_width = kernel_width

    @fill_doc
    @takes_cupy("X")
    def fit(self, X: ArrayLike, y: ArrayLike) -> Self:
        """Choose the edges and fit the model.

        Parameters
        ----------
        %(X_train)s

        Returns
        -------
        EdgeSVR
            This estimator, fitted.

        Raises
        ------
        InputError
            If `kernel` or `features` is wrong, or the interquartile range of `y` is 0.

        Examples
        --------
        Three edges change with age, and those are chosen:

        >>> import gpufc
        >>> import numpy as np
        >>> rng = np.random.default_rng(0)
        >>> age = rng.uniform(20, 80, size=60)
        >>> X = rng.normal(size=(60, 200))
        >>> X[:, [5, 50, 150]] += np.outer(age, [0.1, -0.1, 0.1])
        >>> np.sort(gpufc.EdgeSVR(features=3).fit(X, age).edges_)
        array([  5,  50, 150])
        """
        backend = DevicePlacement.of(X, self.device).backend
        X, y = self._checked_training_data(X, y)
        [hyperparameters] = svr.cells([self.kernel], [off_device(self.features)])
        fits = "cuml" if backend.name == "cuda" and has_cuml() else "sklearn"
        c, epsilon, width = map(off_device, (self.svr_c, self.svr_epsilon, self.kernel_width))
        solver = svr.Solver(fits, c, epsilon, width).checked()
        self._model = svr.fit_model(
            backend, backend.upload(X), y, hyperparameters, EdgeFilters(), solver
        )
        self.edges_ = self._model.edges
        self.weights_ = self._model.weights
        return self

    @fill_doc
    def predict(self, X: ArrayLike) -> np.ndarray:
        """Predict people's target from the edges that `fit` chose.

        Parameters
        ----------
        %(X_new)s

        Returns
        -------
        %(predictions)s

        Examples
        --------
        >>> import gpufc
        >>> import numpy as np
        >>> rng = np.random.default_rng(0)
        >>> age = rng.uniform(20, 80, size=60)
        >>> X = rng.normal(size=(60, 200)) + 0.05 * np.outer(age - 50, rng.normal(size=200))
        >>> model = gpufc.EdgeSVR(features=50).fit(X[:50], age[:50])
        >>> error_years = model.predict(X[50:]) - age[50:]
        >>> print(np.abs(error_years).mean() < 6)
        True
        """
        X = self._checked_new_data(X)
        return self._model.predict(X[:, self.edges_])


@fill_doc
class PearsonKRR(_OnEdges):
    """Kernel ridge regression on the Pearson correlation between people's connectomes.

    The penalty is chosen in `fit`, by five inner folds, so a cross-validation of this
    scikit-learn estimator is a nested one.

    Parameters
    ----------
    penalties : sequence of float, optional
        The positive ridge penalties to try. The one with the least squared error over the inner
        folds is used. By default, there are 16 from 0.001 to 100, evenly spaced on a log scale.
    seed : int, default=0
        The seed that assigns people to the inner folds.
    device : {"auto", "cpu", "cuda"}, optional
        Where to compute the kernel; by default, on the device that holds `X`. The regression is
        always solved on the CPU, and `predict` gives NumPy.

    Attributes
    ----------
    penalty_ : float
        The penalty that was chosen.
    dual_coef_ : numpy.ndarray of shape (n_people,)
        The weight of each training person.
    intercept_ : float
        The mean of the training target.
    X_fit_ : numpy.ndarray of shape (n_people, n_edges)
        The training connectomes, which `predict` correlates new ones with.
    %(n_features_in)s

    See Also
    --------
    EdgeSVR : A predictor that chooses edges.

    Examples
    --------
    Connectomes in which each edge changes with age at its own rate:

    >>> import gpufc
    >>> import numpy as np
    >>> rng = np.random.default_rng(0)
    >>> age = rng.uniform(20, 80, size=60)
    >>> X = rng.normal(size=(60, 200)) + 0.05 * np.outer(age - 50, rng.normal(size=200))
    >>> from sklearn.model_selection import cross_val_score
    >>> r2 = cross_val_score(gpufc.PearsonKRR(), X, age)
    >>> print(r2.mean() > 0.8)
    True
    """

    def __init__(
        self, penalties: Sequence[float] = krr.PENALTIES, seed: int = 0, device: str | None = None
    ) -> None:
        self.penalties = penalties
        self.seed = seed
        self.device = device

    @fill_doc
    @takes_cupy("X")
    def fit(self, X: ArrayLike, y: ArrayLike, groups: ArrayLike | None = None) -> Self:
        """Choose the penalty and fit the model.

        Parameters
        ----------
        %(X_train)s
        groups : array-like of shape (n_people,), optional
            A label, such as the family, for each person. A group is never split between inner
            folds, and under five groups make a fold each. By default, everyone is their own group.

        Returns
        -------
        PearsonKRR
            This estimator, fitted.

        Raises
        ------
        InputError
            If a penalty is not a positive number, or there is only one group.

        Examples
        --------
        With pairs of siblings and a strong signal, the weaker penalty wins:

        >>> import gpufc
        >>> import numpy as np
        >>> rng = np.random.default_rng(0)
        >>> age = rng.uniform(20, 80, size=60)
        >>> X = rng.normal(size=(60, 200)) + 0.05 * np.outer(age - 50, rng.normal(size=200))
        >>> family = np.arange(60) // 2
        >>> model = gpufc.PearsonKRR(penalties=[0.1, 100]).fit(X, age, groups=family)
        >>> float(model.penalty_)
        0.1
        """
        self.X_fit_, y = self._checked_training_data(X, y)
        penalties = off_device(self.penalties)
        if not (len(penalties) and all(0 < penalty < np.inf for penalty in penalties)):
            raise InputError(f"penalties must be positive numbers, not {self.penalties!r}.")
        [rows] = as_rows(self.device or device_of(X), X=self.X_fit_)
        kernel = krr.pearson_kernel(rows)
        people = np.arange(len(y))
        families = people if groups is None else np.asarray(groups)
        rng = np.random.default_rng(off_device(self.seed))
        n_folds = min(krr.INNER_FOLDS, len(np.unique(families)))
        fold = assign_folds(families, n_folds, rng)
        no_covariates = np.empty((len(y), 0))
        [self.penalty_] = krr.choose_penalty(
            kernel, y[:, None], no_covariates, people, fold, penalties
        )
        kernel[people, people] += self.penalty_
        self.intercept_ = y.mean()
        self.dual_coef_ = np.linalg.solve(kernel, y - self.intercept_)
        return self

    @fill_doc
    def predict(self, X: ArrayLike) -> np.ndarray:
        """Predict people's target from their correlation with each training person.

        Parameters
        ----------
        %(X_new)s

        Returns
        -------
        %(predictions)s

        Examples
        --------
        >>> import gpufc
        >>> import numpy as np
        >>> rng = np.random.default_rng(0)
        >>> age = rng.uniform(20, 80, size=60)
        >>> X = rng.normal(size=(60, 200)) + 0.05 * np.outer(age - 50, rng.normal(size=200))
        >>> model = gpufc.PearsonKRR().fit(X[:50], age[:50])
        >>> error_years = model.predict(X[50:]) - age[50:]
        >>> print(np.abs(error_years).mean() < 6)
        True
        """
        device = self.device or device_of(X)
        [new] = as_rows(device, X=self._checked_new_data(X))
        [training] = as_rows(device, X=self.X_fit_)
        return krr.pearson_kernel(new, training) @ self.dual_coef_ + self.intercept_
