"""What a command did."""

import os
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path

from gpufc.io.runs import Run
from gpufc.store.results.entries import ScanOutcome
from gpufc.store.results.runs_table import worst

VariantRecords = list[tuple[str, ScanOutcome]]  # each with the name of its variant
_MOST_MESSAGES = 200


@dataclass
class Summary:
    """The outcome of one command. Counts are of runs times variants, as in runs.tsv.

    Attributes
    ----------
    out : Path, or the URL of a store on S3
    ok, excluded, failed : int
    skipped : int
        How many of these an earlier command had finished already.
    problems : list of (status, scan, reason)
        For the first runs that were excluded or failed; runs.tsv has them all.
    notes : Counter
        The first notes, with the number of runs that each concerns.
    planned : list of (scan, results, bytes to read)
        After a dry run, the work that is left. The size is None for a stored scan, and 0 where
        OUT has the means, so that the scan is not read.

    Examples
    --------
    >>> import gpufc
    >>> scans = "demo/sourcedata/simulated/fmriprep"
    >>> summary = gpufc.ingest(scans, "one.zarr", participant_label="01")
    >>> summary.ok, summary.failed, summary.problems
    (2, 0, [])
    """

    out: Path | str
    ok: int = 0
    excluded: int = 0
    failed: int = 0
    skipped: int = 0
    problems: list[tuple[str, str, str]] = field(default_factory=list, repr=False)
    notes: Counter[str] = field(default_factory=Counter, repr=False)
    planned: list[tuple[str, int, int | None]] = field(default_factory=list, repr=False)

    def add(self, rows: Iterable[tuple[str, ScanOutcome]], skipped: bool = False) -> None:
        merged: dict[tuple[str, str], ScanOutcome] = {}
        notes: dict[tuple[str, str], None] = {}
        for variant, row in rows:
            merged[row.run, variant] = worst([merged.get((row.run, variant), row), row])
            notes |= dict.fromkeys((row.run, note) for note in row.notes)
        problems: dict[tuple[str, str, str], None] = {}
        for row in merged.values():
            setattr(self, row.status, getattr(self, row.status) + 1)
            if row.status != "ok" and getattr(self, row.status) <= _MOST_MESSAGES:
                problems[row.status, row.run, row.reason] = None
        self.problems += problems
        self.skipped += len(merged) if skipped else 0
        for _, note in notes:
            if note in self.notes or len(self.notes) < _MOST_MESSAGES:
                self.notes[note] += 1

    def plan(self, run: Run, results: int, is_read: bool = True) -> None:
        size = os.path.getsize(run.bold) if os.path.isfile(run.bold) else None
        self.planned.append((run.name, results, size if is_read else 0))
