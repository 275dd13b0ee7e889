"""`gpufc predict --apply`: a saved model on another cohort."""

import logging
import os
from collections.abc import Sequence

import numpy as np
import pandas as pd

from gpufc.cohort import svr
from gpufc.commands.common.options import StrPath
from gpufc.commands.common.publishing import publishing, record_results
from gpufc.commands.predict.study import PredictionOutputs, identifying_columns, merge_tables
from gpufc.errors import InputError, check_choice, join_some
from gpufc.io.names import folder_word
from gpufc.io.signatures import content_digest
from gpufc.io.tables.participants import read_participants
from gpufc.store.cohort_records import RECORD, CohortResult
from gpufc.store.models import SavedModel, read_model
from gpufc.store.results.sets import ResultSet

_SAME_PLACE_MM = 5
log = logging.getLogger("gpufc")


def _same_atlas(saved: SavedModel, result_set: ResultSet) -> bool:
    if list(result_set.parcels.names) != saved.parcels:
        return False
    apart = np.linalg.norm(result_set.typical("centroids_mm") - saved.centroids_mm, axis=1)
    named = not all(name.isdecimal() for name in saved.parcels)
    if named or np.isnan(apart).all():  # numbers alone could be any atlas's
        return named or result_set.atlas == saved.atlas
    return bool(np.nanmedian(apart) < _SAME_PLACE_MM)


def apply_model(
    path: StrPath,
    sets: Sequence[ResultSet],
    participants: object,
    target: str | None,
    chosen: bool,
    name: str | None,
) -> pd.DataFrame:
    saved, store = read_model(path), sets[0].store
    check_choice("kernel", saved.kernel, svr.KERNELS)
    if not (same := [result_set for result_set in sets if _same_atlas(saved, result_set)]):
        atlases = join_some(dict.fromkeys(result_set.atlas for result_set in sets))
        raise InputError(
            f"{path} was fitted on the atlas {saved.atlas} ({len(saved.parcels)} parcels), and "
            f"{store.out} has other parcels ({atlases}). Run this cohort with the model's atlas."
        )
    if not (
        same := [result_set for result_set in same if chosen or result_set.variant == saved.variant]
    ):
        raise InputError(
            f"{path} was fitted on the variant {saved.variant}, which {store.out} lacks. Run this "
            "cohort with it, or name another with --variant."
        )
    model, outcome = (
        svr.SvrModel(saved.kernel, intercept=saved.intercept, **saved.arrays),
        PredictionOutputs(),
    )
    for result_set in same:
        result_set.check(saved.kind)
        subjects = list(result_set.people)
        predicted = np.array(
            [
                model.predict(result_set.edges(entries, saved.kind)[None, model.edges])[0]
                for entries in result_set.people.values()
            ]
        )
        if (lacking := np.isnan(predicted)).any():
            log.warning(
                "%d people lack an edge of the model, and get n/a: %s.",
                lacking.sum(),
                join_some(np.array(subjects)[lacking], 20),
            )
        observed = np.full(len(subjects), np.nan)
        if participants:
            observed = read_participants(str(participants), subjects).numbers(
                target or saved.target
            )
        outcome.add(
            "predictions",
            identifying_columns(result_set, "svr"),
            subject=subjects,
            observed=observed,
            predicted=predicted,
            gap=predicted - observed,
        )
    folder = store.out / "group" / f"apply-{folder_word(name or target or saved.target)}"
    settings = {
        "Model": os.path.basename(str(path)),
        "ModelDigest": content_digest(str(path)),
        "Target": target,
    }
    results = [CohortResult(each, settings, list(each.people), "svr") for each in same]
    with publishing(store):
        _, replaced = merge_tables(folder, outcome.tables, same, "svr")
        record_results(folder / RECORD, results, replaced)
    return pd.DataFrame(outcome.tables["predictions"])
