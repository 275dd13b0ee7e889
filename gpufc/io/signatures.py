"""Telling whether a run's files have changed, without reading them."""

import os
from contextlib import suppress

from gpufc.errors import InputError
from gpufc.io.atlases.label_names import find_label_files
from gpufc.io.names import hemispheres, split_labels
from gpufc.io.runs import COMPANIONS, Run
from gpufc.store.results.result_store import digest
from gpufc.store.scans import stated_signature


def file_signature(path: str) -> tuple[str, int, int]:
    """Return a file's name, size and time. Its folder is left out, as mount points vary."""
    try:
        status = os.stat(path)
    except OSError:
        return os.path.basename(path), -1, -1
    return os.path.basename(path), status.st_size, status.st_mtime_ns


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
