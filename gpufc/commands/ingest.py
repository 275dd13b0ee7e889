"""`gpufc ingest`: masked scans into a Zarr store."""

import logging
import os
from functools import partial
from pathlib import Path
from typing import Annotated, Unpack

from gpufc.commands.common import options as shared
from gpufc.commands.common.declaration import command
from gpufc.commands.common.inputs import ScanRequest
from gpufc.commands.common.options import ScanOptions
from gpufc.commands.common.parameters import Option
from gpufc.engine import naming
from gpufc.engine.compute.resources import TaskResources
from gpufc.engine.compute.scheduling import WorkerDied, execute
from gpufc.engine.faults import recording_outcome, writing_to
from gpufc.engine.inputs import run_signature
from gpufc.engine.naming import Holder
from gpufc.engine.reading import open_scan
from gpufc.engine.summary import Summary
from gpufc.errors import InputError, join_some
from gpufc.io.names import split_labels
from gpufc.io.opened_scan import Scan
from gpufc.io.runs import Run
from gpufc.store import scans
from gpufc.store.results.entries import ScanOutcome

log = logging.getLogger("gpufc")


@command()
def ingest(
    input: shared.Input,
    store: Annotated[
        shared.StrPath, Option("The Zarr store to fill: a folder or an s3:// URL.", "STORE")
    ],
    **options: Unpack[ScanOptions],
) -> Summary:
    """Copy masked scans, with all that a run needs, into a store, as ``gpufc ingest`` does.

    Without `space`, every space is stored. Runs that the store already holds are skipped, unless
    their files have changed.

    Parameters
    ----------
    %(parameters)s

    Returns
    -------
    Summary
        How many runs finished, were excluded and failed. A bad run raises nothing.

    Examples
    --------
    >>> import gpufc
    >>> scans = "demo/sourcedata/simulated/fmriprep"
    >>> gpufc.ingest(scans, "scans.zarr", participant_label="01").ok
    2
    >>> gpufc.ingest(scans, "scans.zarr", participant_label=["01", "02"]).skipped
    2
    """
    request = ScanRequest(input, None, "cpu", **options)
    where = scans.Location.of(store).path
    summary, todo = Summary(where if scans.is_remote(where) else Path(where)), []
    exists, changed = scans.is_scan_store(where), []
    for run in request.runs:
        run = _told_apart(run, where) if exists and run.subject_guessed else run
        stored = scans.stored_record(where, run.name) if exists else None
        if stored and (stored.signature == run_signature(run) or _is_absent(run)):
            summary.add([("", _row(run))], skipped=True)
            continue
        if stored and stored.sources[0] != run.bold and not run.stored:
            log.warning(
                "%s replaces %s as the stored run %s.", run.bold, stored.sources[0], run.name
            )
        elif stored:
            changed.append(run.name)
        if request.dry_run:
            summary.plan(run, 1)
        else:
            todo.append(run)
    if changed:
        log.warning("Storing again, since their files have changed: %s.", join_some(changed, 3))
    if not todo:
        return summary
    with execute(partial(_store_run, where), todo, request.compute) as results, writing_to(where):
        scans.create_scan_store(where)
        scans.sweep_scans(where, todo)
        for run, row in results:
            if isinstance(row, WorkerDied):
                row = ScanOutcome(run.name, {}, "failed", f"{run.bold}: {row.reason}")
            summary.add([("", row)])
    return summary


def _is_absent(run: Run) -> bool:
    return not run.stored and not os.path.exists(run.bold)


def _told_apart(run: Run, store: str) -> Run:
    """Keep a scan whose name says nothing from taking the place of another person's."""
    origin, holders = naming.subject_origin(str(run.entity("sub")), run.bold), []
    for other in scans.stored_runs(store):
        subject = str(other.entity("sub"))
        if subject.lower().startswith(origin.natural_name.lower()) and (
            record := scans.stored_record(store, other.name)
        ):
            holders.append(
                Holder(subject, record.sources[0], record.signature == run_signature(run))
            )
    return naming.with_subject(
        run, naming.free_name(origin, holders, naming.SUBJECT_REMEDY), origin
    )


def _row(run: Run) -> ScanOutcome:
    return ScanOutcome(run.name, dict(run.entities))


def _refuse_a_loss(store: str, run: Run, scan: Scan) -> None:
    """The store may hold the only copy of a file that has been deleted since."""
    if not (stored := scans.stored_record(store, run.name)) or stored.sources[0] != run.bold:
        return
    lost = [path for path in stored.sources if not os.path.exists(split_labels(path)[0])]
    if lost and len(scan.sources) < len(stored.sources):
        raise InputError(
            f"{run.name} was stored with {join_some(lost)}, which is gone, so the stored run "
            "is kept. Put that back; or, to store the run without it, use another store."
        )


def _store_run(store: str, run: Run, _: TaskResources) -> ScanOutcome:
    row = _row(run)
    with recording_outcome([row], run.bold), writing_to(store):
        signature = run_signature(run)
        scan = open_scan(run)
        row.notes += scan.notes
        _refuse_a_loss(store, run, scan)
        scans.write_scan(store, run, scan, signature)
    return row
