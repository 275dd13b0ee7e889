"""What the models of `gpufc predict` share: the people, their target and their folds."""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from gpufc.cohort.inference.formulas import dummy_coded, level_name
from gpufc.cohort.permutations import Shuffler, less_covariates, numbered, permutation
from gpufc.cohort.prediction.folds import assign_folds, class_scores, corrected_gap, scores
from gpufc.commands.common.cohorts import Cohort
from gpufc.engine.compute.resources import ComputeOptions
from gpufc.errors import InputError, join_some
from gpufc.store.derivatives import Row
from gpufc.store.results.sets import ResultSet

MOST_CONTROL_PERMUTATIONS = 199


@dataclass(frozen=True, eq=False)
class Target:
    name: str
    y: np.ndarray  # of classes, -1 and 1
    labels: list[str]  # of those classes; none for a number

    @classmethod
    def of(cls, name: str, values: np.ndarray, classify: bool) -> "Target":
        if classify or values.dtype == object:
            levels, counts = np.unique(values, return_counts=True)
            labels = [*map(level_name, levels)]
            if len(labels) != 2 or counts.min() < 2:
                found = join_some(
                    f"{label} ({count})" for label, count in zip(labels, counts, strict=True)
                )
                raise InputError(
                    f"To be classified, '{name}' must have two labels, of two people or more. It "
                    f"has {found}. Give a table with two of them."
                )
            return cls(name, np.where(values == levels[1], 1.0, -1), labels)
        if np.ptp(values) == 0 or np.isnan(values).any():
            raise InputError(
                f"'{name}' is missing, or the same for all {len(values)} people. Choose another "
                "target."
            )
        return cls(name, values, [])

    @property
    def main_score(self) -> str:
        return "auc" if self.labels else "r"

    def scores(self, observed: np.ndarray, predicted: np.ndarray) -> dict[str, np.ndarray]:
        return (class_scores if self.labels else scores)(observed, predicted)

    def columns(self, predicted: np.ndarray, training: np.ndarray | None) -> dict[str, Any]:
        """Return those of predictions.tsv. `training` is as in `corrected_gap`."""
        if self.labels:
            observed, chosen = (
                [None if np.isnan(value) else self.labels[int(value > 0)] for value in values]
                for values in (self.y, predicted)
            )
            return {"observed": observed, "predicted": chosen, "decision": predicted}
        corrected = (
            predicted * np.nan if training is None else corrected_gap(self.y, predicted, training)
        )
        return {
            "observed": self.y,
            "predicted": predicted,
            "gap": predicted - self.y,
            "gap_corrected": corrected,
        }


@dataclass(frozen=True, eq=False)
class PredictionStudy:
    compute: ComputeOptions
    folder: Path
    cohort: Cohort
    target: Target
    kind: str
    folds: int | None
    permutations: int
    seed: int
    covariate: list[str]
    # Each of these names a column, or none.
    family: str | None
    fd_column: str | None
    harmonise: str | None
    fold_by: str | None

    @property
    def families(self) -> np.ndarray:
        return self.cohort.columns[self.family] if self.family else np.arange(len(self.target.y))

    @cached_property
    def sites(self) -> np.ndarray | None:
        """Permutations stay within these, so that predicting the site earns no p-value."""
        columns = [self.cohort.columns[name] for name in (self.fold_by, self.harmonise) if name]
        return numbered(*columns) if columns else None

    @property
    def strata(self) -> np.ndarray | None:
        columns = [
            x for x in (self.target.y if self.target.labels else None, self.sites) if x is not None
        ]
        return numbered(*columns) if columns else None

    @cached_property
    def held_out(self) -> tuple[list[str], np.ndarray] | None:
        """With `fold_by`: each fold's name, and each person's fold."""
        if not self.fold_by:
            return None
        names, fold = np.unique(self.cohort.columns[self.fold_by], return_inverse=True)
        if len(names) < 2 or np.bincount(fold).min() < 3:
            smallest = level_name(names[np.bincount(fold).argmin()])
            raise InputError(
                f"--fold-by needs two values of '{self.fold_by}', with 3 people each; "
                f"'{smallest}' has {np.bincount(fold).min()} of {len(fold)}. Leave it out, or "
                "join it to another."
            )
        if numbered(self.families, fold).max() > numbered(self.families).max():
            raise InputError(
                f"A family lies in two of '{self.fold_by}', so it would be split. Keep one part "
                "of it."
            )
        return [*map(level_name, names)], fold

    @cached_property
    def fold(self) -> np.ndarray:
        """Each person's fold, for a model whose scores are of all its predictions together."""
        rng = np.random.default_rng([self.seed, 0])
        fold = (
            self.held_out[1]
            if self.held_out
            else assign_folds(self.families, self.folds, rng, self.strata)
        )
        if self.target.labels and np.bincount(fold).min() < 3:
            raise InputError(
                "Classes are permuted within their folds, which need 3 people each. Use fewer "
                "folds."
            )
        return fold

    @property
    def blocks_of_fold(self) -> np.ndarray | None:
        """What the target is permuted within. `fold` was dealt by class, and must stay so."""
        if not self.target.labels:
            return self.sites
        return numbered(self.fold, *([] if self.sites is None else [self.sites]))

    def covariate_columns(self, result_set: ResultSet) -> dict[str, np.ndarray]:
        columns = dict(self.cohort.columns)
        if self.fd_column or "mean_fd" not in columns:
            columns["mean_fd"] = self.cohort.motion(result_set, self.fd_column)
        return {name: columns[name] for name in self.covariate}

    def covariates(self, result_set: ResultSet) -> np.ndarray:
        coded = dummy_coded(self.covariate_columns(result_set).values(), len(self.target.y))
        if np.isnan(coded).any():
            raise InputError(
                "Some runs have no motion parameters. Name the table's mean FD with --fd-column."
            )
        if less_covariates(self.target.y, coded).std() < 1e-9 * self.target.y.std():
            raise InputError(
                f"The covariates explain all of '{self.target.name}'. Leave it out of them."
            )
        return coded

    def of_target(self, result_set: ResultSet) -> np.ndarray:
        """Return the covariates to take from the target. With classes, the edges lose them."""
        return self.covariates(result_set)[:, : 0 if self.target.labels else None]

    def control(self, result_set: ResultSet) -> np.ndarray | None:
        """Return mean FD, if everyone has it, to be predicted as a control."""
        column = self.fd_column or ("mean_fd" if "mean_fd" in self.cohort.columns else None)
        fd = self.cohort.motion(result_set, column)
        is_usable = np.isfinite(fd).all() and np.ptp(np.percentile(fd, [25, 75])) > 0
        return fd if is_usable and not np.array_equal(fd, self.target.y) else None

    def shuffled(self, y: np.ndarray, index: int, blocks: np.ndarray | None) -> np.ndarray:
        return y[permutation(self.families, self.seed, index, blocks)]

    def with_shuffles(
        self, y: np.ndarray, covariates: np.ndarray, count: int, blocks: np.ndarray | None
    ) -> list[np.ndarray]:
        """Return y, then shuffles of what the covariates leave of it (Freedman and Lane 1983)."""
        left, shuffler = less_covariates(y, covariates), Shuffler(self.families, blocks)
        return [y, *(left[shuffler(self.seed, index)] for index in range(count))]

    def controls(self, result_set: ResultSet, covariates: np.ndarray) -> list[np.ndarray]:
        """Return mean FD `with_shuffles`; nothing, if these covariates leave none of it."""
        fd = self.control(result_set)
        if fd is None or less_covariates(fd, covariates).std() <= 1e-9 * fd.std():
            return []
        count = min(self.permutations, MOST_CONTROL_PERMUTATIONS)
        return self.with_shuffles(fd, covariates, count, self.sites)

    def predictions(self, adjusted: np.ndarray, predicted: np.ndarray) -> dict[str, Any]:
        """Return the columns of predictions.tsv, from what the covariates leave of the target."""
        y, columns = self.target.y, {"subject": self.cohort.subjects}
        whole = predicted if self.target.labels else predicted + y - adjusted
        columns |= self.target.columns(whole, np.array([y, whole]))
        if self.covariate and not self.target.labels:
            return columns | {"observed_adjusted": adjusted, "predicted_adjusted": predicted}
        return columns


def motion_warning(
    study: PredictionStudy, result_set: ResultSet, row: Row, r: float, p: float
) -> list[str]:
    """Warn if motion is predicted beyond chance, and half as well as the target in its row."""
    fd, y = study.control(result_set), study.target.y
    score, achieved = ("AUC", row["auc"]) if study.target.labels else ("r", row["r"])
    is_real = p <= 0.05 or r > 2 / len(y) ** 0.5
    if fd is None or not is_real or r < (achieved - 0.5 if study.target.labels else achieved / 2):
        return []
    remedy = (
        ""
        if {"mean_fd", study.fd_column} & set(study.covariate)
        else " Check with --covariate mean_fd."
    )
    return [
        f"{result_set.label}: the same edges predict head motion with r = {r:.2f}"
        f"{'' if np.isnan(p) else f' (p = {p:.2g})'}, beside {score} = {achieved:.2f} for "
        f"{study.target.name}, which correlates {np.corrcoef(fd, y)[0, 1]:.2f} with motion. "
        f"Motion may account for some of the prediction.{remedy}"
    ]
