"""`gpufc run`: regional series and connectomes."""

import logging
from collections.abc import Sequence
from itertools import product

from gpufc.errors import InputError
from gpufc.io.atlases import Atlas, load_atlas
from gpufc.io.find import choose_spaces, find_runs
from gpufc.io.result_store import Key
from gpufc.io.strategies import load_strategies
from gpufc.scan.connectomes import KINDS
from gpufc.scan.regions import AGGREGATES, LEVELS
from gpufc.workflows.analysis import Variant, settings_digest
from gpufc.workflows.connectivity import Connectivity, Reduction
from gpufc.workflows.jobs import run_job
from gpufc.workflows.options import Compute, Several, Where, choices, listed
from gpufc.workflows.summary import Summary

log = logging.getLogger("gpufc")


def run(
    input: Where,
    out: Where,
    *,
    atlas: Several | None = None,
    denoise: Several = "36p",
    aggregate: Several = "mean",
    level: Several = "region",
    kind: Several = "fisherz",
    tables: bool = True,
    participant_label: Several | None = None,
    task: Several | None = None,
    space: str | None = None,
    confounds: Where | None = None,
    mask: Where | None = None,
    tr: float | None = None,
    device: str = "auto",
    workers: int | None = None,
    memory: str | int | None = None,
    scheduler: str | None = None,
    dry_run: bool = False,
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
    compute = Compute.parse(device, workers, memory, scheduler)
    analysis = Connectivity(tuple(choices("kind", kind, KINDS)), tables)
    combinations = list(
        product(
            load_strategies(listed(denoise)),
            choices("aggregate", aggregate, AGGREGATES),
            choices("level", level, LEVELS),
        )
    )
    runs = find_runs(
        input,
        participants=listed(participant_label),
        tasks=listed(task),
        space=space,
        confounds=confounds,
        mask=mask,
        tr=tr,
    )
    plan = []
    for one in _load_atlases(listed(atlas)):
        variants = []
        for strategy, how, where in combinations:
            name = strategy.name + "Eigen" * (how == "eigen") + "Voxel" * (where == "voxel")
            variants.append(
                Variant(
                    Key("run", one.name, name),
                    strategy,
                    settings_digest(strategy, one.digest, how, where),
                    Reduction(f"{one.name}={one.path}", how, where),
                    batch=(how, where) if how == "eigen" else how,
                )
            )
        plan.append(
            (variants, choose_spaces(runs, form=one.form, template=one.template, what=one.path))
        )
    return run_job(analysis, plan, out, compute, dry_run)


def _load_atlases(specs: Sequence[str]) -> list[Atlas]:
    if not specs:
        raise InputError("No atlas was given. Name a label image with --atlas.")
    atlases: dict[str, Atlas] = {}
    for atlas in map(load_atlas, specs):
        if (other := atlases.setdefault(atlas.name.lower(), atlas)).digest != atlas.digest:
            raise InputError(
                f"{other.path} and {atlas.path} would both be named '{atlas.name}' in the results. "
                "Name each with --atlas NAME=PATH."
            )
        for note in atlas.notes:
            log.warning(note)
    return list(atlases.values())
