"""What commands have learnt of OUT's inputs. It holds for everything that was made from them.

The group of each run in results.zarr/results has the attribute `inputs`: the files that were last
seen in each of its roles. The group results itself has `replaced`: for the name of each atlas, the
contents that it has stood for and no longer does.
"""

from collections.abc import Mapping
from contextlib import suppress
from functools import cached_property, lru_cache
from typing import NamedTuple, TypeAlias

from gpufc.errors import InputError
from gpufc.store.results.corrections import missed_correction
from gpufc.store.results.currency import ATLAS, GONE, Knowledge, Known, Verdict, judge, of_result
from gpufc.store.results.entries import Entry
from gpufc.store.results.result_store import ResultStore, attributes_of


class Sighting(NamedTuple):
    """A file in a role, as a command saw it."""

    marks: tuple[str, ...]  # none if it could not be reached
    path: str = ""
    stamp: str = ""  # its size and times. While they stay the same, it is not read again
    # A run has one scan in each slot. Companions have none: two commands may be given two masks.
    slot: str = ""

    def is_same(self, other: "Sighting") -> bool:
        return self.marks[0] in other.marks or other.marks[0] in self.marks


Ledger: TypeAlias = dict[str, list[Sighting]]  # of one run, by role


def read_ledger(store: ResultStore, run: str) -> Ledger:
    with suppress(OSError, InputError, KeyError):
        stored = attributes_of(f"{store.path}/results/{run}")["inputs"]
        return {
            role: [Sighting(tuple(marks), *rest) for marks, *rest in seen]
            for role, seen in stored.items()
        }
    return {}


def replaced_atlases(store: ResultStore) -> dict[str, list[str]]:
    with suppress(OSError, InputError, KeyError):
        return attributes_of(store.path / "results")["replaced"]
    return {}


def marks_of(sightings: list[Sighting]) -> tuple[str, ...]:
    return tuple(mark for sighting in sightings for mark in sighting.marks)


class Learnt:
    """Judges the things in OUT by its ledgers alone. No input is looked at."""

    def __init__(self, store: ResultStore) -> None:
        self.store = store
        self.of_run = lru_cache(64)(self._of_run)

    def _of_run(self, run: str) -> Knowledge:
        return {role: Known(marks_of(seen)) for role, seen in read_ledger(self.store, run).items()}

    @cached_property
    def _replaced(self) -> Mapping[str, list[str]]:
        return replaced_atlases(self.store)

    def is_replaced(self, atlas: str, content: str | None) -> bool:
        return content in self._replaced.get(atlas, ())

    def verdict(self, entry: Entry) -> Verdict:
        now = of_result([self.of_run(row.run) for row in entry.rows])
        if self.is_replaced(entry.key.atlas, entry.input_files.get(ATLAS)):
            now[ATLAS] = GONE
        return judge(entry.record, now)

    def why_stale(self, entry: Entry) -> str | None:
        """Complete the words "a result ...", if it is not what a fresh OUT would have."""
        if entry.failure and entry.failure.outdates:
            return "whose inputs or settings have changed, and which then failed (see runs.tsv)"
        if entry.damaged:
            return "whose stored arrays are damaged (run their command again)"
        if corrected := missed_correction(entry):
            return f"from before gpufc corrected {corrected} (run their command again)"
        verdict = self.verdict(entry)
        return f"{verdict.reason} (run their command again)" if verdict.is_stale else None
