"""The edges that a model sees: with their gaps filled, and with what each training fold teaches."""

from collections.abc import Iterator

import numpy as np

from gpufc.backend import Backend, get_backend
from gpufc.cohort.combat import Combat, covariates_beside
from gpufc.cohort.rows import (
    ArraySource,
    CohortMatrix,
    ComputedSource,
    RowSource,
    column_means,
    filled_matrices,
    find_gaps,
    placed,
    some_rows,
    usable_columns,
)
from gpufc.commands.common import cohorts, remarks
from gpufc.commands.common.tangents import TANGENT, TangentSpace
from gpufc.commands.predict.study import PredictionStudy
from gpufc.errors import InputError
from gpufc.store.results.sets import ResultSet

_BLOCK_BYTES = 2**22


def differ_by_fold(study: PredictionStudy) -> bool:
    return bool(
        study.kind == TANGENT or study.harmonise or (study.target.labels and study.covariate)
    )


class Features:
    """They pass a block of people at a time, and wait on disk if they are large."""

    def __init__(self, study: PredictionStudy, result_set: ResultSet) -> None:
        self._study, self._covariates, subjects = (
            study,
            study.covariates(result_set),
            study.cohort.subjects,
        )
        self._space, self._allocate = None, cohorts.cohort_allocator(study.compute)
        if study.kind == TANGENT:
            self._space = TangentSpace(result_set, [result_set.people[s] for s in subjects])
            self._gaps = self._space.gaps
        else:
            self._source = study.cohort.edges(result_set, study.kind, self._allocate)
            self._gaps = find_gaps(self._source)
        self.columns = usable_columns(self._gaps)
        if not self.columns.any():
            raise InputError(
                f"No edge of {result_set.label} is defined for most people. Check the coverage."
            )
        self.remarks = remarks.missing_edges(
            result_set, subjects, self._gaps, "A gap takes its edge's mean."
        )

    def matrix(self, backend: Backend, train: np.ndarray | None = None) -> CohortMatrix:
        """Return people x the usable edges. If they `differ_by_fold`, as these people teach."""
        if not differ_by_fold(self._study):
            return filled_matrices(backend, self._source, gaps=[self._gaps])[0]
        train = np.ones(self._gaps.people, bool) if train is None else train
        host, shape = get_backend("cpu"), (len(train), int(self.columns.sum()))
        whole = ArraySource(self._space.edges(train)) if self._space else self._source
        source: RowSource = ComputedSource(shape, CohortMatrix(host, whole, self.columns).on_host)
        if column := self._study.harmonise:
            source = _harmonised(
                source, self._study.cohort.columns[column], self._covariates, train
            )
        every = np.ones(shape[1], bool)
        if self._gaps.patterns[self.columns].any():
            fill = column_means(some_rows(source, train).blocks(_BLOCK_BYTES))
            source = ComputedSource(shape, CohortMatrix(host, source, every, fill=fill).on_host)
        blocks = source.blocks(_BLOCK_BYTES)
        if self._study.target.labels and self._covariates.size:
            blocks = _less_covariates(source, self._covariates, train)
        kept = self._allocate(*shape)
        for block in blocks:
            kept.append(block)
        return CohortMatrix(backend, kept, every)

    def array(self, train: np.ndarray, kept: np.ndarray | None = None) -> np.ndarray:
        """Return `matrix` whole, or the edges that `kept` flags. An edge's people lie together."""
        matrix = self.matrix(get_backend("cpu"), train)
        edges = matrix.shape[1] if kept is None else int(kept.sum())
        x = np.empty((edges, len(train)), np.float32).T
        for span, block in matrix.blocks(None):
            x[span] = block if kept is None else block.compress(kept, axis=1)
        return x


def _less_covariates(
    source: RowSource, covariates: np.ndarray, train: np.ndarray
) -> Iterator[np.ndarray]:
    design = np.column_stack([np.ones(len(train)), covariates - covariates[train].mean(axis=0)])
    inverse, of_training = np.linalg.pinv(design[train]), some_rows(source, train)
    slopes = sum(inverse[:, span] @ x for span, x in placed(of_training.blocks(_BLOCK_BYTES)))
    return (x - design[span] @ slopes for span, x in placed(source.blocks(_BLOCK_BYTES)))


def _harmonised(
    source: RowSource, sites: np.ndarray, covariates: np.ndarray, train: np.ndarray
) -> RowSource:
    """A site that is held out whole is set to the others by its own edges, with no target."""
    kept = covariates[:, covariates_beside(sites[train], covariates[train])]
    try:
        combat = Combat.fit(some_rows(source, train), sites[train], kept[train])
        if (new := ~np.isin(sites, sites[train])).any():
            combat = combat.with_new_sites(some_rows(source, new), sites[new], kept[new])
    except InputError as error:
        if train.all():
            raise
        raise InputError(f"Once a fold is held out: {error}") from None
    return ComputedSource(source.shape, lambda _: combat.harmonised(source, sites, kept))
