"""Runs that bring atlases of their own: registered images, or a pipeline's regional series."""

import os
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import replace

from gpufc.errors import InputError, join_some
from gpufc.io.names import entities_of, is_native
from gpufc.io.runs import Run


def group_atlas_versions(versions: Iterable[Run]) -> list[Run]:
    """Return one run for those that differ only in their atlas.

    Whatever opens it as it is would lose all atlases but one, so then it fails.
    """
    groups = defaultdict(list)
    for run in versions:
        groups[run.entities].append(run)
    runs = []
    for first, *others in groups.values():
        if others:
            names = join_some(str(run.atlas_name) for run in (first, *others))
            fault = (
                f"The run of {first.bold} has several atlases ({names}), and a scan store holds "
                "one for each run. Give this INPUT to `gpufc run` as it is, or ingest a manifest "
                "for each atlas into a store of its own."
            )
            first = replace(first, per_atlas=(first, *others), fault=fault)
        runs.append(first)
    return runs


def one_version(run: Run, what: str) -> Run:
    """Return the run that goes with an atlas or a seed that the user gave, whose path is `what`."""
    if not run.per_atlas:
        return run
    if run.form != "regions":
        return run.per_atlas[0]  # the same scan, whose own atlas is not used
    fitting = [version for version in run.per_atlas if _atlas_of(version.bold) == _atlas_of(what)]
    if len(fitting) != 1:
        names = join_some(str(version.atlas_name) for version in run.per_atlas)
        raise InputError(
            f"{run.bold} is one of several regional series of a run ({names}), and nothing tells "
            f"which goes with {what}. Use `gpufc run` or `gpufc lag` without --atlas to take them "
            "all, or list one series of each run in a manifest."
        )
    return fitting[0]


def atlas_advice(run: Run, name: str = "NAME") -> str:
    return (
        f"{run.bold} is in the person's own space, so it needs an atlas of its own. Move the atlas "
        "there with FSL's `invwarp` and `applywarp --interp=nn` (docs/registration.md), save it as "
        f"{run.atlas_folder}/atlas-{name}_dseg.nii.gz, and leave out --atlas."
    )


def check_native(
    runs: Sequence[Run], form: str | None, template: str | None, what: str
) -> list[Run]:
    """Refuse one image for runs in native space, unless it can be the only run's own."""
    native = [run for run in runs if run.atlas_folder]
    if not native:
        return list(runs)
    if form is None:
        note = (
            "The run is in the person's own space: its coordinates, such as those of spheres, are "
            "not a template's, and its maps do not match other people's."
        )
    elif len(native) == 1 and form == "volume" and is_native(template):
        note = f"The run is in the person's own space, and {what} is taken to be registered to it."
    else:
        cause = f"is in {template}" if template else "cannot serve these runs"
        raise InputError(f"{what} {cause}. {atlas_advice(native[0])}")
    return [replace(run, notes=(*run.notes, note)) if run.atlas_folder else run for run in runs]


def _atlas_of(path: str) -> str:
    entities = entities_of(os.path.basename(path))
    return (entities.get("atlas") or entities.get("seg") or "").lower()
