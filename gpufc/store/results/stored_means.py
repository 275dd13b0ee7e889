"""results.zarr/means/<run>: all that a linear strategy needs of a run, so that it is read once.

Each is one vector of bytes. Its attributes hold a `StoredMeans` as JSON, in which an array stands
as its offset, type and shape. It is replaced whole, and one that cannot be read counts as absent.
"""

import os
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import asdict, dataclass, field, fields, is_dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from gpufc.errors import InputError
from gpufc.io.names import entities_of
from gpufc.io.runs import Run
from gpufc.scan.data.confounds import Confounds
from gpufc.scan.data.means import Means
from gpufc.scan.data.parcellation import Parcellation, Parcels
from gpufc.store.results.entries import Origin
from gpufc.store.results.migration import upgrade_means
from gpufc.store.results.result_store import VERSION, ResultStore, children
from gpufc.store.zarr.location import Location
from gpufc.store.zarr.shards import StoredArray

_DAMAGE = (OSError, ValueError, LookupError, TypeError, InputError)


class AtlasChoice(NamedTuple):
    """What a worker needs to find an atlas again."""

    name: str
    path: str | None = None  # None: each run has its own
    labels: str | None = None
    digest: str = ""
    origin: Origin | None = None


@dataclass(eq=False)
class AtlasMeans:
    choice: AtlasChoice
    parcellation: Parcellation  # its weights are not stored
    label_slices: np.ndarray
    means: dict[str, Means]  # under "" as they were read; under others, after voxel steps


@dataclass(eq=False)
class StoredMeans:
    run: Run
    inputs: str  # as in an entry
    input_files: dict[str, str]
    form: str
    frames: int
    tr: float | None
    confounds: Confounds | None
    sources: tuple[str, ...]
    notes: tuple[str, ...]
    tissues: dict[str, str]  # see `ScanSignals`
    most_changes: int
    signals: dict[str, Means]  # of the brain and its tissues
    mean_slices: np.ndarray
    atlases: dict[str, AtlasMeans] = field(default_factory=dict)  # by name

    def add_from(self, other: "StoredMeans") -> None:
        """Take what another job has stored from the same inputs, and this one lacks."""
        self.signals = other.signals | self.signals
        for name, theirs in other.atlases.items():
            ours = self.atlases.setdefault(name, theirs)
            if ours.choice.digest == theirs.choice.digest:
                ours.means = theirs.means | ours.means


class ListedMeans(NamedTuple):
    """What some means say of themselves, without their arrays."""

    run: Run  # whose `means_in` is their folder
    inputs: str
    input_files: dict[str, str]
    atlases: list[AtlasChoice]


def means_folder(store: ResultStore, run: Run) -> str:
    """A run that has several atlases or series of its own has means for each."""
    own = run.atlas_name or (run.atlas and entities_of(run.atlas.rpartition("/")[2]).get("atlas"))
    return f"{store.path}/means/{run.name}" + (f"_atlas-{own}" if own else "")


def packed(means: StoredMeans) -> tuple[dict[str, Any], list[np.ndarray]]:
    """Return the attributes, and the pieces of the vector."""
    pieces: list[np.ndarray] = []

    def plain(value: Any) -> Any:
        if isinstance(value, np.ndarray):
            offset = sum(map(len, pieces))
            content = np.ascontiguousarray(value, value.dtype.newbyteorder("<")).reshape(-1)
            pieces.extend([content.view(np.uint8), np.zeros(-value.nbytes % 8, np.uint8)])
            return {"array": [offset, content.dtype.str, value.shape]}
        if isinstance(value, Confounds):
            values = np.array([*value.columns.values()], np.float64)
            rest = {
                name: getattr(value, name) for name in ("source", "components", "units_vouched")
            }
            return {**rest, "names": list(value.columns), "values": plain(values)}
        if isinstance(value, Run):
            return plain(asdict(replace(value, means_in=None, per_atlas=())))
        if isinstance(value, Parcels):
            return vars(value)
        if is_dataclass(value):
            names = (part.name for part in fields(value) if part.name != "weights")
            return {name: plain(getattr(value, name)) for name in names}
        if isinstance(value, dict):
            return {name: plain(part) for name, part in value.items()}
        return [plain(part) for part in value] if isinstance(value, tuple) else value

    return {"version": VERSION, **plain(means)}, pieces


def read_means(folder: str) -> StoredMeans | None:
    with suppress(*_DAMAGE):
        before, stored = os.stat(folder), StoredArray(Location(folder))
        means = _unpacked(_upgraded(stored.attributes), stored.span(0, stored.shape[0]))
        is_replaced = os.stat(folder).st_ctime_ns != before.st_ctime_ns  # between the two reads
        return read_means(folder) if is_replaced else means
    return None


def listed_means(folder: str) -> ListedMeans | None:
    with suppress(*_DAMAGE):
        stored = Location(folder).metadata()["attributes"]
        stored = _upgraded(stored, run := _run(stored["run"] | {"means_in": folder}))
        atlases = [_choice(atlas["choice"]) for atlas in stored["atlases"].values()]
        return ListedMeans(run, stored["inputs"], stored["input_files"], atlases)
    return None


def all_means(store: ResultStore) -> Iterator[ListedMeans]:
    folders = (f"{store.path}/means/{name}" for name in children(store.path / "means"))
    return filter(None, map(listed_means, folders))


def _upgraded(stored: dict[str, Any], run: Run | None = None) -> dict[str, Any]:
    if stored.pop("version", 2) < VERSION:
        upgrade_means(stored, (run or _run(stored["run"])).name)
    return stored


def _tuples(value: Any) -> Any:
    return tuple(map(_tuples, value)) if isinstance(value, list) else value


def _run(stored: dict[str, Any]) -> Run:
    lists = {name: _tuples(value) for name, value in stored.items() if isinstance(value, list)}
    return Run(**stored | lists)


def _choice(stored: list[Any]) -> AtlasChoice:
    name, path, labels, digest, origin = stored
    return AtlasChoice(name, path, labels, digest, origin and Origin(*origin))


def _unpacked(stored: dict[str, Any], vector: np.ndarray) -> StoredMeans:
    def array(described: dict[str, Any]) -> np.ndarray:
        offset, dtype, shape = described["array"]
        return np.ndarray(shape, dtype, vector[offset:].data)

    def means(described: dict[str, Any]) -> Means:
        parts = {k: array(v) if isinstance(v, dict) else v for k, v in described.items()}
        return Means(**parts)  # type: ignore[arg-type]

    def atlas(described: dict[str, Any]) -> AtlasMeans:
        placed = described["parcellation"]
        parcels = Parcels.from_lists(placed["parcels"])
        sizes, places = array(placed["sizes"]), array(placed["centroids_mm"])
        from scipy.sparse import csr_array

        weights = csr_array((len(sizes), 0))
        return AtlasMeans(
            _choice(described["choice"]),
            Parcellation(parcels, weights, sizes, places, tuple(placed["notes"])),
            array(described["label_slices"]),
            {key: means(part) for key, part in described["means"].items()},
        )

    confounds = None
    if table := stored["confounds"]:
        columns = dict(zip(table["names"], array(table["values"]), strict=True))
        components = {mask: tuple(names) for mask, names in table["components"].items()}
        confounds = Confounds(
            table["source"], columns, components, units_vouched=table["units_vouched"]
        )
    converted: dict[str, Any] = {
        "run": _run(stored["run"]),
        "confounds": confounds,
        "sources": tuple(stored["sources"]),
        "notes": tuple(stored["notes"]),
        "signals": {name: means(part) for name, part in stored["signals"].items()},
        "mean_slices": array(stored["mean_slices"]),
        "atlases": {name: atlas(part) for name, part in stored["atlases"].items()},
    }
    return StoredMeans(**stored | converted)
