"""Telling whether a stored result is still what is asked for."""

import os
from collections.abc import Iterable
from contextlib import suppress

from gpufc.errors import InputError
from gpufc.io.atlases.label_names import find_label_files
from gpufc.io.names import hemispheres, split_labels
from gpufc.io.runs import COMPANIONS, Run
from gpufc.io.signatures import file_signature
from gpufc.scan.denoising.strategy import Strategy
from gpufc.store.results.entries import Entry, digest
from gpufc.store.results.result_store import ResultStore
from gpufc.store.scans import stated_signature


def settings_digest(strategy: Strategy, *others: object) -> str:
    """Digest all that decides a result. Defaults are left out, so new keys redo nothing."""
    defaults = Strategy().settings()
    changed = {key: value for key, value in strategy.settings().items() if value != defaults[key]}
    return digest([changed, others])


def run_signature(run: Run) -> str:
    """Return a digest of everything that a run's results depend on, bar the settings."""
    regions = {name: split_labels(spec) for name in COMPANIONS if (spec := getattr(run, name))}
    facts: list[object] = [run.tr, run.motion_format]
    facts += [(name, file_signature(path), labels) for name, (path, labels) in regions.items()]
    if run.stored:
        return digest([stated_signature(run), facts])
    described = run.confounds and os.path.splitext(run.confounds)[0] + ".json"
    paths = [*hemispheres(run.bold), described, *run.sidecars, *dict(run.signals).values()]
    if run.atlas and os.path.exists(run.atlas):
        with suppress(InputError):
            paths += [run.atlas_labels] if run.atlas_labels else find_label_files(run.atlas)
    return digest([[file_signature(path) for path in paths if path], facts])


def inputs_digest(runs: Iterable[Run], signatures: dict[Run, str]) -> str:
    return digest([signatures[run] for run in runs])


def is_current(store: ResultStore, entry: Entry, inputs: str, settings: str) -> bool:
    """Tell whether an entry was made of these inputs and settings, and still has its files."""
    if (entry.inputs, entry.settings) != (inputs, settings):
        return False
    if any(row.status == "failed" for row in entry.rows):  # the cause may have passed
        return False
    return all(os.path.exists(f"{store.out}/{file}") for file in entry.files)
