"""`gpufc run`: regional series and connectomes."""

from itertools import product
from typing import Unpack

from gpufc.commands.common.atlas_choice import choose_atlases
from gpufc.commands.common.options import (
    OneOrMany,
    ScanOptions,
    ScanRequest,
    StrPath,
    as_list,
    choices,
)
from gpufc.commands.run.connectivity import Connectivity, DenoisedScan, Reduction
from gpufc.engine.analysis import Variant, settings_digest
from gpufc.engine.jobs import run_job
from gpufc.engine.summary import Summary
from gpufc.io.layouts import choose_spaces
from gpufc.io.strategy_files import load_strategies
from gpufc.scan.measures.connectomes import KINDS
from gpufc.scan.measures.regions import AGGREGATES, LEVELS
from gpufc.store.results.result_store import EntryKey


def run(
    input: StrPath,
    out: StrPath,
    *,
    atlas: OneOrMany | None = None,
    atlas_labels: OneOrMany | None = None,
    denoise: OneOrMany = "36p",
    aggregate: OneOrMany = "mean",
    level: OneOrMany = "region",
    kind: OneOrMany = "fisherz",
    tables: bool = True,
    save_denoised: bool = False,
    save_cifti: bool = False,
    device: str = "auto",
    **options: Unpack[ScanOptions],
) -> Summary:
    """Compute regional series and connectomes, as ``gpufc run`` does.

    Each argument is the option of the same name; one that can be repeated takes a list. Every
    combination of atlas, strategy, aggregate, level and kind comes from one read of each scan.
    Work that `out` already holds is skipped.

    Returns
    -------
    Summary
        How many runs finished, were excluded and failed. A bad run raises nothing.

    Raises
    ------
    GpufcError
        If the request itself is wrong, or `out` cannot be written.
    """
    analysis = Connectivity(tuple(choices("kind", kind, KINDS)), tables, save_cifti)
    strategies = load_strategies(as_list(denoise))
    ways = list(
        product(choices("aggregate", aggregate, AGGREGATES), choices("level", level, LEVELS))
    )
    request, plan = ScanRequest(input, device, **options), []
    only_scans = save_denoised and not atlas and not any(run.atlas for run in request.runs)
    for one, runs in [] if only_scans else choose_atlases(atlas, atlas_labels, request.runs):
        variants = []
        for strategy, (how, where) in product(strategies, ways):
            name = strategy.name + "Eigen" * (how == "eigen") + "Voxel" * (where == "voxel")
            key, settings = (
                EntryKey("run", one.name, name),
                settings_digest(strategy, one.digest, how, where),
            )
            # Means share a pass. Smoothing and eigenvariates can fail where they would not.
            batch = strategy.fwhm_mm, how == "eigen" and one.name
            variants.append(
                Variant(analysis, key, strategy, settings, Reduction(one, how, where), batch)
            )
        plan.append((variants, runs))
    if save_denoised:
        scans = list(dict.fromkeys(run for _, runs in plan for run in runs))
        variants = [
            Variant(
                DenoisedScan(), EntryKey("run", "", s.name), s, settings_digest(s), batch=s.name
            )
            for s in strategies
        ]
        plan.append((variants, scans or choose_spaces(request.runs, what="the request")))
    return run_job(plan, out, request)
