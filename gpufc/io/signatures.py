"""Telling whether a run's files have changed, without reading them."""

import os

from gpufc.io.result_store import digest
from gpufc.io.run import Run


def file_signature(path: str) -> tuple[str, int, int]:
    """Return a file's name, size and time. Its folder is left out, as mount points vary."""
    try:
        status = os.stat(path)
    except OSError:
        return os.path.basename(path), -1, -1
    return os.path.basename(path), status.st_size, status.st_mtime_ns


def run_signature(run: Run) -> str:
    """Return a digest of everything that a run's results depend on, bar the settings."""
    if run.stored:
        from gpufc.io.scan_store import stored_signature

        return digest([stored_signature(run.bold, run.name), run.tr])
    described = run.confounds and os.path.splitext(run.confounds)[0] + ".json"
    paths = (run.bold, run.mask, run.confounds, described, *run.sidecars)
    return digest([[path and file_signature(path) for path in paths], run.tr])
