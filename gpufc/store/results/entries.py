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


@dataclass(slots=True)
class Entry:
    key: EntryKey
    status: str
    inputs: str  # digests, which tell whether the entry is still what is asked for
    settings: str
    rows: list[RunRecord]
    info: dict[str, Any] = field(default_factory=dict)  # as in the JSON sidecars
    parcels: str | None = None  # a digest
    files: list[str] = field(default_factory=list)  # relative to OUT
    arrays: dict[str, tuple[int, list[int]]] = field(default_factory=dict)  # offset and shape
    geometry: str | None = None  # a digest, where the entry has maps
    # Set by the store:
    name: str = ""
    entities: dict[str, str] = field(default_factory=dict)
    pack: str = ""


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
    flags = np.zeros(-(-size // 16) * 16, bool)
    flags[elements] = True
    return np.packbits(flags).view(">u2")
