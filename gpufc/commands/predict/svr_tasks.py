"""What workers do for `gpufc predict --model svr`. The coordinator itself opens no GPU."""

from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from gpufc.backend import check_cuml
from gpufc.cohort.permutations import less_covariates
from gpufc.cohort.prediction import svr
from gpufc.cohort.prediction.edge_selection import EdgeFilters
from gpufc.cohort.prediction.folds import scores
from gpufc.commands.common.sharing import read_shared
from gpufc.commands.predict.study import MOST_CONTROL_PERMUTATIONS, PredictionStudy
from gpufc.engine.compute.resources import TaskResources
from gpufc.engine.compute.task_memory import kept
from gpufc.report import findings
from gpufc.report.page import Figure

_HELD_SHARE = 0.25  # of a task's memory, for the edges of folds that have their own


class SvrOptions(NamedTuple):
    cells: list[svr.Hyperparameters]
    solver: svr.Solver
    networks: list[str]
    min_tsnr: float | None
    drop_motion_edges: bool
    select_once: bool
    permute_all: bool


class Observed(NamedTuple):
    cells: list[svr.Hyperparameters]  # with no more edges than there are
    adjusted: np.ndarray  # the target, less its covariates
    predicted: np.ndarray  # cells x people
    best: int
    control: np.ndarray | None  # mean FD, as the best cell's edges predict it
    model: svr.SvrModel  # of everyone
    figure: Figure  # of its weights, drawn while other workers permute
    haufe: np.ndarray  # of every edge, in the best cell


class SvrNull(NamedTuple):
    losses: list[np.ndarray]  # of each permutation and cell
    control: list[float]  # its RMSE, in the first permutations


@dataclass(frozen=True, eq=False)
class SvrWork:
    """Task None is the target as it was observed; any other, a range of permutations."""

    folder: Path
    study: PredictionStudy
    options: SvrOptions
    nodes: findings.Nodes

    def __call__(self, indices: range | None, resources: TaskResources) -> Observed | SvrNull:
        prepared = kept(resources, partial(_Prepared, self, resources))
        return prepared.observed() if indices is None else prepared.null(indices)


def edges_name(fold: int) -> str:
    """Name the shared edges x people as a fold's training people teach them; -1 is everyone."""
    return f"edges of {fold}"


def losses(study: PredictionStudy, observed: np.ndarray, predicted: np.ndarray) -> np.ndarray:
    """Return what chooses among cells x people, the lower the better: RMSE, or minus the AUC."""
    found = study.target.scores(observed[:, None], predicted.T)
    return -found["auc"] if study.target.labels else found["rmse"]


def _edges_of_fold(folder: Path, fold: int) -> np.ndarray:
    """The file is mapped anew, so that its pages count as memory only while they are in use."""
    return np.asarray(np.load(folder / f"{edges_name(fold)}.npy", "r")).T


class _Prepared:
    """Each process prepares the folds once, for all its tasks."""

    def __init__(self, work: SvrWork, resources: TaskResources) -> None:
        self.study, given = work.study, read_shared(work.folder)
        self.solver = work.options.solver
        if self.solver.fits == "cuml":
            check_cuml()
        self.nodes, self.ends = work.nodes, given["ends"]
        self.fold, self.fd = given["fold"], given.get("control")
        self.filters = EdgeFilters(
            given.get("fd"), given.get("tsnr"), work.options.min_tsnr or 0, self.ends
        )
        settings = self.filters, work.options.select_once, self.solver, given["covariates"]
        x, of_fold = given[edges_name(-1)].T, None
        if edges_name(0) in given:
            of_fold = partial(_edges_of_fold, work.folder)
        room = resources.keeping_bytes or int(_HELD_SHARE * resources.memory_bytes)
        self.validation = svr.CrossValidation.of(
            resources.backend, x, self.fold, *settings, of_fold, room // x.nbytes - 2
        )
        allowed = self.validation.allowed
        self.cells = list(
            dict.fromkeys(svr.Hyperparameters(k, min(n, allowed)) for k, n in work.options.cells)
        )

    @cached_property
    def _predicted(self) -> tuple[np.ndarray, np.ndarray, int]:
        adjusted = self.validation.adjusted(y := self.study.target.y)
        [predicted] = self.validation.predict(y[None], self.cells)
        return adjusted, predicted, int(losses(self.study, adjusted, predicted).argmin())

    def _control(self, fd: np.ndarray, is_permuted: bool = False) -> np.ndarray:
        # With nothing to choose, a worker need not fit the observed target at all.
        best = self.cells[self._predicted[2] if len(self.cells) > 1 else 0]
        return self.validation.predict(self.study.target.y[None], [best], fd, is_permuted)[0, 0]

    @cached_property
    def _unexplained(self) -> np.ndarray:
        y, covariates = self.study.target.y, self.validation.covariates
        return less_covariates(y, covariates) if covariates.size else y

    def observed(self) -> Observed:
        selector, best = self.validation.selector, self.cells[self._predicted[2]]
        model = svr.fit_model(
            selector.backend,
            selector.x,
            self._unexplained,
            best,
            self.filters,
            self.solver,
        )
        control = None if self.fd is None else self._control(self.fd)
        figure = findings.edges(
            self.nodes,
            f"{self.study.folder.name}-svr",
            self.ends[:, model.edges],
            model.weights,
            "Weight",
            "the heaviest edges of the model that was fitted to everyone",
        )
        haufe = self.validation.haufe_weights(self.study.target.y, best)
        return Observed(self.cells, *self._predicted, control, model, figure, haufe)

    def null(self, indices: range) -> SvrNull:
        study, null, blocks = self.study, SvrNull([], []), self.study.blocks_of_fold
        targets = np.array([study.shuffled(self._unexplained, index, blocks) for index in indices])
        predictions = self.validation.predict(targets, self.cells, is_permuted=True)
        for y, predicted in zip(targets, predictions, strict=True):
            found = losses(study, adjusted := self.validation.adjusted(y), predicted)
            # Held out, true residuals vary more than shuffled ones.
            if self.validation.covariates.size:
                found *= self._predicted[0].std() / adjusted.std()
            null.losses.append(found)
        if self.fd is not None and (
            some := range(indices.start, min(indices.stop, MOST_CONTROL_PERMUTATIONS))
        ):
            fd = np.array([study.shuffled(self.fd, index, study.sites) for index in some])
            null.control.extend(scores(fd.T, self._control(fd, is_permuted=True).T)["rmse"])
        return null
