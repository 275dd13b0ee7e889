"""The rows of sweep.tsv, ranked, and those of sweep_effects.tsv."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gpufc.cohort import ranking
from gpufc.cohort.scores import SCORES
from gpufc.commands.sweep.cohort import Pipeline
from gpufc.store.derivatives import Row
from gpufc.store.results.sweep_scores import PipelineScores

EFFECT_SCORES = ("qcfc_median", "distance_dependence", "modularity", "idiff", "dof_lost", "people")
_MERITS = ("qcfc_median", "modularity", "idiff")  # the scores that rank
_MOST_SHARE_WITHOUT_DOF = 0.1


class ScoredPipeline(NamedTuple):
    pipeline: Pipeline
    options: dict[str, str]
    scores: PipelineScores
    cohort_size: int

    @property
    def mark(self) -> str:
        """Why it cannot lead, if so."""
        row = self.scores.row
        if row["people"] <= (self.cohort_size - 1) // 2:
            return (
                "most people fail"
                if row["runs_failed"] > row["runs_excluded"]
                else "excludes most people"
            )
        if row["runs_without_dof"] > _MOST_SHARE_WITHOUT_DOF * row["runs"]:
            return "no degrees of freedom"
        return ""

    def merit(self, name: str) -> float:
        """Higher is better. QC-FC counts by its excess over chance for that number of people."""
        row = self.scores.row
        return (
            -np.maximum(row[name] - row["qcfc_chance"], 0) if name == "qcfc_median" else row[name]
        )


def pipeline_rows(scored: Sequence[ScoredPipeline]) -> list[Row]:
    """Return a row for each pipeline, the best first and the marked last."""
    fit = [each for each in scored if not each.mark]
    names = [n for n in _MERITS if 2 * sum(np.isfinite(each.merit(n)) for each in fit) > len(fit)]
    standings: dict[int, Row] = {}
    if names:
        missing = [np.nan] * ranking.RESAMPLES
        merits = np.array([[each.merit(name) for name in names] for each in fit])
        resampled = [[each.scores.resampled.get(name, missing) for name in names] for each in fit]
        found = ranking.rank(merits, np.array(resampled, float))
        for place, k in enumerate(found.order, 1):
            flags = {"leader": bool(found.is_leader[k]), "like_best": bool(found.is_like_best[k])}
            standings[id(fit[k])] = {"rank": place, **flags}
    unranked = {"rank": None, "leader": False, "like_best": False}
    rows = [
        {"atlas": each.pipeline.atlas, "kind": each.pipeline.kind}
        | {"variant": each.pipeline.strategy.name, **each.options}
        | dict.fromkeys(SCORES, np.nan)
        | each.scores.row
        | standings.get(id(each), unranked)
        | {"marked": each.mark, "notes": " ".join(each.scores.notes)}
        for each in scored
    ]
    return sorted(rows, key=lambda row: (bool(row["marked"]), row["rank"] or 0))


def effect_rows(scored: Sequence[ScoredPipeline]) -> list[Row]:
    fit = [each for each in scored if not each.mark]
    options = [{"atlas": s.pipeline.atlas, "kind": s.pipeline.kind, **s.options} for s in fit]
    values = np.array([[each.scores.row[name] for name in EFFECT_SCORES] for each in fit], float)
    return [
        {"option": option, "value": value, "against": against, "pairs": pairs}
        | dict(zip(EFFECT_SCORES, changes.tolist(), strict=True))
        for option, value, against, pairs, changes in ranking.option_effects(options, values)
    ]
