"""The one way in which results enter OUT."""

import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from gpufc.engine.faults import writing_to
from gpufc.scan.data.geometry import Geometry
from gpufc.scan.data.parcellation import Parcels
from gpufc.store import atomic, derivatives
from gpufc.store.results import packs
from gpufc.store.results.entries import Entry
from gpufc.store.results.result_store import ResultStore

Sidecar: TypeAlias = dict[str, Any]  # the content of a result's JSON files
FileWriter: TypeAlias = Callable[[Sidecar, Path], object]


def bytes_writer(content: bytes) -> FileWriter:
    return lambda _, path: path.write_bytes(content)


@dataclass
class ResultData:
    """What to store for one entry."""

    arrays: dict[str, np.ndarray]
    info: Sidecar = field(default_factory=dict)  # beside what every sidecar has
    parcels: Parcels | None = None
    files: dict[str, FileWriter] = field(default_factory=dict)  # by path within OUT
    geometry: Geometry | None = None  # of its maps


@dataclass(frozen=True)
class Committer:
    """Writes the results of one command. It is sent to the workers."""

    store: ResultStore
    started: float = field(default_factory=time.time)  # unfinished files from before are debris

    def create_out(self) -> None:
        packs.create_store(self.store)
        derivatives.describe_dataset(self.store.out)

    def commit(
        self, entities: Mapping[str, str], results: Sequence[tuple[Entry, ResultData]]
    ) -> None:
        """Store some entries of one result, in place of those with their keys.

        Outdated files go first and new ones come last. Whenever the job dies, a file that is
        there agrees with the store, and one that is missing makes the next job redo the entry.
        """
        store, name = self.store, derivatives.result_name(entities)
        with writing_to(store.out):
            previous = store.entries(name)
            for entry, data in results:
                self._describe(entry, data)
                if old := previous.get(entry.key):
                    self._hand_over_files(old, entry)
            packs.remove_partial_packs(store, name, self.started)
            atomic.sweep(store.file(file) for entry, _ in results for file in entry.files)
            packs.add_pack(store, name, entities, [(entry, data.arrays) for entry, data in results])
            for entry, data in results:
                for file, write in data.files.items():
                    with atomic.atomic_file(store.file(file)) as path:
                        write(entry.info, path)

    def _describe(self, entry: Entry, data: ResultData) -> None:
        entry.info, entry.files = data.info, list(data.files)
        if data.parcels:
            entry.parcels = packs.add_parcels(self.store, data.parcels)
        if data.geometry:
            entry.geometry = packs.add_geometry(self.store, data.geometry)

    def _hand_over_files(self, old: Entry, new: Entry) -> None:
        if (old.inputs, old.settings, old.status) == (new.inputs, new.settings, new.status):
            new.files = list(dict.fromkeys(old.files + new.files))
        else:
            for file in old.files:
                atomic.remove(self.store.file(file))
