"""What results.zarr says of each result, and the forms in which it keeps arrays."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from gpufc.store.results.currency import SETTINGS, Record, digest


class EntryKey(NamedTuple):
    command: str
    atlas: str  # "" where the command uses none
    variant: str


@dataclass(slots=True)
class ScanOutcome:
    """What became of one run in one entry; runs.tsv is made of these."""

    run: str
    entities: dict[str, str]
    status: str = "ok"  # or "excluded", or "failed"
    reason: str = ""
    frames: int | None = None
    frames_kept: int | None = None
    mean_fd: float | None = None
    dof: int | None = None
    seconds: float = 0.0
    notes: list[str] = field(default_factory=list)


class Origin(NamedTuple):
    """What a name stands for, so that another thing cannot take it."""

    natural_name: str  # which it would have in an empty OUT
    path: str
    content: str  # a digest, which stays the same when the file moves


@dataclass(slots=True)
class Entry:
    """What one command made of one result, with one atlas and variant."""

    key: EntryKey
    status: str  # "ok", "excluded" or "failed"; or "retired", which only ends an earlier entry
    inputs: str  # one digest of its inputs, by which the things that are made from it know it
    settings: str
    rows: list[ScanOutcome]  # none for an entry that is not of a scan
    info: dict[str, Any] = field(default_factory=dict)  # as in the JSON sidecars
    parcels: str | None = None  # a digest
    files: list[str] = field(default_factory=list)  # relative to OUT
    arrays: dict[str, tuple[int, list[int]]] = field(default_factory=dict)  # offset and shape
    geometry: str | None = None  # a digest, where the entry has maps
    file_bytes: dict[str, int] = field(default_factory=dict)
    input_files: dict[str, str] = field(default_factory=dict)  # the mark of each, by its role
    origins: dict[str, Origin] = field(default_factory=dict)  # of its "atlas" and its "subject"
    derived_from: str = ""  # the command whose entry, of this atlas and variant, it was made of
    outdates: bool = False  # of a failure: whether the entry before it is no longer wanted
    revision: int = 0  # how many `CORRECTIONS` it was computed with
    created: float = 0.0  # when its command started
    command_line: str = ""  # that would make it again
    # Set when it is read:
    name: str = ""
    entities: dict[str, str] = field(default_factory=dict)
    pack: str = ""
    damaged: bool = False  # its pack is incomplete
    failure: "Entry | None" = None  # a later attempt, which has not replaced it

    @property
    def record(self) -> Record:
        return {SETTINGS: self.settings, **self.input_files}


NOT_STORED = ("name", "entities", "pack", "damaged", "failure")


def source_digest(entry: Entry) -> str:
    """Return the mark of an entry, as the input of another."""
    return digest([entry.inputs, entry.settings])


def pack_matrix(matrix: np.ndarray) -> np.ndarray:
    """Return a symmetric matrix as its edges, row by row above the diagonal, then the diagonal."""
    return np.concatenate([matrix[~np.tri(len(matrix), dtype=bool)], matrix.diagonal()])


def unpack_matrix(packed: np.ndarray) -> np.ndarray:
    n = int(np.sqrt(2 * len(packed)))
    matrix, upper = np.diag(packed[len(packed) - n :]), ~np.tri(n, dtype=bool)
    matrix[upper] = matrix.T[upper] = packed[: len(packed) - n]
    return matrix


def pack_elements(elements: np.ndarray, size: int) -> np.ndarray:
    """Flag some of a geometry's elements, sixteen to a value, which float32 holds exactly."""
    flags = np.zeros(-(-size // 16) * 16, bool)
    flags[elements] = True
    return np.packbits(flags).view(">u2")
