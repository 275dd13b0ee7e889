"""From the --atlas options to the runs that each atlas serves, and to its parcels on each."""

import logging
import os
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from itertools import chain
from pathlib import Path

from gpufc.commands.common.options import as_list
from gpufc.engine.naming import Holder, atlas_holders, free_name
from gpufc.errors import InputError, join_some
from gpufc.grouping import grouped
from gpufc.io.atlases.atlas import Atlas
from gpufc.io.atlases.atlas_files import load_atlas, split_spec
from gpufc.io.atlases.named_atlases import resolve_atlas
from gpufc.io.layouts import atlas_advice, choose_spaces
from gpufc.io.runs import Run
from gpufc.store.results.entries import Origin
from gpufc.store.results.ledger import Learnt
from gpufc.store.results.migration import is_of_atlas
from gpufc.store.results.result_store import ResultStore
from gpufc.store.results.stored_means import AtlasChoice, listed_means
from gpufc.store.scans import own_atlas_name

log = logging.getLogger("gpufc")


def choose_atlases(
    atlas: object,
    atlas_labels: object,
    runs: Sequence[Run],
    store: ResultStore,
    datasets: object = None,
) -> list[tuple[AtlasChoice, list[Run]]]:
    """Return each atlas with its runs. With no atlas, each run brings its own.

    The runs of an OUT bring those whose means it keeps, and these can be chosen by their names.
    """
    asked = as_list(atlas)
    known = [pair for pair in _with_means(runs) if not asked or pair[0].name in asked]
    asked = [spec for spec in asked if all(spec != choice.name for choice, _ in known)]
    if known and not asked:
        return known
    specs = [resolve_atlas(spec, runs, as_list(datasets)) for spec in asked]
    return known + _from_files(specs, atlas_labels, runs, store)


def _with_means(runs: Sequence[Run]) -> list[tuple[AtlasChoice, list[Run]]]:
    """Return the atlases whose means an OUT keeps. Each is known by its content, and not by the
    paths that it has had; and one that has been replaced under its name is left out."""
    if not (runs and runs[0].means_in):
        return []
    learnt, pairs = Learnt(ResultStore(Path(runs[0].means_in).parents[2])), []
    for run in runs:
        means = listed_means(str(run.means_in))
        choices = means.atlases if means else ()
        pairs += [(c, run) for c in choices if not learnt.is_replaced(c.name, c.digest)]
    found = []
    for alike in grouped(pairs, lambda pair: (pair[0].name, pair[0].digest)):
        places = list(dict.fromkeys(choice for choice, _ in alike))
        choice = next((c for c in places if c.path and os.path.exists(c.path)), places[0])
        found.append((choice, [run for _, run in alike]))
    return found


def _from_files(
    specs: list[str], atlas_labels: object, runs: Sequence[Run], store: ResultStore
) -> list[tuple[AtlasChoice, list[Run]]]:
    tables = _label_tables([split_spec(spec)[0] for spec in specs], as_list(atlas_labels))
    if not specs:
        return _own_atlases(runs, tables.get(""))
    if any(run.atlas for run in runs):
        log.warning("The manifest's atlas column is not used, since --atlas is given.")
    chosen: dict[str, tuple[AtlasChoice, list[Run]]] = {}
    for spec in specs:
        labels = tables.get(split_spec(spec)[0])
        loaded = load_atlas(spec, labels=labels)
        origin, name = Origin(loaded.name, loaded.path, loaded.digest), loaded.name
        if not is_named(spec):
            name = _free_name(
                loaded, origin, runs, store, [choice for choice, _ in chosen.values()]
            )
        if (other := chosen.get(name.lower())) and other[0].digest != loaded.digest:
            raise InputError(
                f"{other[0].path} and {loaded.path} would both be named '{name}' in the results. "
                "Name each with --atlas NAME=PATH."
            )
        for note in loaded.notes:
            log.warning(note)
        fitting = choose_spaces(
            runs,
            form=loaded.form,
            template=loaded.template,
            what=loaded.path,
            mesh_size=loaded.mesh_size,
        )
        chosen[name.lower()] = (
            AtlasChoice(name, loaded.path, labels, loaded.digest, origin),
            fitting,
        )
    return list(chosen.values())


def is_named(spec: str) -> bool:
    """Tell whether the user has chosen the name of an atlas or a region, as NAME=PATH."""
    name, equals, _ = spec.partition("=")
    return bool(equals) and os.sep not in name and not os.path.lexists(spec)


def _free_name(
    atlas: Atlas, origin: Origin, runs: Sequence[Run], store: ResultStore, chosen: list[AtlasChoice]
) -> str:
    made = partial(is_of_atlas, atlas.digest, atlas.parcels)
    subjects = {str(run.entity("sub")) for run in runs}
    is_personal = len(subjects) == 1 and f"sub-{min(subjects)}" in atlas.path
    beside = (
        Holder(
            choice.name,
            str(choice.path),
            (choice.name, choice.digest) == (atlas.name, atlas.digest),
        )
        for choice in chosen
    )
    holders = chain(
        atlas_holders(store, origin, made, min(subjects) if is_personal else None), beside
    )
    return free_name(origin, holders, "To choose a name, give --atlas NAME=PATH.")


def _label_tables(names: list[str], specs: list[str]) -> dict[str, str]:
    tables = {}
    for spec in specs:
        name, _, path = spec.partition("=")
        if name not in names or not path:
            if len(names) > 1 or len(specs) > 1:
                raise InputError(
                    f"--atlas-labels {spec} does not say which atlas it names. Write NAME=PATH, "
                    f"with one of: {join_some(names, 20)}."
                )
            name, path = "".join(names), spec
        tables[name] = os.path.abspath(os.path.expanduser(path))
    return tables


def _own_atlases(runs: Sequence[Run], labels: str | None) -> list[tuple[AtlasChoice, list[Run]]]:
    groups = defaultdict(list)
    for run in runs:
        if labels and run.per_atlas:
            raise InputError(
                f"--atlas-labels names the parcels of one atlas, and {run.bold} has several. Leave "
                "it out: a series has its names, and atlas-NAME_dseg.tsv names an image's."
            )
        for with_atlas in run.per_atlas or (run,):
            groups[own_atlas_name(with_atlas)].append(
                replace(with_atlas, atlas_labels=labels or with_atlas.atlas_labels)
            )
    if not any(groups):
        if runs and runs[0].atlas_folder:
            raise InputError(f"No atlas was found. {atlas_advice(runs[0])}")
        raise InputError(
            "No atlas was given. Name a label image, or a name such as schaefer400, with --atlas."
        )
    lacking = [run for run in groups.pop(None, []) if not run.atlas_folder]
    next(iter(groups.values())).extend(lacking)  # each of them fails alone
    for name, group in groups.items():
        served = {run.name for run in group}
        others = [run for run in runs if run.name not in served]
        group += [
            replace(run, atlas=None, per_atlas=(), fault=atlas_advice(run, str(name)))
            for run in others
            if run.atlas_folder
        ]
        if absent := [run.name for run in others if run.denoised_by]:
            log.warning("%d run(s) have no series of %s: %s.", len(absent), name, join_some(absent))
        if group[0].denoised_by:
            group[:] = choose_spaces(group, what=f"the atlas {name}")
    return [(AtlasChoice(str(name)), group) for name, group in groups.items()]
