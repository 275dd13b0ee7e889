"""A second table of confounds for each run, from another derivatives folder."""

import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from gpufc.errors import InputError, join_some
from gpufc.io.layouts.folders import plain
from gpufc.io.names import entities_of
from gpufc.io.runs import SPATIAL_ENTITIES, Run


def _acquisition(entities: dict[str, str]) -> frozenset[tuple[str, str]]:
    others = (*SPATIAL_ENTITIES, "desc")
    return frozenset(pair for pair in plain(entities).items() if pair[0] not in others)


def with_extra_confounds(runs: Sequence[Run], path: str) -> list[Run]:
    """Give each run its table from a folder, or the one run a file."""
    if any(run.stored for run in runs):
        raise InputError(
            "A store has its runs' confounds. Give --extra-confounds to `gpufc ingest`."
        )
    if not os.path.isdir(path):
        if len({_acquisition(dict(run.entities)) for run in runs}) > 1:
            raise InputError(f"{path} is one table, and there are several runs. Give its folder.")
        return [_with_table(run, path) for run in runs]
    tables: dict[object, list[str]] = {}
    for subject in {run.entity("sub") for run in runs}:
        for table in sorted(Path(path).glob(f"sub-{subject}/**/sub-*_timeseries.tsv")):
            tables.setdefault(_acquisition(entities_of(table.name)), []).append(str(table))
    joined = []
    for run in runs:
        found = tables.get(_acquisition(dict(run.entities)), [])
        found = [table for table in found if "_desc-aroma_" in table] or found
        if len(found) == 1:
            joined.append(_with_table(run, found[0]))
        else:
            what = f"several tables ({join_some(found, 2)})" if found else "no table"
            fault = f"{path} has {what} for {run.name}. Give each run one *_timeseries.tsv there."
            joined.append(_with_table(run, run.extra_confounds, fault))
    if not any(run.extra_confounds for run in joined):
        raise InputError(str((joined[0].per_atlas or joined)[0].fault))
    return joined


def _with_table(run: Run, table: str | None, fault: str | None = None) -> Run:
    """Of a run with several atlases, it is the version for each that is opened."""
    versions = tuple(_with_table(version, table, fault) for version in run.per_atlas)
    return replace(run, extra_confounds=table, fault=run.fault or fault, per_atlas=versions)
