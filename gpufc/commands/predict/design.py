"""The model that `predict` fits, as it is printed and written, and what stands against it."""

import logging
from collections.abc import Sequence

import numpy as np

from gpufc.cohort.inference.formulas import coded_columns, dummy_coded
from gpufc.cohort.permutations import less_covariates
from gpufc.commands.common import designs, remarks
from gpufc.commands.predict.outputs import PredictionOutputs
from gpufc.commands.predict.study import PredictionStudy
from gpufc.io.tables.participant_columns import column_named
from gpufc.report.page import SmallPrint
from gpufc.store.results.sets import ResultSet

_SITES_SHARE = 0.1  # of the target's variance, from which harmonising costs a score much
log = logging.getLogger("gpufc")


def announce(study: PredictionStudy, result_set: ResultSet) -> SmallPrint:
    """Print the model's rows, columns and levels, and return the same for the report."""
    columns, target = study.cohort.columns, study.target
    covariates, people = study.covariate_columns(result_set), len(target.y)
    said = [f"The model of {target.name} has {people:,} rows of {people:,} people"]
    if study.family:
        said[0] += f", in {len(np.unique(study.families)):,} clusters, one for each {study.family}"
    said[0] += "."
    said.append(designs.columns([f"the {study.kind} edges", *coded_columns(covariates)]))
    categories = {name: x for name, x in covariates.items() if x.dtype == object}
    categories |= {name: columns[name] for name in (study.harmonise, study.fold_by) if name}
    categories |= {target.name: columns[target.name]} if target.labels else {}
    for sentence in (said := [*said, *designs.levels(categories)]):
        log.info(sentence)
    return SmallPrint(" ".join(said))


def write(
    study: PredictionStudy, sets: Sequence[ResultSet], model: str, outcome: PredictionOutputs
) -> None:
    columns, target = study.cohort.columns, study.target
    table = {"participant_id": np.array(study.cohort.subjects)}
    table |= {
        name: columns[name] for name in (study.family, study.harmonise, study.fold_by) if name
    }
    table |= (
        {} if outcome.fold is None else {"test_fold" if "fold" in columns else "fold": outcome.fold}
    )
    table[target.name] = columns.get(target.name, target.y)
    for each in sets:
        whole = table | coded_columns(study.covariate_columns(each))
        outcome.files[each].append(designs.write_design(study.folder, each, model, whole))


def cautions(study: PredictionStudy, result_set: ResultSet) -> list[str]:
    said = remarks.few_permutations(study.permutations)
    if study.harmonise and (share := _share_of_sites(study, result_set)) > _SITES_SHARE:
        name, sites = study.target.name, column_named(study.harmonise)
        said.append(
            f"{share:.0%} of the variance of {name} lies between the sites of {sites}. ComBat "
            "takes the sites' differences out of the edges, and that part of the signal with "
            f"them, so the scores understate what the edges tell of {name}. To score what varies "
            f"within sites, add --covariate 'C({sites})'. To score new sites, give --fold-by "
            f"{sites} without --harmonise."
        )
    return said


def _share_of_sites(study: PredictionStudy, result_set: ResultSet) -> float:
    """Of what the covariates leave of the target, beyond the share that chance gives."""
    y, covariates = study.target.y, study.covariates(result_set)
    sites = dummy_coded([study.cohort.columns[str(study.harmonise)].astype(object)], len(y))

    def variance(columns: np.ndarray) -> float:
        df = len(y) - np.linalg.matrix_rank(np.column_stack([np.ones(len(y)), columns]))
        return float(np.square(less_covariates(y, columns)).sum() / max(df, 1))

    return 1 - variance(np.hstack([covariates, sites])) / variance(covariates)
