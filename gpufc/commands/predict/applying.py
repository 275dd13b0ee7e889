"""`gpufc predict --apply`: a saved model on another cohort."""

import logging
import os
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np
import pandas as pd

from gpufc.cohort.inference.formulas import level_name
from gpufc.cohort.prediction import svr
from gpufc.cohort.rows import COMMON_SHARE
from gpufc.commands.common.cohorts import occasions_of
from gpufc.commands.common.options import StrPath
from gpufc.commands.common.publishing import publishing, record_results
from gpufc.commands.predict.outputs import PredictionOutputs, identifying_columns, merge_tables
from gpufc.commands.predict.study import Target
from gpufc.commands.predict.wording import how_well
from gpufc.errors import InputError, check_choice, join_some
from gpufc.io.names import folder_word
from gpufc.io.signatures import content_digest
from gpufc.io.tables.participants import PeopleTable
from gpufc.report import findings
from gpufc.report.page import Section, Table
from gpufc.store.cohort_records import RECORD, CohortResult
from gpufc.store.models import SavedModel, Training, read_model
from gpufc.store.results.sets import ResultSet

_SAME_PLACE_MM = 5
_SAME_EDGE = 0.01  # of its SD over the training people
_NEW = "new people"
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
    table: PeopleTable | None,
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
    folder = store.out / "group" / f"apply-{folder_word(name or target or saved.target)}"
    outcome = PredictionOutputs(tables={"predictions": [], "scores": []})
    for result_set in same:
        _apply(
            saved,
            Path(path),
            result_set,
            _target(saved, result_set, table, target),
            folder,
            outcome,
        )
    for text in outcome.warnings:
        log.warning(text)
    settings = {
        "Model": os.path.basename(str(path)),
        "ModelDigest": content_digest(str(path)),
        "Target": target,
    }
    results = [CohortResult(each, settings, list(each.people), "svr") for each in same]
    with publishing(store) as sections:
        opening = outcome.blocks[:1] or [
            "The model is not scored, for want of new people with observed values."
        ]
        blocks = [
            *opening,
            *outcome.warnings,
            Table(f"Scores ({folder.name}/scores.tsv)", outcome.scores),
        ]
        parts = {f"{each.atlas}_{each.variant}": outcome.figures[each] for each in same}
        sections.append(
            Section(f"predict-{folder.name}", f"Applying a model of {saved.target}", blocks, parts)
        )
        outcome.tables["scores"] = outcome.scores
        _, replaced = merge_tables(folder, outcome.tables, same, "svr")
        record_results(folder / RECORD, results, replaced)
    return pd.DataFrame(outcome.tables["predictions"])


def _target(
    saved: SavedModel, result_set: ResultSet, table: PeopleTable | None, column: str | None
) -> Target:
    """Return the observed values, with NaN for those who have none."""
    name, y = column or saved.target, np.full(len(result_set.people), np.nan)
    if table:
        of_people = result_set.people.values()
        people = table.matched([occasions_of(entry.entities for entry in own) for own in of_people])
        if not saved.labels:
            return Target(name, people.numbers(name), [])
        codes = {label.casefold(): code for label, code in zip(saved.labels, (-1, 1), strict=True)}
        cells = [level_name(cell).casefold() for cell in people.column(name)]
        if others := set(cells) - {*codes, "none", "nan"}:
            log.warning(
                "The model knows %s, so %s is not scored.",
                " and ".join(saved.labels),
                join_some(sorted(others)),
            )
        y = np.array([codes.get(cell, np.nan) for cell in cells])
    return Target(name, y, saved.labels)


def _training_beside(saved: SavedModel, path: Path) -> Training | None:
    """A model of version 1 knows its people only by the table that was written with it."""
    with suppress(OSError, LookupError, ValueError):
        table = pd.read_csv(path.with_name("predictions.tsv"), sep="\t", dtype=str)
        own = {
            "atlas": saved.atlas,
            "variant": saved.variant,
            "model": "svr",
            "kernel": saved.kernel,
        }
        rows = table[(table[list(own)] == pd.Series(own)).all(axis=1)]
        values, none = rows[["observed", "predicted"]].to_numpy(float).T, np.empty(0, int)
        if len(rows) > 2:
            return Training(
                rows.subject.to_numpy(str), values, none, np.empty((len(rows), 0)), none
            )
    return None


def _same_scans(training: Training, markers: np.ndarray) -> int:
    """Return which of the training people has these edges, whatever their ID; or -1."""
    known = np.isfinite(markers)
    known &= (spread := training.markers.std(axis=0)) > 0
    apart = np.abs((training.markers[:, known] - markers[known]) / spread[known]).max(
        axis=1, initial=0
    )
    return (
        int(apart.argmin())
        if len(np.unique(markers[known])) >= 3 and apart.min() < _SAME_EDGE
        else -1
    )


def _predict(
    saved: SavedModel, result_set: ResultSet, outcome: PredictionOutputs
) -> tuple[np.ndarray, np.ndarray]:
    """Return each person's prediction, and their place among the training people or -1."""
    model = svr.SvrModel(saved.kernel, intercept=saved.intercept, width=saved.width, **saved.arrays)
    result_set.check(saved.kind)
    predicted, places, filled = [], [], []
    for subject, entries in result_set.people.items():
        x = (edges := result_set.edges(entries, saved.kind))[model.edges]
        if saved.training and COMMON_SHARE <= np.isfinite(x).mean() < 1:
            x = np.where(np.isfinite(x), x, saved.training.typical)
            filled.append(subject)
        predicted.append(model.predict(x[None])[0])
        places.append(
            _same_scans(saved.training, edges[saved.training.marker_edges])
            if saved.training
            else -1
        )
    if filled:
        outcome.warnings.append(
            f"{len(filled)} people lack a few of the model's edges, which take the training "
            f"people's means: {join_some(filled, 20)}."
        )
    return np.array(predicted), np.array(places)


def _apply(
    saved: SavedModel,
    path: Path,
    result_set: ResultSet,
    target: Target,
    folder: Path,
    outcome: PredictionOutputs,
) -> None:
    subjects, warnings = np.array(list(result_set.people)), outcome.warnings
    predicted, places = _predict(saved, result_set, outcome)
    is_trained, training = (
        np.zeros(len(subjects), bool),
        saved.training or _training_beside(saved, path),
    )
    if saved.select_once:
        warnings.append(
            "The model was fitted with --select-once. Its training people's predictions are "
            "inflated, and so the gaps are corrected too little."
        )
    if training is None:
        warnings.append(
            f"{path.name} does not list its training people, so they are not marked, and gaps are "
            "not corrected. Keep its predictions.tsv beside it, or fit it again."
        )
    else:
        numbers = {subject: place for place, subject in enumerate(training.subjects)}
        by_id = np.array([numbers.get(subject, -1) for subject in subjects])
        is_home = path.resolve().parent in (result_set.store.out.resolve() / "group").glob(
            "predict-*"
        )
        has_value = np.isclose(target.y, training.values[0, by_id], 1e-6)
        if not saved.training and result_set.variant == saved.variant:
            places = np.where(is_home | has_value, by_id, -1)
        # Other cohorts have a sub-01 too; and half of them have the same class.
        is_trained = (places >= 0) | ((by_id >= 0) & (is_home | (has_value & (not saved.labels))))
        predicted = np.where(places >= 0, training.values[1, places], predicted)
    for flags, what in (
        (places >= 0, "trained the model, and get their cross-validated predictions"),
        (
            is_trained & (places < 0),
            "seem to have trained the model, with other scans; their predictions are too good, "
            "and are not scored",
        ),
        (np.isnan(predicted), "lack edges of the model, and get n/a"),
    ):
        if flags.any():
            warnings.append(f"{flags.sum()} people {what}: {join_some(subjects[flags], 20)}.")
    key, columns = (
        identifying_columns(result_set, "svr"),
        target.columns(predicted, training.values if training else None),
    )
    marks = {"in_training": is_trained.tolist(), "cross_validated": (places >= 0).tolist()}
    outcome.add("predictions", key, subject=subjects.tolist(), **columns, **marks)
    for who, flags in ((_NEW, ~is_trained), ("training people, cross-validated", places >= 0)):
        if (flags := flags & np.isfinite(predicted + target.y)).sum() < 3 or not np.ptp(
            target.y[flags]
        ):
            if flags.any():
                warnings.append(f"The {flags.sum()} {who} are too few, or too alike, to be scored.")
            continue
        row = (
            key
            | {"scored_on": who, "people": int(flags.sum())}
            | target.scores(target.y[flags], predicted[flags])
        )
        outcome.scores.append(row)
        log.info(said := f"In {row['people']:,} {who}, {how_well(target, row)}.")
        if who == _NEW:
            outcome.blocks.append(said)
            drawn = findings.Prediction(target.y[flags], predicted[flags], "", np.nan, np.empty(0))
            caption = "Each new person, predicted by the saved model."
            outcome.figures[result_set].append(
                findings.prediction(
                    result_set, folder.name, target.name, target.labels, drawn, caption=caption
                )
            )
