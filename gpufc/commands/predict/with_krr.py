"""`gpufc predict --model krr`."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from gpufc.backend import machine
from gpufc.cohort import krr
from gpufc.cohort.contrasts import paired_tests
from gpufc.cohort.folds import scores
from gpufc.cohort.formulas import dummy_coded
from gpufc.cohort.permutations import permutation_p, residual_permutations
from gpufc.cohort.rows import ArraySource, CohortMatrix, RowSource, shared_columns
from gpufc.commands.common import cohorts
from gpufc.commands.common.tangents import TANGENT, TangentSpace
from gpufc.commands.predict.study import (
    PredictionOutputs,
    PredictionStudy,
    identifying_columns,
    read_shared,
)
from gpufc.engine.compute.resources import COORDINATOR_BYTES, PROCESS_BYTES, TaskResources
from gpufc.errors import InputError
from gpufc.report import findings
from gpufc.report.page import Table
from gpufc.store.results.sets import ResultSet

_PROCESSES_FROM = 1000  # people; SciPy's LAPACK holds the GIL, so threads would only take turns


class _FoldResult(NamedTuple):
    scores: dict[str, np.ndarray]  # of the target, then of each permutation
    pairs: np.ndarray  # the test people's observed and predicted targets
    penalty: float


def run_krr(
    study: PredictionStudy, sets: Sequence[ResultSet], covariate: Sequence[str], repeats: int
) -> PredictionOutputs:
    assert study.folds is not None
    folds = study.folds
    plan = krr.nested_folds(study.families, folds, repeats, study.seed)
    outcome, of_folds, study = PredictionOutputs(), [], _for_folds(study)
    outcome.settings = {"folds": folds, "repeats": repeats}
    for result_set in sets:
        columns = {"mean_fd": study.cohort.motion(result_set)} | study.cohort.columns
        covariates = dummy_coded((columns[name] for name in covariate), len(study.y))
        if np.isnan(covariates).any():
            raise InputError(
                "Some runs have no motion parameters. Give mean FD as a column of the table."
            )
        score = _in_tangent_space if study.kind == TANGENT else _with_one_kernel
        results, edges = score(study, result_set, plan, covariates)
        table = {name: np.array([r.scores[name] for r in results]) for name in results[0].scores}
        observed, null = table["r"][:, 0].mean(), table["r"][:, 1:].mean(axis=0)
        row = identifying_columns(result_set, "krr") | {"kernel": "pearson", "features": edges}
        outcome.scores.append(
            row
            | {name: values[:, 0].mean() for name, values in table.items()}
            | {"p": permutation_p(null >= observed)}
        )
        of_folds.append(table["r"][:, 0])
        outcome.add(
            "folds",
            row,
            repeat=[fold.repeat for fold in plan],
            r=of_folds[-1],
            penalty=[result.penalty for result in results],
        )
        pairs = np.zeros((2, len(study.y)))
        for fold, result in zip(plan, results, strict=True):
            pairs[:, fold.test] += result.pairs / repeats
        pairs += study.y.mean()
        outcome.add(
            "predictions",
            row,
            subject=study.cohort.subjects,
            observed=pairs[0],
            predicted=pairs[1],
            gap=pairs[1] - pairs[0],
        )
        outcome.add("null", row, score=null)
        what = f"{study.target}, adjusted" if covariate else study.target
        outcome.figures[result_set].append(
            findings.prediction(
                result_set,
                f"{study.folder.name}-krr",
                what,
                pairs[0],
                pairs[1],
                "r",
                observed,
                null,
            )
        )
    outcome.blocks.insert(0, f"Scores are means over {folds} folds, repeated {repeats} times.")
    tests = paired_tests(
        np.transpose(of_folds), [result_set.label for result_set in sets], 1 / (folds - 1)
    )
    outcome.tables["pairs"] = [{"model": "krr"} | row for row in tests]
    ranked = [
        {name: row[name] for name in ("atlas", "variant", "r", "r2", "rmse", "p")}
        for row in sorted(outcome.scores, key=lambda row: -np.nan_to_num(row["r"], nan=-2))
    ]
    if tests:
        outcome.comparison = [
            Table(f"Kernel ridge scores, best first ({study.folder.name}/scores.tsv)", ranked),
            Table("Variants compared on r, by Nadeau and Bengio's corrected t-test", tests),
        ]
    return outcome


def _for_folds(study: PredictionStudy) -> PredictionStudy:
    """Folds run on the host. Large ones get a process each, as many as memory holds."""
    compute, matrix = replace(study.compute, device="cpu"), 8 * len(study.y) ** 2
    if len(study.y) >= _PROCESSES_FROM and not compute.scheduler:
        memory = (compute.memory_bytes or machine.memory_bytes()) - matrix - COORDINATOR_BYTES
        fitting = max(memory // (2 * matrix + PROCESS_BYTES), 1)
        compute = replace(compute, workers=min(compute.workers or machine.cores(), fitting))
    return replace(study, compute=compute)


def _with_one_kernel(
    study: PredictionStudy, result_set: ResultSet, plan: list[krr.Fold], covariates: np.ndarray
) -> tuple[list[_FoldResult], int]:
    allocate = cohorts.cohort_allocator(study.compute)
    kernel, edges = _kernel(study, result_set, study.cohort.edges(result_set, study.kind, allocate))
    with study.shared(
        kernel=kernel, y=_targets(study, covariates), covariates=covariates
    ) as folder:
        del kernel
        return study.map_tasks(partial(_run_fold, folder, plan), range(len(plan))), edges


def _in_tangent_space(
    study: PredictionStudy, result_set: ResultSet, plan: list[krr.Fold], covariates: np.ndarray
) -> tuple[list[_FoldResult], int]:
    """Each fold has its own kernel, about the mean of its training people."""
    space, y, results = (
        TangentSpace(result_set, study.cohort.subjects),
        _targets(study, covariates),
        [],
    )
    for fold in plan:
        kernel, edges = _kernel(study, result_set, ArraySource(space.edges(fold.train)))
        results.append(_scored(fold, kernel=kernel, y=y, covariates=covariates))
    return results, edges


def _kernel(
    study: PredictionStudy, result_set: ResultSet, source: RowSource
) -> tuple[np.ndarray, int]:
    rows = CohortMatrix(study.backend, source, shared_columns(source))
    if rows.shape[1] < 3:
        raise InputError(
            f"Only {rows.shape[1]} edges of {result_set.label} are defined for everyone. Check the "
            "coverage."
        )
    return krr.pearson_kernel(rows), rows.shape[1]


def _targets(study: PredictionStudy, covariates: np.ndarray) -> np.ndarray:
    """Return the target, then shuffles of what the covariates leave (Freedman and Lane 1983)."""
    shuffles = residual_permutations(
        study.y, covariates, study.families, study.seed, study.permutations
    )
    if shuffles is None:
        raise InputError(f"The covariates explain all of '{study.target}'. Leave it out of them.")
    return np.column_stack([study.y, *shuffles])


def _run_fold(folder: str, plan: list[krr.Fold], index: int, _: TaskResources) -> _FoldResult:
    return _scored(plan[index], **read_shared(folder))


def _scored(fold: krr.Fold, **arrays: np.ndarray) -> _FoldResult:
    observed, predicted, penalty = fold.run(**arrays)
    pairs = np.array([observed[:, 0], predicted[:, 0]])
    return _FoldResult(scores(observed, predicted), pairs, penalty[0])
