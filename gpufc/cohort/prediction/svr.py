"""Support vector machines on selected edges, with everything learnt inside the training fold."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import product
from typing import NamedTuple

import numpy as np

from gpufc.backend import Array, Backend, get_backend
from gpufc.backend.libsvm import fit_svm
from gpufc.cohort.permutations import less_covariates
from gpufc.cohort.prediction.edge_selection import EdgeFilters, EdgeSelector
from gpufc.errors import InputError, check_choice, check_size

KERNELS = ("linear", "quadratic", "cubic", "rbf")  # from the simplest
FEATURES = (100, 500, 1000, 5000)
FITS = ("auto", "sklearn", "cuml")
KERNEL_WIDTH = 4.0  # of the Gaussian kernel, over the root of the number of edges
_LEAST_Z_VARIANCE = 1e-11  # below which a z-score varies only by its rounding
_CUML_FROM = 500  # people; cuML has no batched fit, and launching it outweighs a smaller one


class Hyperparameters(NamedTuple):
    kernel: str
    features: int


class Solver(NamedTuple):
    """How each model is fitted."""

    fits: str = "auto"
    c: float | None = None  # by default the target's IQR / 1.349; for classes, 1
    epsilon: float | None = None  # by default a tenth of that IQR / 1.349
    width: float = KERNEL_WIDTH
    classifies: bool = False  # a target of -1 and 1

    def checked(self) -> "Solver":
        check_choice("fits", self.fits, FITS)
        check_size("svr-c", self.c)
        check_size("svr-epsilon", self.epsilon, may_be_zero=True)
        check_size("kernel-width", self.width)
        if self.classifies and (self.fits == "cuml" or self.epsilon is not None):
            raise InputError("--fits cuml and --svr-epsilon are for regression. Leave them out.")
        return self


def cells(kernels: Sequence[str], features: Sequence[int]) -> list[Hyperparameters]:
    """Return every combination, with the fewest edges and then the simplest kernel first."""
    for kernel in kernels:
        check_choice("kernel", kernel, KERNELS)
    if not all(isinstance(count, int | np.integer) and count > 0 for count in features):
        raise InputError(f"features must be counts of edges, from 1 up; not {list(features)}.")
    return [
        Hyperparameters(k, int(n))
        for n, k in product(sorted(set(features)), KERNELS)
        if k in kernels
    ]


def _within_person(backend: Backend, x: Array) -> Array:
    """Z-score (folds x) edges x people in place, over the edges."""
    share = backend.xp.full((1, x.shape[-2]), 1 / x.shape[-2], x.dtype)
    x -= share @ x
    x *= _reciprocal_root(backend, share @ (x * x), 1e-24)
    return x


def _reciprocal_root(backend: Backend, variance: Array, least: float) -> Array:
    return 1 / backend.xp.sqrt(backend.xp.where(variance > least, variance, np.inf))


def _standardise(backend: Backend, x: Array, train: np.ndarray) -> tuple[Array, Array]:
    """Scale folds x edges x people in place, by each fold's training set. Return how."""
    flags = train[:, :, None]
    sizes = flags.sum(axis=1, keepdims=True)
    mean = _within_person(backend, x) @ backend.upload((flags / sizes).astype(x.dtype))
    x -= mean
    scale = _reciprocal_root(
        backend, (x * x) @ backend.upload((flags / (sizes - 1)).astype(x.dtype)), _LEAST_Z_VARIANCE
    )
    x *= scale
    return mean, scale


def _kernel(
    backend: Backend, name: str, products: Array, squares: tuple[Array, Array], width: float
) -> Array:
    """From x.y / k, and x.x / k of the rows and of the columns."""
    if name == "rbf":
        return backend.xp.exp(
            (2 * products - squares[0][..., None] - squares[1][..., None, :]) / width**2
        )
    return products if name == "linear" else (1 + products) ** (KERNELS.index(name) + 1)


def _fit(
    backend: Backend, kernel: Array, y: np.ndarray, solver: Solver
) -> tuple[np.ndarray, float]:
    if solver.classifies:
        if np.ptp(y) == 0:
            raise InputError(
                "A training fold has only one class. Give more people of the other, or other folds."
            )
        return fit_svm(kernel, y, solver.c or 1, None)
    ordered = np.sort(y)
    low, high = np.interp([0.25 * (len(y) - 1), 0.75 * (len(y) - 1)], np.arange(len(y)), ordered)
    if not (spread := (high - low) / 1.349) > 0 and solver.c is None:
        raise InputError(
            "Most people share one value of the target, so SVR's C, IQR / 1.349, is 0. Give "
            "--svr-c, --classify, or --model krr."
        )
    epsilon = spread / 10 if solver.epsilon is None else solver.epsilon
    return backend.fit_svr(kernel, y, solver.c or spread, epsilon)


def _fitter(backend: Backend, solver: Solver, is_worth_a_launch: bool) -> Backend:
    if solver.fits == "cuml":
        return get_backend("cuda")
    is_large = solver.fits == "auto" and is_worth_a_launch and not solver.classifies
    return backend if is_large else get_backend("cpu")


def cross_predict(
    selector: EdgeSelector,
    chosen: Array,
    y: np.ndarray,
    wanted: Sequence[Hyperparameters],
    solver: Solver,
) -> np.ndarray:
    """Return cells x people predictions, each from the edges that its fold has chosen.

    With targets x people for y, which share the kernels, return cells x targets x people.
    """
    backend, xp, people = selector.backend, selector.backend.xp, y.shape[-1]
    fitter, out = (
        _fitter(backend, solver, people >= _CUML_FROM),
        np.full((len(wanted), *y.shape), np.nan),
    )
    used, places = np.unique(backend.download(chosen), return_inverse=True)
    # Stored edges stay in float32, in which LIBSVM keeps its kernel too.
    by_edge = xp.ascontiguousarray(xp.take(selector.x, backend.upload(used), axis=1).T)
    places, diagonal = backend.upload(places.reshape(chosen.shape)), xp.arange(people)
    for count in dict.fromkeys(cell.features for cell in wanted):
        step = max(backend.batch_values // (people * max(count, people)), 1)
        for first in range(0, len(chosen), step):
            trains = selector.train[first : first + step]
            x = by_edge[places[first : first + step, :count]]
            _standardise(backend, x, trains)
            products = (x.transpose(0, 2, 1) @ x).astype(np.float64, copy=False)
            products /= x.shape[1]
            squares = products[:, diagonal, diagonal]
            for row, cell in (
                (row, cell) for row, cell in enumerate(wanted) if cell.features == count
            ):
                kernels = _kernel(backend, cell.kernel, products, (squares, squares), solver.width)
                kernels = (
                    kernels
                    if fitter.name == backend.name
                    else fitter.upload(backend.download(kernels))
                )
                for kernel, train in zip(kernels, trains, strict=True):
                    inside, outside = (
                        fitter.upload(np.flatnonzero(flags)) for flags in (train, ~train)
                    )
                    columns = fitter.xp.take(kernel, inside, axis=1)
                    among, across = columns[inside], fitter.download(columns[outside])
                    for target, predicted in zip(*map(np.atleast_2d, (y, out[row])), strict=True):
                        weights, intercept = _fit(fitter, among, target[train], solver)
                        predicted[~train] = across @ weights + intercept
    return out


@dataclass(frozen=True, eq=False)
class SvrModel:
    """A fitted model, on the host."""

    kernel: str
    edges: np.ndarray  # k
    mean: np.ndarray  # k, after z-scoring within each person
    scale: np.ndarray  # k
    support: np.ndarray  # k x support vectors
    dual: np.ndarray
    intercept: float
    width: float

    def predict(self, x: np.ndarray) -> np.ndarray:
        """Predict from people x the model's own edges."""
        host, k = get_backend("cpu"), len(self.edges)
        x = (_within_person(host, np.array(x.T, np.float64)) - self.mean[:, None]) * self.scale[
            :, None
        ]
        squares = (x * x).sum(axis=0) / k, (self.support**2).sum(axis=0) / k
        return (
            _kernel(host, self.kernel, x.T @ self.support / k, squares, self.width) @ self.dual
            + self.intercept
        )

    @property
    def weights(self) -> np.ndarray:
        """Each edge's weight: exact for the linear kernel, and else the linear term's direction."""
        return self.support @ self.dual / len(self.edges)


def fit_model(
    backend: Backend,
    x: Array,
    y: np.ndarray,
    cell: Hyperparameters,
    filters: EdgeFilters,
    solver: Solver,
) -> SvrModel:
    selector = EdgeSelector(backend, x, np.full(len(y), -1), filters)
    [edges] = selector.select(y, cell.features)
    values = backend.xp.ascontiguousarray(backend.xp.take(x, edges, axis=1).T).astype(np.float64)
    mean, scale = (
        backend.download(part).ravel()
        for part in _standardise(backend, values[None], selector.train)
    )
    products = values.T @ values / len(edges)
    kernel = _kernel(
        backend, cell.kernel, products, (backend.xp.diagonal(products),) * 2, solver.width
    )
    fitter = _fitter(backend, solver, is_worth_a_launch=True)
    dual, intercept = _fit(fitter, fitter.upload(backend.download(kernel)), y, solver)
    support = backend.download(values)[:, dual != 0]
    return SvrModel(
        cell.kernel,
        backend.download(edges),
        mean,
        scale,
        support,
        dual[dual != 0],
        intercept,
        solver.width,
    )


@dataclass(frozen=True, eq=False)
class CrossValidation:
    """A cohort's folds, ready for any target."""

    selector: EdgeSelector
    leaky: EdgeSelector | None  # of everyone, where edges are chosen once
    solver: Solver
    covariates: np.ndarray  # whose fit in the training fold is taken from the target
    # Where the edges or the target differ by fold: each one's own validation. The selector then
    # has everyone's edges.
    of_folds: Sequence["CrossValidation"] = ()

    @classmethod
    def of(
        cls,
        backend: Backend,
        x: np.ndarray,
        fold: np.ndarray,
        filters: EdgeFilters,
        select_once: bool,
        solver: Solver,
        covariates: np.ndarray | None = None,
    ) -> "CrossValidation":
        """Take people x edges; or such a matrix for each fold, and then one for everyone."""
        if len(fold) - np.bincount(fold).max() < 4:
            raise InputError(
                f"{len(fold)} people leave under 4 to train on in a fold. Give more people, or "
                "more folds."
            )
        known = np.empty((len(fold), 0)) if covariates is None else covariates

        def of(edges: Array, fold: np.ndarray) -> "CrossValidation":
            everyone = np.full(len(fold), -1)
            leaky = EdgeSelector(backend, edges, everyone, filters) if select_once else None
            selector = EdgeSelector(backend, edges, fold, EdgeFilters() if leaky else filters)
            return cls(selector, leaky, solver, known)

        whole = of(everyones := backend.upload(x[-1] if x.ndim == 3 else x), fold)
        if x.ndim == 2 and not known.size:
            return whole
        parts = [
            of(backend.upload(x[k]) if x.ndim == 3 else everyones, (fold == k) - 1)
            for k in range(fold.max() + 1)
        ]
        return replace(whole, of_folds=parts)

    @property
    def allowed(self) -> int:
        return min((each.leaky or each.selector).allowed for each in (self, *self.of_folds))

    def adjusted(self, y: np.ndarray) -> np.ndarray:
        """Return what is to be predicted of each person, once they are held out."""
        out = y.copy()
        for train in self.selector.train if self.covariates.size else ():
            out[~train] = less_covariates(y, self.covariates, train)[~train]
        return out

    def predict(
        self, y: np.ndarray, wanted: Sequence[Hyperparameters], instead: np.ndarray | None = None
    ) -> np.ndarray:
        """Predict y; or, from the edges that y chooses, other numbers instead."""
        if self.of_folds:  # each gives NaN for the people whom it trains on
            return np.fmax.reduce([each.predict(y, wanted, instead) for each in self.of_folds])
        if self.covariates.size:
            y = less_covariates(y, self.covariates, self.selector.train[0])
        chosen = (self.leaky or self.selector).select(y, max(cell.features for cell in wanted))
        if self.leaky:
            chosen = self.selector.backend.xp.concatenate([chosen] * len(self.selector.train))
        if instead is None:
            return cross_predict(self.selector, chosen, y, wanted, self.solver)
        solver = Solver(self.solver.fits, width=self.solver.width)  # C was in the target's unit
        return cross_predict(self.selector, chosen, instead, wanted, solver)
