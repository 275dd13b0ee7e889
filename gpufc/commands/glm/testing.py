"""Testing one term on one set of values."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain

import numpy as np
from scipy import special

from gpufc.backend import get_backend
from gpufc.cohort.combat import Combat, covariates_beside
from gpufc.cohort.gaps import Gaps
from gpufc.cohort.inference import familywise
from gpufc.cohort.inference.effect_sizes import effect_sizes, skewed_share
from gpufc.cohort.inference.freedman_lane import Exchange, TestedColumns, unit_residuals
from gpufc.cohort.inference.linear import (
    ColumnFits,
    LinearTest,
    as_test,
    fdr,
    fit_columns,
    spread_over,
)
from gpufc.cohort.inference.terms import TestedTerm, tested_term
from gpufc.cohort.means import within_people
from gpufc.cohort.permutations import numbered
from gpufc.cohort.rows import CohortMatrix, RowSource
from gpufc.commands.common.cohorts import stack_rows
from gpufc.commands.glm.measures import Values
from gpufc.commands.glm.permuting import Permutations
from gpufc.commands.glm.sample import Sample
from gpufc.engine.compute.resources import TaskResources
from gpufc.engine.compute.task_memory import within_memory
from gpufc.errors import InputError
from gpufc.report.map_figures import Brain
from gpufc.scan.data.anatomy import Anatomy
from gpufc.scan.data.geometry import CORTEX, Grayordinates
from gpufc.scan.data.neighbours import neighbourhoods
from gpufc.store.scratch import FrameAllocator

NBS_THRESHOLD = 3.1  # of t
_SKEW_SAMPLE, _SKEWED_SHARE = 500, 0.1


@dataclass(frozen=True)
class Model:
    """The options of `glm` that say what is tested, and how."""

    formula: str
    test: str
    contrast: str | None
    harmonise: str | None
    blocks: str | None
    correction: str
    threshold: float | None
    between: bool = False

    def term(self, sample: Sample) -> TestedTerm:
        rows, sites = len(sample.subjects), sample.columns.get(self.harmonise or "")
        return tested_term(
            self.formula,
            sample.columns,
            rows,
            self.test,
            self.contrast,
            sample.person,
            sites,
            self.between,
        )


@dataclass
class Finding:
    test: LinearTest
    columns: dict[str, np.ndarray]  # of its table, or its maps
    gaps: Gaps  # of the values that anyone has
    present: np.ndarray  # flags those
    subjects: list[str]  # of the rows that were tested
    is_skewed: bool
    flips: bool = False  # signs were flipped, where others permute
    threshold: float | None = None  # of NBS


@dataclass(frozen=True)
class Tester:
    share: TaskResources  # for the fit
    allocate: FrameAllocator
    model: Model
    permutations: Permutations | None

    def run(self, values: Values, sample: Sample, term: TestedTerm) -> Finding:
        self._check(values, sample)
        is_averaged = sample.person is not None and term.design.person is None
        rows = CohortMatrix.with_gaps(get_backend("cpu"), self._source(values, sample, term))
        design, exchange = term.design, None
        if self.permutations:
            first = np.unique(sample.subjects, return_index=True)[1] if is_averaged else slice(None)
            names = self.model.blocks, self.model.harmonise
            exchange = Exchange.of(
                design, *(sample.columns[n][first] if n else None for n in names)
            )
            design = exchange.design
        fits = within_memory(
            lambda share: fit_columns(replace(rows, backend=share.backend), design), self.share
        )
        test = as_test(fits, rows.columns)
        columns = _columns(test, term)
        subjects = sample.people if is_averaged else sample.subjects
        found = Finding(test, columns, fits.gaps, rows.columns, subjects, _is_skewed(rows))
        if exchange and np.isfinite(test.p).any():
            self._permute(found, values, rows, fits, exchange)
        return found

    def _check(self, values: Values, sample: Sample) -> None:
        if self.model.blocks and sample.person is not None:
            parts = numbered(sample.person, sample.columns[self.model.blocks])
            if parts.max() > sample.person.max():
                raise InputError(
                    f"Someone's sessions lie in two blocks of '{self.model.blocks}'. Give a "
                    "column that is the same in all of a person's rows."
                )
        correction = self.model.correction
        fitting = "nbs" if values.noun == "edges" else "tfce" if values.brain else "max"
        if correction not in ("max", fitting):
            raise InputError(
                f"--correction {correction} is for {'edges' if correction == 'nbs' else 'maps'}, "
                f"and these are {values.noun}. Use {' or '.join(dict.fromkeys(['max', fitting]))}."
            )

    def _source(self, values: Values, sample: Sample, term: TestedTerm) -> RowSource:
        def stacked(count: int, rows: Iterable[np.ndarray]) -> RowSource:
            first = next(rows := iter(rows))
            return stack_rows(self.allocate, (count, len(first)), chain([first], rows))

        rows: Iterable[np.ndarray] = values.rows
        if self.model.harmonise:
            source, sites = (
                stacked(len(sample.subjects), rows),
                sample.columns[self.model.harmonise],
            )
            kept = sites, term.covariates[:, covariates_beside(sites, term.covariates)]
            rows = chain.from_iterable(Combat.fit(source, *kept).harmonised(source, *kept))
        if sample.person is not None:
            rows = within_people(rows, sample.person, centred=term.design.person is not None)
        return stacked(len(term.design.tested), rows)

    def _permute(
        self,
        found: Finding,
        values: Values,
        rows: CohortMatrix,
        fits: ColumnFits,
        exchange: Exchange,
    ) -> None:
        assert self.permutations
        has_test, columns = np.isfinite(found.test.p), TestedColumns.of(fits, exchange)
        correction: familywise.Correction = familywise.LargestStatistic()
        more, observed = {}, columns.observed
        if self.model.correction == "nbs":
            assert values.ends is not None
            k, df = found.test.df
            # For F, the default is the value that is as rare as that t.
            usual = special.fdtri(k, df, special.fdtr(1, df, NBS_THRESHOLD**2))
            found.threshold = self.model.threshold or (NBS_THRESHOLD if k == 1 else float(usual))
            root = found.threshold ** (1 if k == 1 else 0.5)
            correction = familywise.NetworkBased(values.ends[:, has_test], root)
            more["component"] = correction.components(observed)[0]
        elif self.model.correction == "tfce":
            assert values.brain
            correction = _enhancement(values.brain, np.flatnonzero(has_test))
        scores = correction.scores(observed)
        if self.model.correction == "tfce":
            more["tfce"] = scores * np.sign(columns.statistics)
        null = self.permutations.null(columns, unit_residuals(rows, fits), exchange, correction)
        p = (1 + null.as_extreme) / (1 + self.permutations.count)
        more = {
            "p_fwe": familywise.familywise_p(scores, null.largest),
            "p_perm": p,
            "q_perm": fdr(p),
        } | more
        found.columns |= {name: spread_over(has_test, column) for name, column in more.items()}
        found.flips = exchange.flips


def _columns(test: LinearTest, term: TestedTerm) -> dict[str, np.ndarray]:
    is_t = test.df[0] == 1
    columns = {"t" if is_t else "f": test.statistic, "p": test.p, "q": test.q, "r": test.r}
    columns |= zip(
        ["beta"] if is_t else [f"beta {name}" for name in term.regressors], test.beta, strict=True
    )
    sizes = effect_sizes(test, term.is_difference, term.design.person is not None)
    return columns | {"n": test.n, "df": test.df_error} | sizes


def _is_skewed(rows: CohortMatrix) -> bool:
    step = rows.shape[1] // _SKEW_SAMPLE + 1
    return (
        skewed_share(np.vstack([block[:, ::step].copy() for block in rows.on_host()]))
        > _SKEWED_SHARE
    )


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
