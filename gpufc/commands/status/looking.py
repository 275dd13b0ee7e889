"""Looking at the inputs that OUT knows of, without reading a scan."""

import os
from contextlib import suppress
from functools import cache, cached_property

from gpufc.engine.inputs import files_by_role, sight, stamp_of
from gpufc.errors import InputError
from gpufc.io.atlases.atlas_files import load_atlas
from gpufc.io.runs import Run
from gpufc.store.results.currency import GONE, Knowledge, Known, Verdict
from gpufc.store.results.entries import Entry, EntryKey
from gpufc.store.results.ledger import Learnt, Sighting, read_ledger
from gpufc.store.results.migration import stamp_mark
from gpufc.store.results.result_store import ResultStore
from gpufc.store.results.stored_means import ListedMeans, all_means

_MOST_ATLASES = 20  # that are all read. Of more, such as each person's own, only the newer are


class Looking(Learnt):
    """Judges the things in OUT by its ledgers, and by how the files in them look now."""

    def __init__(self, store: ResultStore) -> None:
        super().__init__(store)
        self.of_run = cache(self._of_run)  # each run is asked about several times, far apart
        self._verdicts: dict[tuple[str, str, EntryKey], Verdict] = {}

    def verdict(self, entry: Entry) -> Verdict:
        if (place := (entry.name, entry.pack, entry.key)) not in self._verdicts:
            self._verdicts[place] = super().verdict(entry)
        return self._verdicts[place]

    @cached_property
    def means(self) -> list[ListedMeans]:
        return list(all_means(self.store))

    @cached_property
    def _runs(self) -> dict[str, Run]:
        return {means.run.name: means.run for means in self.means}

    def _of_run(self, run: str) -> Knowledge:
        ledger, now = read_ledger(self.store, run), {}
        for role, seen in ledger.items():
            each = [_as_it_is(sighting) for sighting in seen]
            marks = tuple(mark for known in each for mark in known.marks)
            now[role] = Known(marks, any(known.is_reached for known in each))
        if not ledger and run in self._runs:  # version 2 has the paths in the means
            for role, path in files_by_role(self._runs[run]):
                now[role] = Known((stamp_mark(path),)) if stamp_of(path) else Known((), False)
        return now

    def is_replaced(self, atlas: str, content: str | None) -> bool:
        return super().is_replaced(atlas, content) or (atlas, content) in self._edited

    @cached_property
    def _edited(self) -> set[tuple[str, str]]:
        """The atlases that have other content wherever they are found."""
        folders = {choice: means.run.means_in for means in self.means for choice in means.atlases}
        same, other = set[tuple[str, str]](), set[tuple[str, str]]()
        for choice, folder in folders.items():
            with suppress(OSError, InputError):
                is_newer = os.path.getmtime(choice.path or "") > os.path.getmtime(str(folder))
                if is_newer or len(folders) <= _MOST_ATLASES:
                    found = load_atlas(f"{choice.name}={choice.path}", labels=choice.labels)
                    pairs = same if found.digest == choice.digest else other
                    pairs.add((choice.name, choice.digest))
        return other - same


def _as_it_is(seen: Sighting) -> Known:
    """A scan that has other times and the same size may or may not be new."""
    if not seen.stamp or (stamp := stamp_of(seen.path)) == seen.stamp:
        return Known(seen.marks)
    if stamp and not seen.slot and (marks := sight(seen.path, "", [seen]).marks):
        return Known(marks)
    if stamp and seen.slot and stamp.split()[0] != seen.stamp.split()[0]:
        return GONE
    return Known(seen.marks, is_reached=False)
