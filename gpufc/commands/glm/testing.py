"""Testing one term on one set of values."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import chain
from pathlib import Path

import numpy as np
from scipy import special

from gpufc.backend import get_backend
from gpufc.cohort.combat import Combat, covariates_beside
from gpufc.cohort.gaps import Gaps
from gpufc.cohort.inference import assumptions, familywise
from gpufc.cohort.inference.effect_sizes import effect_sizes
from gpufc.cohort.inference.freedman_lane import Exchange, unit_residuals
from gpufc.cohort.inference.linear import (
    ColumnFits,
    LinearTest,
    as_test,
    fdr,
    fit_columns,
    spread_over,
)
from gpufc.cohort.inference.sandwich import count_planes
from gpufc.cohort.inference.tested_columns import TestedColumns
from gpufc.cohort.means import person_means
from gpufc.cohort.rows import CohortMatrix, RowSource
from gpufc.commands.common.cohorts import stack_rows
from gpufc.commands.common.sharing import shared_folder
from gpufc.commands.glm.clustered import ClusteredFit
from gpufc.commands.glm.measures import Values
from gpufc.commands.glm.model import Setup
from gpufc.commands.glm.permuting import Permutations
from gpufc.commands.glm.residual_files import ResidualFile
from gpufc.engine.compute.resources import TaskResources
from gpufc.engine.compute.task_memory import within_memory
from gpufc.errors import InputError
from gpufc.report.map_figures import Brain
from gpufc.scan.data.anatomy import Anatomy
from gpufc.scan.data.geometry import CORTEX, Grayordinates
from gpufc.scan.data.neighbours import neighbourhoods
from gpufc.store.scratch import FrameAllocator

NBS_THRESHOLD = 3.1  # of t


@dataclass
class Finding:
    test: LinearTest
    gaps: Gaps  # of the values that anyone has
    present: np.ndarray  # flags those
    is_skewed: bool
    misjudged: float | None  # see `assumptions.misjudged_variance`
    exchange: Exchange | None  # of its permutations
    columns: dict[str, np.ndarray] = field(default_factory=dict)  # of its table, or its maps
    threshold: float | None = None  # of NBS


@dataclass(frozen=True)
class Tester:
    share: TaskResources  # for the fit
    allocate: FrameAllocator
    permutations: Permutations | None
    folder: Path  # within which the residuals wait

    def run(self, values: Values, setup: Setup) -> Finding:
        _check_correction(setup.model.correction, values)
        rows = CohortMatrix.with_gaps(get_backend("cpu"), self._source(values, setup))
        exchange = setup.exchange() if self.permutations else None
        design, is_plain = (exchange or setup.term).design, setup.dependence.clusters is None
        fits = within_memory(
            lambda share: fit_columns(replace(rows, backend=share.backend), design), self.share
        )
        some = assumptions.some_values(rows)
        found = Finding(
            as_test(fits, rows.columns),
            fits.gaps,
            rows.columns,
            assumptions.is_skewed(some),
            assumptions.misjudged_variance(some, design) if is_plain else None,
            exchange,
        )
        more = {}
        if (count := int(np.isfinite(fits.left).sum())) and (exchange or not is_plain):
            planes = 1 if is_plain or not exchange else count_planes(design.tested.shape[1])
            with shared_folder(self.folder) as scratch:
                blocks, shape = unit_residuals(rows, fits), (rows.shape[0], count)
                file = ResidualFile.of(scratch / "residuals", blocks, shape, planes)
                more = self._from_residuals(found, values, setup, fits, file)
        found.columns = _columns(found.test, setup) | more
        return found

    def _from_residuals(
        self, found: Finding, values: Values, setup: Setup, fits: ColumnFits, file: ResidualFile
    ) -> dict[str, np.ndarray]:
        """Give the finding the errors of its clusters, if any. Return its further columns."""
        dependence, exchange, shares = setup.dependence, found.exchange, dict[str, np.ndarray]()
        has_test, shuffled = spread_over(found.present, fits.left) > 0, None
        if dependence.clusters is None:
            assert exchange
            shuffled = TestedColumns.of(fits, exchange), file
        else:
            fit = ClusteredFit(fits, dependence, file)
            if exchange or not dependence.levels:
                work = partial(fit.sandwich, exchange is not None)
                estimates, shuffled = within_memory(work, self.share)
            if dependence.levels:
                estimates, shares = fit.mixed()
            found.test = fit.test(estimates, found.present)
        more = self._permuted(found, values, setup, has_test, *shuffled) if shuffled else {}
        return {
            name: np.where(np.isnan(found.test.p), np.nan, spread_over(has_test, column))
            for name, column in (more | shares).items()
        }

    def _source(self, values: Values, setup: Setup) -> RowSource:
        def stacked(count: int, rows: Iterable[np.ndarray]) -> RowSource:
            first = next(rows := iter(rows))
            return stack_rows(self.allocate, (count, len(first)), chain([first], rows))

        rows: Iterable[np.ndarray] = values.rows
        sample, covariates = setup.sample, setup.term.covariates
        if setup.model.harmonise:
            source, sites = stacked(len(covariates), rows), sample.columns[setup.model.harmonise]
            kept = sites, covariates[:, covariates_beside(sites, covariates)]
            rows = chain.from_iterable(Combat.fit(source, *kept).harmonised(source, *kept))
        if setup.is_averaged:
            rows = person_means(rows, sample.person)
        return stacked(len(setup.subjects), rows)

    def _permuted(
        self,
        found: Finding,
        values: Values,
        setup: Setup,
        has_test: np.ndarray,
        columns: TestedColumns,
        file: ResidualFile,
    ) -> dict[str, np.ndarray]:
        assert self.permutations and found.exchange
        correction: familywise.Correction = familywise.LargestStatistic()
        more, observed, parts = {}, columns.observed, [np.arange(file.values)]
        if setup.model.correction == "nbs":
            assert values.ends is not None
            k, df = found.test.df
            # For F, the default is the value that is as rare as that t.
            usual = special.fdtri(k, df, special.fdtr(1, df, NBS_THRESHOLD**2))
            found.threshold = setup.model.threshold or (NBS_THRESHOLD if k == 1 else float(usual))
            root = found.threshold ** (1 if k == 1 else 0.5)
            correction = familywise.NetworkBased(values.ends[:, has_test], root)
            more["component"] = correction.components(observed)[0]
        elif setup.model.correction == "tfce":
            assert values.brain
            correction = enhancement = _enhancement(values.brain, np.flatnonzero(has_test))
            parts = enhancement.parts
        scores = correction.scores(observed)
        if setup.model.correction == "tfce":
            more["tfce"] = scores * np.sign(columns.statistics)
        null = self.permutations.null(columns, file, found.exchange, correction)
        p = (1 + null.as_extreme) / (1 + self.permutations.count)
        p_fwe = familywise.familywise_p(scores, null.largest, parts)
        return {"p_fwe": p_fwe, "p_perm": p, "q_perm": fdr(p)} | more


def _check_correction(correction: str, values: Values) -> None:
    fitting = "nbs" if values.noun == "edges" else "tfce" if values.brain else "max"
    if correction not in ("max", fitting):
        raise InputError(
            f"--correction {correction} is for {'edges' if correction == 'nbs' else 'maps'}, "
            f"and these are {values.noun}. Use {' or '.join(dict.fromkeys(['max', fitting]))}."
        )


def _columns(test: LinearTest, setup: Setup) -> dict[str, np.ndarray]:
    is_t, term = test.df[0] == 1, setup.term
    columns = {"t" if is_t else "f": test.statistic, "p": test.p, "q": test.q, "r": test.r}
    columns |= zip(
        ["beta"] if is_t else [f"beta {name}" for name in term.regressors], test.beta, strict=True
    )
    sizes = effect_sizes(test, term.is_difference, setup.dependence.is_within_people)
    return columns | {"n": test.n, "df": test.df_error} | sizes


def _enhancement(brain: Brain, elements: np.ndarray) -> familywise.ClusterEnhancement:
    is_voxel = np.ones(brain.geometry.size, bool)
    if isinstance(brain.geometry, Grayordinates):
        for structure, span in brain.geometry.spans():
            is_voxel[span] = structure.mesh_size is None
    anatomy = Anatomy(
        meshes={CORTEX[side]: partial(brain.meshes.__getitem__, side) for side in brain.meshes}
    )
    adjacency = neighbourhoods(brain.geometry, anatomy, elements, "TFCE", axes=1)
    return familywise.ClusterEnhancement(adjacency, is_voxel[elements])
