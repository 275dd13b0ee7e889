"""The results in OUT as a cohort: by atlas and variant, and then by person and session."""

from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from gpufc.errors import InputError, check_choice, join_some
from gpufc.scan.data.parcellation import Parcels
from gpufc.scan.measures.connectomes import KINDS
from gpufc.store.results.result_store import Entry, ResultStore, RunRecord

MAPS = ("lag", "weighted_lag", "seed_maps", "rois")  # these lie on a geometry, if there is one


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
                f"In {self.store.out}, atlas '{self.atlas}' has other parcels in {join_some(others, 3)} "
                f"than in {first.name}. Run everyone again with one atlas and one table of labels."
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
        """Return the mean of some entries' maps or other arrays, wherever any has a value."""
        first = self.first
        for entry in entries:
            if (entry.geometry, entry.parcels, entry.settings) != (
                first.geometry,
                first.parcels,
                first.settings,
            ):
                raise InputError(
                    f"{entry.name} and {first.name} differ in their grid, parcels or settings. Use "
                    "runs in one template space, and run everyone with the same options."
                )
        is_map = first.geometry and array in MAPS
        read = self.store.read_map if is_map else self.store.read
        return defined_mean(read(entry, array, span) for entry in entries)

    def group_mean(self, array: str, span: slice = slice(None)) -> np.ndarray:
        """Return the mean over people, whose own runs are averaged first."""
        return defined_mean(self.values(entries, array, span) for entries in self.people.values())

    def sample(self, most: int) -> list[Entry]:
        """Return all entries, or this many at even steps."""
        entries = list(self.entries.values())
        return entries[:: -(-len(entries) // max(most, 1))]

    def typical(self, array: str, most: int = 50) -> np.ndarray:
        """Return the median of an array over some of the entries, where it is defined."""
        values = np.array([self.store.read(entry, array) for entry in self.sample(most)])
        return np.ma.median(np.ma.masked_invalid(values), axis=0).filled(np.nan)


def defined_mean(arrays: Iterable[np.ndarray]) -> np.ndarray:
    total, count = np.zeros(()), np.zeros((), int)
    for array in arrays:
        total, count = (
            total + np.where(np.isnan(array), 0, array.astype(float)),
            count + ~np.isnan(array),
        )
    return total / np.where(count, count, np.nan)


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
        one = sets.get(entry.key) or sets.setdefault(entry.key, ResultSet(store, *entry.key))
        one.statuses.update(row.status for row in entry.rows)
        one.problems += (row for row in entry.rows if row.status != "ok")
        if entry.status == "ok":
            one.info = one.info or entry.info
            entry.info, entry.files = {}, []  # the bulk of an entry; read again when wanted
            # Entries mostly have the same layout, and a large cohort holds it once.
            if one.entries and entry.arrays == one.first.arrays:
                entry.arrays = one.first.arrays
            one.entries[entry.name] = entry
    return [sets[key] for key in sorted(sets)]


def choose_sets(
    store: ResultStore,
    array: str,
    atlases: Collection[str] = (),
    variants: Collection[str] = (),
    tasks: Collection[str] = (),
) -> list[ResultSet]:
    """Return the sets that hold an array, and that the options ask for."""
    sets = [one for one in result_sets(store, tasks) if one.has(array)]
    if not sets:
        what = "connectome" if array == "series" else f"'{array}'"
        raise InputError(
            f"No run in {store.out}{' with that task' * bool(tasks)} has a finished {what}. See "
            "its runs.tsv, or run the command that computes it."
        )
    if not atlases:  # a few seeds are no atlas, and would narrow the cohort to their people
        sets = [one for one in sets if one.command != "seed"] or sets
    for option, asked in (("atlas", atlases), ("variant", variants)):
        for name in asked:
            check_choice(option, name, dict.fromkeys(getattr(one, option) for one in sets))
        sets = [one for one in sets if not asked or getattr(one, option) in asked]
    return sets


def common_people(sets: Sequence[ResultSet]) -> list[str]:
    return sorted(set.intersection(*(set(one.people) for one in sets)))
