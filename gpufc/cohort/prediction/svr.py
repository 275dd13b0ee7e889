"""Support vector machines on selected edges, with everything learnt inside the training fold."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial, reduce
from itertools import product
from typing import NamedTuple

import numpy as np

from gpufc.backend import Array, Backend, get_backend
from gpufc.backend.interface import LEAST_PERSON_VARIANCE
from gpufc.backend.libsvm import fit_svm
from gpufc.cohort.permutations import less_covariates
from gpufc.cohort.prediction.edge_selection import EdgeFilters, EdgeSelector
from gpufc.cohort.prediction.folds import covariance_weights
from gpufc.errors import InputError, check_choice, check_size

KERNELS = ("linear", "quadratic", "cubic", "rbf")  # from the simplest
FEATURES = (100, 500, 1000, 5000)
FITS = ("auto", "sklearn", "cuml")
KERNEL_WIDTH = 4.0  # of the Gaussian kernel, over the root of the number of edges
_LARGE_FROM = 500  # people. A smaller fit gains nothing from LIBSVM's shrinking
_Settings = tuple[float, float | None]  # C and epsilon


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


def _kernel(
    backend: Backend, name: str, products: Array, squares: tuple[Array, Array], width: float
) -> Array:
    """From x.y / k, and x.x / k of the rows and of the columns."""
    if name == "rbf":
        return backend.xp.exp(
            (2 * products - squares[0][..., None] - squares[1][..., None, :]) / width**2
        )
    return products if name == "linear" else (1 + products) ** (KERNELS.index(name) + 1)


def _settled(solver: Solver, y: np.ndarray, train: np.ndarray) -> list[_Settings]:
    """Return C and epsilon for each row of training flags. Classes have no epsilon."""
    sizes, ordered = train.sum(axis=1), np.sort(np.where(train, y, np.inf))

    def quantile(share: float) -> np.ndarray:
        place, rows = share * (sizes - 1), np.arange(len(train))
        below, above = (ordered[rows, f(place).astype(int)] for f in (np.floor, np.ceil))
        return below + (above - below) * (place % 1)

    if solver.classifies:
        if (quantile(0) == quantile(1)).any():
            raise InputError(
                "A training fold has only one class. Give more people of the other, or other folds."
            )
        return [(solver.c or 1, None)] * len(train)
    spreads = (quantile(0.75) - quantile(0.25)) / 1.349
    if not (spreads > 0).all() and solver.c is None:
        raise InputError(
            "Most people share one value of the target, so SVR's C, IQR / 1.349, is 0. Give "
            "--svr-c, --classify, or --model krr."
        )
    return [
        (
            float(solver.c or spread),
            spread / 10 if solver.epsilon is None else float(solver.epsilon),
        )
        for spread in spreads.tolist()
    ]


def _fit(
    backend: Backend, kernel: Array, y: np.ndarray, c: float, epsilon: float | None
) -> tuple[np.ndarray, float]:
    if epsilon is None:
        return fit_svm(kernel, y, c, None)
    return backend.fit_svr(kernel, y, c, epsilon)


def _fitter(backend: Backend, solver: Solver) -> Backend:
    """cuML fits one model at a time, in one block of a GPU; a node's cores fit one each. So the
    host fits more models in a second, and cuML is used only where it is asked for."""
    return backend if solver.fits == "cuml" else get_backend("cpu")


def cross_predict(
    selector: EdgeSelector,
    chosen: Array,
    y: np.ndarray,
    wanted: Sequence[Hyperparameters],
    solver: Solver,
    is_permuted: bool = False,
) -> np.ndarray:
    """Return cells x people predictions, each from the edges that its fold has chosen.

    With targets x people for y, which share the kernels, return cells x targets x people.
    """
    backend, targets = selector.backend, np.atleast_2d(y).astype(np.float64)
    is_large = targets.shape[1] >= _LARGE_FROM
    fitter = _fitter(backend, solver)
    predict: Callable[..., list[np.ndarray]] = partial(_library_predictions, fitter)
    if is_permuted and solver.fits == "auto" and not (is_large or solver.classifies):
        from gpufc.backend import smo

        predict = smo.predict
    settings = [_settled(solver, target, selector.train) for target in targets]
    out = np.full((len(wanted), *targets.shape), np.nan)
    for row, fold, kernel in _fold_kernels(selector, chosen, wanted, solver.width, fitter):
        inside, outside = selector.members[fold]
        of_fold = [own[fold] for own in settings]
        out[row][:, outside] = predict(kernel, inside, outside, targets, of_fold)
    return out.reshape(len(wanted), *y.shape)


def _library_predictions(
    fitter: Backend,
    kernel: Array,
    inside: np.ndarray,
    outside: np.ndarray,
    targets: np.ndarray,
    settings: Sequence[_Settings],
) -> list[np.ndarray]:
    """Fit each target inside a fold, and predict it outside."""
    columns = fitter.xp.take(kernel, index := fitter.upload(inside), axis=1)
    among = fitter.xp.take(columns, index, axis=0)
    across = fitter.download(fitter.xp.take(columns, fitter.upload(outside), axis=0))
    fits = (_fit(fitter, among, y[inside], *own) for y, own in zip(targets, settings, strict=True))
    return [across @ weights + intercept for weights, intercept in fits]


def _fold_kernels(
    selector: EdgeSelector,
    chosen: Array,
    wanted: Sequence[Hyperparameters],
    width: float,
    fitter: Backend,
) -> Iterator[tuple[int, int, Array]]:
    """Yield a cell's number, a fold's, and their people x people kernel on the fitter's device."""
    backend, people = selector.backend, len(selector.x)
    # Stored edges stay in float32, in which LIBSVM keeps its kernel too.
    by_edge = backend.xp.ascontiguousarray(selector.x.T)
    for count in dict.fromkeys(cell.features for cell in wanted):
        step = max(backend.batch_values // (people * max(count, people)), 1)
        for first in range(0, len(chosen), step):
            folds = slice(first, first + step)
            products = backend.edge_products(
                by_edge, edges := chosen[folds, :count], selector.train[folds]
            )
            products *= 1 / edges.shape[1]
            squares = products.reshape(len(edges), -1)[:, :: people + 1]
            for row, cell in enumerate(wanted):
                if cell.features == count:
                    kernels = _kernel(backend, cell.kernel, products, (squares, squares), width)
                    if fitter.name != backend.name:
                        kernels = fitter.upload(backend.download(kernels))
                    for fold, kernel in enumerate(kernels, first):
                        yield row, fold, kernel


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
        x = np.array(x.T, np.float64)
        variance = x.var(axis=0)
        variance[variance <= LEAST_PERSON_VARIANCE] = np.inf
        z = (x - x.mean(axis=0)) / np.sqrt(variance)
        x = (z - self.mean[:, None]) * self.scale[:, None]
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
    [[edges]] = selector.select(y[None], cell.features)
    by_edge = backend.xp.ascontiguousarray(x.T[edges]).astype(np.float64)
    [values], *scaling = backend.standardised_edges(
        by_edge, backend.xp.arange(len(edges))[None], selector.train
    )
    mean, scale = (backend.download(part).ravel() for part in scaling)
    products = values @ values.T / len(edges)
    kernel = _kernel(
        backend, cell.kernel, products, (backend.xp.diagonal(products),) * 2, solver.width
    )
    fitter = _fitter(backend, solver)
    [settings] = _settled(solver, y, selector.train)
    dual, intercept = _fit(fitter, fitter.upload(backend.download(kernel)), y, *settings)
    support = backend.download(values)[dual != 0].T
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
    # Where the edges or the target differ by fold: what gives each one's own validation. The
    # selector then has everyone's edges.
    of_folds: Sequence[Callable[[], "CrossValidation"]] = ()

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
        edges_of_fold: Callable[[int], np.ndarray] | None = None,
        held_folds: int = 0,
    ) -> "CrossValidation":
        """Take people x edges. Of folds that have their own, some are held, and the others are
        fetched again whenever they are needed.

        Edges are gathered whole, so a matrix is copied unless each edge's people lie together.
        """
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

        def upload(edges: np.ndarray) -> Array:
            return backend.upload(edges.T).T

        whole = of(everyones := upload(x), fold)
        if not (edges_of_fold or known.size):
            return whole

        def of_fold(k: int) -> "CrossValidation":
            return of(upload(edges_of_fold(k)) if edges_of_fold else everyones, (fold == k) - 1)

        held = cache(of_fold)
        parts = [
            partial(held if k < held_folds or not edges_of_fold else of_fold, k)
            for k in range(fold.max() + 1)
        ]
        return replace(whole, of_folds=parts)

    @property
    def allowed(self) -> int:
        own = (self.leaky or self.selector).allowed
        return min([own, *(make().allowed for make in self.of_folds)])

    def adjusted(self, y: np.ndarray) -> np.ndarray:
        """Return what is to be predicted of each person, once they are held out."""
        out = y.copy()
        for train in self.selector.train if self.covariates.size else ():
            out[~train] = less_covariates(y, self.covariates, train)[~train]
        return out

    def predict(
        self,
        targets: np.ndarray,
        wanted: Sequence[Hyperparameters],
        instead: np.ndarray | None = None,
        is_permuted: bool = False,
    ) -> np.ndarray:
        """Return targets x cells x people predictions, each from the edges that its target chooses.

        Those edges predict the numbers `instead`, if there are any: one row of them, or several.
        """
        if self.of_folds:  # each gives NaN for the people whom it trains on
            parts = (
                make().predict(targets, wanted, instead, is_permuted) for make in self.of_folds
            )
            return reduce(np.fmax, parts)
        solver, found = self.solver, []
        if instead is not None:
            solver = Solver(solver.fits, width=solver.width)  # C was in the target's unit
        for y, chosen in self._choices(targets, max(cell.features for cell in wanted)):
            values = y if instead is None else instead
            found.append(cross_predict(self.selector, chosen, values, wanted, solver, is_permuted))
        return np.array(found)

    def _choices(self, targets: np.ndarray, count: int) -> Iterator[tuple[np.ndarray, Array]]:
        """Yield what the covariates leave of each target, and its folds x count edges."""
        selector, folds = self.selector, len(self.selector.train)
        if self.covariates.size:
            targets = np.array(
                [less_covariates(y, self.covariates, selector.train[0]) for y in targets]
            )
        for y, own in zip(targets, (self.leaky or selector).select(targets, count), strict=True):
            yield y, selector.backend.xp.concatenate([own] * folds) if self.leaky else own

    def haufe_weights(self, target: np.ndarray, cell: Hyperparameters) -> np.ndarray:
        """Return every edge's covariance with the training people's predictions, over the folds."""
        if self.of_folds:
            return np.mean([make().haufe_weights(target, cell) for make in self.of_folds], axis=0)
        selector, fitter = self.selector, _fitter(self.selector.backend, self.solver)
        [(y, chosen)] = self._choices(target[None], cell.features)
        settings, weights = _settled(self.solver, y, selector.train), np.zeros(len(y))
        for _, fold, kernel in _fold_kernels(selector, chosen, [cell], self.solver.width, fitter):
            inside, everyone = selector.members[fold][0], np.arange(len(y))
            [fitted] = _library_predictions(
                fitter, kernel, inside, everyone, y[None], [settings[fold]]
            )
            weights += covariance_weights(fitted, selector.train[fold]) / len(settings)
        uploaded = selector.backend.upload(weights.astype(selector.x.dtype))
        return selector.backend.download(uploaded @ selector.x)
