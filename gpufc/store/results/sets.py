"""The results in OUT as a cohort: by atlas and variant, and then by person and session."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from operator import attrgetter
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from gpufc.cohort.means import defined_mean
from gpufc.errors import InputError, check_choice, join_some
from gpufc.grouping import label_order
from gpufc.scan.data.parcellation import Parcels
from gpufc.scan.measures.connectomes import KINDS
from gpufc.store.results.entries import Entry, ScanOutcome, digest
from gpufc.store.results.result_store import ResultStore


def open_store(out: str | PathLike[str]) -> ResultStore:
    """Return the store of an OUT folder, which must exist."""
    path = Path(out)
    store = ResultStore(path.parent if path.name == "results.zarr" else path)
    if not store.exists():
        raise InputError(f"{out} has no results.zarr. Give the OUT folder of `gpufc run`.")
    return store


class Scope(NamedTuple):
    """The results that a cohort is chosen from; by default, all."""

    task: tuple[str, ...] = ()
    space: str | None = None
    session: tuple[str, ...] = ()


@dataclass(eq=False)
class ResultSet:
    """What one command made of all runs with one atlas and variant."""

    store: ResultStore
    command: str
    atlas: str
    variant: str
    scope: Scope = field(default_factory=Scope)
    entries: dict[str, Entry] = field(default_factory=dict)  # the cohort's, by name
    left_out: dict[str, tuple[Entry, str]] = field(default_factory=dict)  # finished, and why not
    awaited: list[str] = field(default_factory=list)  # derived entries whose source has changed
    lacking: list[str] = field(default_factory=list)  # sources that have no derived entry
    excluded: list[Entry] = field(default_factory=list)
    group_files: list[Path] = field(default_factory=list)  # as they are written
    changed: float = 0.0  # when the last command that touched it started
    statuses: Counter[str] = field(default_factory=Counter)  # of the runs
    problems: list[ScanOutcome] = field(default_factory=list)

    @cached_property
    def info(self) -> dict[str, Any]:
        """The sidecar of the first entry."""
        return self.store.entries(self.first.name)[self.first.key].info if self.entries else {}

    @property
    def digest(self) -> str:
        """Changes whenever the cohort's results do."""
        made = [(e.name, e.inputs, e.settings, e.revision) for e in self.entries.values()]
        return digest([made, self.awaited + self.lacking])

    def leave_out(self, names: Iterable[str], reason: str) -> None:
        for name in list(names):
            self.left_out[name] = self.entries.pop(name), reason

    def remarks(self) -> list[str]:
        """Say which finished results are no part of the cohort, and why."""
        names = defaultdict(list)
        for name, (_, reason) in self.left_out.items():
            names[reason].append(name)
        if self.lacking:
            names[f"that `gpufc {self.command}` has not measured"] = self.lacking
        return [
            f"{self.label}: left out {len(of_reason)} result(s) {reason}: {join_some(of_reason)}."
            for reason, of_reason in names.items()
        ]

    def check_complete(self) -> None:
        if self.awaited:
            raise InputError(
                f"The connectome of {join_some(self.awaited, 3)} ({self.label}) has changed since "
                f"its {self.command} measures. Run `gpufc {self.command}` again."
            )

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
        return [sessions[name] for name in sorted(sessions, key=label_order)]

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
        return self.check_settings()

    def check_settings(self) -> int:
        """Refuse a set that is not one cohort; return how many edges it has."""
        for entry in self.entries.values():
            if entry.settings != self.first.settings:
                raise InputError(
                    f"In {self.store.out}, {entry.name} and {self.first.name} were computed with "
                    f"different settings or atlases under the one name '{self.label}'. Run "
                    "everyone again, so that they agree; or give each setting a name of its own."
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
        if len(entries) == 1:  # which saves a large cohort three passes in float64
            return self.store.read(entries[0], array, span)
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
                    "options; or warp each map to a template, for `glm --maps`."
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


def common_people(sets: Sequence[ResultSet]) -> list[str]:
    return sorted(set.intersection(*(set(result_set.people) for result_set in sets)))
