"""The edges that a model sees: with their gaps filled, and with what each training fold teaches."""

import numpy as np

from gpufc.backend import Backend, get_backend
from gpufc.cohort.combat import Combat, covariates_beside
from gpufc.cohort.permutations import less_covariates
from gpufc.cohort.rows import (
    ArraySource,
    CohortMatrix,
    column_means,
    filled_matrices,
    find_gaps,
    usable_columns,
)
from gpufc.commands.common import cohorts, remarks
from gpufc.commands.common.tangents import TANGENT, TangentSpace
from gpufc.commands.predict.study import PredictionStudy
from gpufc.errors import InputError
from gpufc.store.results.sets import ResultSet


def differ_by_fold(study: PredictionStudy) -> bool:
    return bool(
        study.kind == TANGENT or study.harmonise or (study.target.labels and study.covariate)
    )


class Features:
    def __init__(self, study: PredictionStudy, result_set: ResultSet) -> None:
        self._study, self._covariates, subjects = (
            study,
            study.covariates(result_set),
            study.cohort.subjects,
        )
        self._space = None
        if study.kind == TANGENT:
            self._space = TangentSpace(result_set, [result_set.people[s] for s in subjects])
            self._gaps = self._space.gaps
        else:
            self._source = study.cohort.edges(
                result_set, study.kind, cohorts.cohort_allocator(study.compute)
            )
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
        source = ArraySource(self._space.edges(train)) if self._space else self._source
        x = np.vstack([*CohortMatrix(get_backend("cpu"), source, self.columns).on_host()])
        if self._study.harmonise:
            x = _harmonised(
                x, self._study.cohort.columns[self._study.harmonise], self._covariates, train
            )
        if not (finite := np.isfinite(x)).all():
            x = np.where(finite, x, column_means([x[train]]))
        if self._study.target.labels and self._covariates.size:
            x = less_covariates(x, self._covariates, train).astype(np.float32)
        return CohortMatrix(backend, ArraySource(x), np.ones(x.shape[1], bool))


def _harmonised(
    x: np.ndarray, sites: np.ndarray, covariates: np.ndarray, train: np.ndarray
) -> np.ndarray:
    """A site that is held out whole is set to the others by its own edges, with no target."""
    kept = covariates[:, covariates_beside(sites[train], covariates[train])]
    try:
        combat = Combat.fit(ArraySource(x[train]), sites[train], kept[train])
        if (new := ~np.isin(sites, sites[train])).any():
            combat = combat.with_new_sites(ArraySource(x[new]), sites[new], kept[new])
    except InputError as error:
        if train.all():
            raise
        raise InputError(f"Once a fold is held out: {error}") from None
    return np.vstack([*combat.harmonised(ArraySource(x), sites, kept)])
