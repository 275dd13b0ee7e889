"""Reading an OUT folder from Python."""

from __future__ import annotations

from collections import defaultdict
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from gpufc.errors import InputError, check_choice, some, suggest
from gpufc.io import runs_table
from gpufc.io.result_store import Entry, ResultStore, unpack_matrix
from gpufc.scan.connectomes import KINDS

if TYPE_CHECKING:
    import dask.array
    import pandas as pd

_NUMBERS = {"frames": "Int64", "frames_kept": "Int64", "dof": "Int64", "mean_fd": float}


def open_store(out: str | PathLike[str]) -> ResultStore:
    """Return the store of an OUT folder, which must exist."""
    path = Path(out)
    store = ResultStore(path.parent if path.name == "results.zarr" else path)
    if not store.exists():
        raise InputError(f"{out} has no results.zarr. Give the OUT folder of `gpufc run`.")
    return store


def connectome_sets(store: ResultStore) -> dict[tuple[str, str], dict[str, Entry]]:
    """Return the entries that have regional series, by atlas and variant and then by result."""
    sets: dict[tuple[str, str], dict[str, Entry]] = defaultdict(dict)
    for entry in store:
        if entry.status == "ok" and "series" in entry.arrays:
            entry.info, entry.files = {}, []  # the bulk of an entry; read again when wanted
            sets[entry.key.atlas, entry.key.variant][entry.name] = entry
    return dict(sorted(sets.items()))


def shared_parcels(store: ResultStore, entries: list[Entry]) -> str:
    """Return the digest of the parcels that all of these entries have."""
    first = entries[0]
    if others := [entry.name for entry in entries if entry.parcels != first.parcels]:
        raise InputError(
            f"In {store.out}, atlas '{first.key.atlas}' has other parcels in {some(others, 3)} "
            f"than in {first.name}. Run everyone again with one atlas and one table of labels."
        )
    assert first.parcels is not None
    return first.parcels


def need_kind(entry: Entry, kind: str) -> None:
    check_choice("kind", kind, KINDS)
    if kind not in entry.arrays:
        raise InputError(
            f"{entry.name} has no {kind} connectome for atlas '{entry.key.atlas}' and variant "
            f"'{entry.key.variant}'. Run the command again with --kind {kind}."
        )


def open_results(out: str | PathLike[str]) -> Results:
    """Open the results of `gpufc run`. Series and connectomes are read when they are asked for."""
    return Results(out)


class Results:
    """The results in one OUT folder.

    A result is named by its run's entities, as in ``sub-01_task-rest``; see the ``result`` column
    of `runs`. `atlas` and `variant` may be left out where there is only one.
    """

    def __init__(self, out: str | PathLike[str]) -> None:
        self._store = open_store(out)

    def __repr__(self) -> str:
        return f"Results({str(self._store.out)!r})"

    @cached_property
    def runs(self) -> pd.DataFrame:
        """The table of runs.tsv, with IDs kept as text."""
        import pandas as pd

        table = pd.DataFrame(runs_table.run_rows(self._store), columns=list(runs_table.COLUMNS))
        return table.astype(_NUMBERS)

    @cached_property
    def _sets(self) -> dict[tuple[str, str], dict[str, Entry]]:
        return connectome_sets(self._store)

    @property
    def atlases(self) -> list[str]:
        return sorted({atlas for atlas, _ in self._sets})

    @property
    def variants(self) -> list[str]:
        return sorted({variant for _, variant in self._sets})

    def names(self, *, atlas: str | None = None, variant: str | None = None) -> list[str]:
        """Return the results that finished, in the order of the rows of `edges`."""
        return list(self._set(atlas, variant))

    def series(
        self, name: str, *, atlas: str | None = None, variant: str | None = None
    ) -> np.ndarray:
        """Return the denoised series, kept frames x parcels."""
        return self._store.read(self._entry(name, atlas, variant), "series")

    def connectome(
        self,
        name: str,
        *,
        atlas: str | None = None,
        variant: str | None = None,
        kind: str = "fisherz",
    ) -> np.ndarray:
        """Return the connectome, parcels x parcels."""
        entry = self._entry(name, atlas, variant)
        need_kind(entry, kind)
        return unpack_matrix(self._store.read(entry, kind))

    def edges(
        self, *, atlas: str | None = None, variant: str | None = None, kind: str = "fisherz"
    ) -> dask.array.Array:
        """Return a lazy results x edges array, with edges as ``np.triu_indices(parcels, 1)``."""
        import dask.array

        entries = list(self._set(atlas, variant).values())
        for entry in entries:
            need_kind(entry, kind)
        n = len(self._store.parcels(shared_parcels(self._store, entries)).labels)
        source = _Edges(self._store, entries, kind, n * (n - 1) // 2)
        chunks = (max(2**22 // max(source.shape[1], 1), 1), -1)
        meta = np.empty((0, 0), np.float32)
        return dask.array.from_array(source, chunks, name=False, fancy=False, meta=meta)

    def parcels(
        self, name: str, *, atlas: str | None = None, variant: str | None = None
    ) -> pd.DataFrame:
        """Return each parcel's label, name and network, and its quality in one result."""
        import pandas as pd

        entry = self._entry(name, atlas, variant)
        parcels = self._store.parcels(shared_parcels(self._store, [entry]))
        table = {"label": parcels.labels, "name": parcels.names, "network": parcels.networks}
        measures = [m for m in ("coverage", "tsnr", "variance_explained") if m in entry.arrays]
        return pd.DataFrame(table | {m: self._store.read(entry, m) for m in measures})

    def metadata(
        self, name: str, *, atlas: str | None = None, variant: str | None = None
    ) -> dict[str, Any]:
        """Return what the JSON sidecar holds: sources, TR, strategy, regressors, kept frames."""
        entry = self._entry(name, atlas, variant)
        return self._store.entries(entry.name)[entry.key].info

    def _set(self, atlas: str | None, variant: str | None) -> dict[str, Entry]:
        if not self._sets:
            raise InputError(f"No run in {self._store.out} has finished. See its runs.tsv.")
        atlas = _one("atlas", atlas, self.atlases)
        variant = _one("variant", variant, [v for a, v in self._sets if a == atlas])
        return self._sets[atlas, variant]

    def _entry(self, name: str, atlas: str | None, variant: str | None) -> Entry:
        entries = self._set(atlas, variant)
        if name in entries:
            return entries[name]
        parts = set(name.split("_"))
        matches = [full for full in entries if parts <= set(full.split("_"))]
        if len(matches) == 1:
            return entries[matches[0]]
        if matches:
            raise InputError(f"'{name}' matches {some(matches)}. Give more of the name.")
        raise InputError(
            f"No finished result is named '{name}'; runs.tsv says which were excluded or failed. "
            + suggest(name, entries)
        )


def _one(option: str, value: str | None, choices: list[str]) -> str:
    if value is None and len(choices) > 1:
        raise InputError(f"Say which {option}: {some(choices, 30)}.")
    check_choice(option, value or choices[0], choices)
    return value or choices[0]


class _Edges:
    """Just enough of an array for Dask to slice."""

    ndim, dtype = 2, np.dtype(np.float32)

    def __init__(self, store: ResultStore, entries: list[Entry], kind: str, edges: int) -> None:
        self._store, self._entries, self._kind = store, entries, kind
        self.shape = len(entries), edges

    def __getitem__(self, index: tuple[Any, Any]) -> np.ndarray:
        rows = np.arange(self.shape[0])[index[0]]
        values = np.empty((rows.size, self.shape[1]), np.float32)
        for place, row in enumerate(rows.flat):
            values[place] = self._store.read(self._entries[row], self._kind, slice(self.shape[1]))
        return values.reshape(*rows.shape, self.shape[1])[..., index[1]]
