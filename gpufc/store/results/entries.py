"""What results.zarr says of each result, and the forms in which it keeps arrays."""

import hashlib
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import orjson


class EntryKey(NamedTuple):
    command: str
    atlas: str  # "" where the command uses none
    variant: str


@dataclass(slots=True)
class RunRecord:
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
    inputs: str  # digests, which tell whether the entry is still what is asked for
    settings: str
    rows: list[RunRecord]  # none for an entry that is not of a scan
    info: dict[str, Any] = field(default_factory=dict)  # as in the JSON sidecars
    parcels: str | None = None  # a digest
    files: list[str] = field(default_factory=list)  # relative to OUT
    arrays: dict[str, tuple[int, list[int]]] = field(default_factory=dict)  # offset and shape
    geometry: str | None = None  # a digest, where the entry has maps
    # Version 1 lacks these:
    file_bytes: dict[str, int] = field(default_factory=dict)
    input_files: dict[str, str] = field(default_factory=dict)  # a digest of each, by its role
    origins: dict[str, Origin] = field(default_factory=dict)  # of its "atlas" and its "subject"
    derived_from: str = ""  # the command whose entry, of this atlas and variant, it was made of
    outdates: bool | None = None  # of a failure: whether the entry before it is no longer wanted
    revision: int = 0  # how many `CORRECTIONS` it was computed with
    created: float = 0.0  # when its command started
    # Set when it is read:
    name: str = ""
    entities: dict[str, str] = field(default_factory=dict)
    pack: str = ""
    damaged: bool = False  # its pack is incomplete
    failure: "Entry | None" = None  # a later attempt, which has not replaced it

    @property
    def outdated(self) -> bool:
        """Whether other inputs or settings have been asked for since, and have failed."""
        if self.failure is None:
            return False
        if self.failure.outdates is None:
            return source_digest(self) != source_digest(self.failure)
        return self.failure.outdates


NOT_STORED = ("name", "entities", "pack", "damaged", "failure")


def source_digest(entry: Entry) -> str:
    """Return the `inputs` of the entries that are derived from one."""
    return digest([entry.inputs, entry.settings])


def digest(value: object) -> str:
    return hashlib.sha256(orjson.dumps(value, option=orjson.OPT_SORT_KEYS)).hexdigest()[:16]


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
