"""The store that `gpufc ingest` writes: masked scans, with all that a run needs."""

from gpufc.store.scans.root import create_scan_store, is_scan_store, stored_runs, sweep_scans
from gpufc.store.scans.stored_scan import (
    open_stored,
    own_atlas_name,
    stated_signature,
    stored_record,
    write_scan,
)
from gpufc.store.zarr.location import Location, is_remote

__all__ = [
    "Location",
    "create_scan_store",
    "is_remote",
    "is_scan_store",
    "open_stored",
    "own_atlas_name",
    "stated_signature",
    "stored_record",
    "stored_runs",
    "sweep_scans",
    "write_scan",
]
