"""The results in OUT as a cohort: by atlas and variant, and then by person and session."""

from collections import Counter, defaultdict
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from operator import attrgetter
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from gpufc.cohort.means import defined_mean
from gpufc.errors import InputError, check_choice, join_some
from gpufc.scan.data.parcellation import Parcels
from gpufc.scan.measures.connectomes import KINDS
from gpufc.store.results.entries import Entry, RunRecord
from gpufc.store.results.result_store import ResultStore


def open_store(out: str | PathLike[str]) -> ResultStore:
    """Return the store of an OUT folder, which must exist."""
    path = Path(out)
    store = ResultStore(path.parent if path.name == "results.zarr" else path)
    if not store.exists():
        raise InputError(f"{out} has no results.zarr. Give the OUT folder of `gpufc run`.")
    return store


@dataclass(eq=False)
class ResultSet:
    """What one command made of all runs with one atlas and variant."""

    store: ResultStore
    command: str
    atlas: str
    variant: str
    entries: dict[str, Entry] = field(default_factory=dict)  # those that finished, by name
    statuses: Counter[str] = field(default_factory=Counter)  # of the runs
    problems: list[RunRecord] = field(default_factory=list)
    info: dict[str, Any] = field(default_factory=dict)  # of the first entry

    @property
    def label(self) -> str:
        return f"{self.atlas} {self.variant}".strip()

    @property
    def first(self) -> Entry:
        return next(iter(self.entries.values()))

    def has(self, array: str) -> bool:
        return bool(self.entries) and all(array in e.arrays for e in self.entries.values())

    @cached_property
    def people(self) -> dict[str, list[Entry]]:
        people = defaultdict(list)
        for entry in self.entries.values():
            people[entry.entities["sub"]].append(entry)
        return dict(people)

    def sessions(self, subject: str) -> list[list[Entry]]:
        """Return a person's entries by session, with ses-2 before ses-10."""
        sessions = defaultdict(list)
        for entry in self.people[subject]:
            sessions[entry.entities.get("ses", "")].append(entry)
        return [
            sessions[name]
            for name in sorted(
                sessions, key=lambda name: name.zfill(64) if name.isdecimal() else name
            )
        ]

    @cached_property
    def parcels(self) -> Parcels:
        """The parcels, which every entry must share."""
        first = self.first
        if others := [e.name for e in self.entries.values() if e.parcels != first.parcels]:
            raise InputError(
                f"In {self.store.out}, atlas '{self.atlas}' has other parcels in "
                f"{join_some(others, 3)} than in {first.name}. Run everyone again with one atlas "
                "and one table of labels."
            )
        assert first.parcels is not None
        return self.store.parcels(first.parcels)

    def check(self, kind: str) -> int:
        """Refuse a set that is not one cohort of this kind of connectome; return its edges."""
        for entry in self.entries.values():
            need_kind(entry, kind)
            if entry.settings != self.first.settings:
                raise InputError(
                    f"In {self.store.out}, {entry.name} and {self.first.name} were computed with "
                    f"different settings or atlases under the one name '{self.label}'. Run "
                    "everyone again, so that they agree."
                )
        return (n := len(self.parcels.labels)) * (n - 1) // 2

    def mean(self, entries: Sequence[Entry], array: str, span: slice = slice(None)) -> np.ndarray:
        total = self.store.read(entries[0], array, span)
        for entry in entries[1:]:
            total += self.store.read(entry, array, span)
        return total / len(entries)

    def edges(self, entries: Sequence[Entry], kind: str = "fisherz") -> np.ndarray:
        """Return the mean connectome of some entries, as ``np.triu_indices(parcels, 1)``."""
        n = len(self.parcels.labels)
        return self.mean(entries, kind, slice(n * (n - 1) // 2))

    def values(self, entries: Sequence[Entry], array: str, span: slice = slice(None)) -> np.ndarray:
        """Return the mean of an array of some entries, wherever any has a value."""
        self._check_alike(entries)
        return defined_mean(self.store.read(entry, array, span) for entry in entries)

    def maps(self, entries: Sequence[Entry], array: str, span: slice = slice(None)) -> np.ndarray:
        """Return `values` of maps, over the whole of their geometry."""
        self._check_alike(entries)
        return defined_mean(self.store.read_map(entry, array, span) for entry in entries)

    def _check_alike(self, entries: Sequence[Entry]) -> None:
        made_with = attrgetter("geometry", "parcels", "settings")
        for entry in entries:
            if made_with(entry) != made_with(self.first):
                raise InputError(
                    f"{entry.name} and {self.first.name} differ in their grid, parcels or "
                    "settings. Use runs in one template space, and run everyone with the same "
                    "options."
                )

    def group_mean(self, array: str) -> np.ndarray:
        """Return the mean over people, whose own runs are averaged first."""
        return defined_mean(self.values(entries, array) for entries in self.people.values())

    def group_maps(self, array: str, span: slice = slice(None)) -> np.ndarray:
        """Return the `group_mean` of maps, over the whole of their geometry."""
        return defined_mean(self.maps(entries, array, span) for entries in self.people.values())

    def sample(self, most: int) -> list[Entry]:
        """Return all entries, or this many at even steps."""
        entries = list(self.entries.values())
        return entries[:: -(-len(entries) // max(most, 1))]

    def typical(self, array: str, most: int = 50) -> np.ndarray:
        """Return the median of an array over some of the entries, where it is defined."""
        values = np.array([self.store.read(entry, array) for entry in self.sample(most)])
        return np.ma.median(np.ma.masked_invalid(values), axis=0).filled(np.nan)


def mean_of(entries: Sequence[Entry], measure: str) -> float:
    """Return the mean of a column of runs.tsv over finished runs; NaN if one lacks it."""
    values = [getattr(row, measure) for e in entries for row in e.rows if row.status == "ok"]
    return float(np.array(values or [np.nan], float).mean())


def need_kind(entry: Entry, kind: str) -> None:
    check_choice("kind", kind, KINDS)
    if kind not in entry.arrays:
        raise InputError(
            f"{entry.name} has no {kind} connectome for atlas '{entry.key.atlas}' and variant "
            f"'{entry.key.variant}'. Run the command again with --kind {kind}."
        )


def result_sets(store: ResultStore, tasks: Collection[str] = ()) -> list[ResultSet]:
    sets: dict[tuple[str, str, str], ResultSet] = {}
    for entry in store:
        if tasks and entry.entities.get("task") not in tasks:
            continue
        result_set = sets.get(entry.key) or sets.setdefault(entry.key, ResultSet(store, *entry.key))
        result_set.statuses.update(row.status for row in entry.rows)
        result_set.problems += (row for row in entry.rows if row.status != "ok")
        if entry.status == "ok":
            result_set.info = result_set.info or entry.info
            entry.info, entry.files = {}, []  # the bulk of an entry; read again when wanted
            # Entries mostly have the same layout, and a large cohort holds it once.
            if result_set.entries and entry.arrays == result_set.first.arrays:
                entry.arrays = result_set.first.arrays
            result_set.entries[entry.name] = entry
    return [sets[key] for key in sorted(sets)]


def common_people(sets: Sequence[ResultSet]) -> list[str]:
    return sorted(set.intersection(*(set(result_set.people) for result_set in sets)))
