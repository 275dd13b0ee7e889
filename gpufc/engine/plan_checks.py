"""Mistakes in a request that would fail, or mislead, every run alike."""

import logging
from collections.abc import Sequence

from gpufc.engine.analysis import PlanItem
from gpufc.errors import InputError
from gpufc.io.runs import Run
from gpufc.scan.denoising.strategy import Strategy

log = logging.getLogger("gpufc")


def check_plan(plan: Sequence[PlanItem]) -> None:
    for variants, runs in plan:
        check_runs([variant.strategy for variant in variants], runs)
    denoised_by = {run.denoised_by for _, runs in plan for run in runs if run.denoised_by}
    strategies = (variant.strategy for variants, _ in plan for variant in variants)
    for name in sorted({s.name for s in strategies if denoised_by and (s.high_pass or s.low_pass)}):
        log.warning(
            "%s has denoised these series, and the strategy '%s' filters them again, which can "
            "bring back what was removed. Pass --denoise none to take them as they are.",
            " and ".join(sorted(denoised_by)),
            name,
        )


def check_runs(strategies: Sequence[Strategy], runs: Sequence[Run]) -> None:
    _check_distinct(runs)
    _check_denoised(strategies, runs)
    if any(r.confounds or r.motion or r.signals or r.wm or r.csf or r.stored for r in runs):
        return
    for strategy in strategies:
        if any(not entry.startswith("global_signal") for entry in strategy.regressors):
            raise InputError(
                f"The strategy '{strategy.name}' needs confounds, and {runs[0].bold} has none. "
                "Give them with --confounds or --motion, or in a manifest, or pass --denoise "
                "baseline; or, if it is denoised already, --denoise none."
            )


def _check_denoised(strategies: Sequence[Strategy], runs: Sequence[Run]) -> None:
    run = next((run for run in runs if run.denoised_by), None)
    strategy = next((strategy for strategy in strategies if strategy.regressors), None)
    if run and strategy:
        raise InputError(
            f"{run.denoised_by} has denoised {run.bold} already, and the strategy "
            f"'{strategy.name}' would regress confounds from it again. Pass --denoise none."
        )


def _check_distinct(runs: Sequence[Run]) -> None:
    """Two runs of one name would replace each other's result, or be joined as if they were two."""
    seen: dict[object, Run] = {}
    for run in runs:
        twin = seen.setdefault((run.entities, run.form), run)
        if twin is not run:
            raise InputError(
                f"{twin.atlas or twin.bold} and {run.atlas or run.bold} would both give the result "
                f"{run.name}. List one of them in a manifest; --save-denoised takes a run with at "
                "most one atlas or series of its own."
            )
