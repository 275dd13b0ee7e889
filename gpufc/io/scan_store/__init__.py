"""The store that `gpufc ingest` writes: masked scans, with all that a run needs."""

from gpufc.io.scan_store.root import create_scan_store, is_scan_store, stored_runs, sweep_scans
from gpufc.io.scan_store.scans import open_stored, stored_signature, write_scan

__all__ = [
    "create_scan_store",
    "is_scan_store",
    "open_stored",
    "stored_runs",
    "stored_signature",
    "sweep_scans",
    "write_scan",
]
