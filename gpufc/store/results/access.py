"""Reading an OUT folder from Python."""

from __future__ import annotations

from functools import cached_property
from os import PathLike
from typing import TYPE_CHECKING, Any

import numpy as np

from gpufc.errors import InputError, check_choice, join_some, suggest
from gpufc.io.names import names_with
from gpufc.store.results import runs_table
from gpufc.store.results.entries import Entry, unpack_matrix
from gpufc.store.results.sets import MAPS, ResultSet, need_kind, open_store, result_sets

if TYPE_CHECKING:
    import dask.array
    import pandas as pd

_NUMBERS = {"frames": "Int64", "frames_kept": "Int64", "dof": "Int64", "mean_fd": float}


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
    def _sets(self) -> list[ResultSet]:
        return result_sets(self._store)

    @property
    def atlases(self) -> list[str]:
        return sorted({one.atlas for one in self._sets if one.has("series")})

    @property
    def variants(self) -> list[str]:
        return sorted({one.variant for one in self._sets if one.has("series")})

    def names(self, *, atlas: str | None = None, variant: str | None = None) -> list[str]:
        """Return the results that finished, in the order of the rows of `edges`."""
        return list(self._set(atlas, variant).entries)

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

        source = _Edges(self._set(atlas, variant), kind)
        chunks = (max(2**22 // max(source.shape[1], 1), 1), -1)
        meta = np.empty((0, 0), np.float32)
        return dask.array.from_array(source, chunks, name=False, fancy=False, meta=meta)

    def parcels(
        self, name: str, *, atlas: str | None = None, variant: str | None = None
    ) -> pd.DataFrame:
        """Return each parcel's label, name and network, and its quality in one result."""
        import pandas as pd

        entry = self._entry(name, atlas, variant)
        parcels = self._store.parcels(str(entry.parcels))
        table = {"label": parcels.labels, "name": parcels.names, "network": parcels.networks}
        measures = [m for m in ("coverage", "tsnr", "variance_explained") if m in entry.arrays]
        return pd.DataFrame(table | {m: self._store.read(entry, m) for m in measures})

    def array(
        self, name: str, array: str, *, atlas: str | None = None, variant: str | None = None
    ) -> np.ndarray:
        """Return another stored array, such as "delay" or "strength"; see docs/outputs.md.

        A map has a value for each voxel or grayordinate of its run, in the order of the file.
        """
        entry = self._entry(name, atlas, variant, array)
        is_map = entry.geometry and array in MAPS
        return (self._store.read_map if is_map else self._store.read)(entry, array)

    def metadata(
        self, name: str, *, atlas: str | None = None, variant: str | None = None
    ) -> dict[str, Any]:
        """Return what the JSON sidecar holds: sources, TR, strategy, regressors, kept frames."""
        entry = self._entry(name, atlas, variant)
        return self._store.entries(entry.name)[entry.key].info

    def _set(self, atlas: str | None, variant: str | None, array: str = "series") -> ResultSet:
        if not (sets := {(s.atlas, s.variant): s for s in self._sets if s.has(array)}):
            raise InputError(f"No run in {self._store.out} has finished its {array}. See runs.tsv.")
        atlas = _one("atlas", atlas, sorted({a for a, _ in sets}))
        return sets[atlas, _one("variant", variant, [v for a, v in sets if a == atlas])]

    def _entry(
        self, name: str, atlas: str | None, variant: str | None, array: str = "series"
    ) -> Entry:
        entries = self._set(atlas, variant, array).entries
        if name in entries:
            return entries[name]
        matches = names_with(name, entries)
        if len(matches) == 1:
            return entries[matches[0]]
        if matches:
            raise InputError(f"'{name}' matches {join_some(matches)}. Give more of the name.")
        raise InputError(
            f"No finished result is named '{name}'; runs.tsv says which were excluded or failed. "
            + suggest(name, entries)
        )


def _one(option: str, value: str | None, choices: list[str]) -> str:
    if value is None and len(choices) > 1:
        raise InputError(f"Say which {option}: {join_some(choices, 30)}.")
    check_choice(option, value or choices[0], choices)
    return value or choices[0]


class _Edges:
    """Just enough of an array for Dask to slice."""

    ndim, dtype = 2, np.dtype(np.float32)

    def __init__(self, results: ResultSet, kind: str) -> None:
        self._results, self._entries, self._kind = results, list(results.entries.values()), kind
        self.shape = len(self._entries), results.check(kind)

    def __getitem__(self, index: tuple[Any, Any]) -> np.ndarray:
        rows = np.arange(self.shape[0])[index[0]]
        values = np.empty((rows.size, self.shape[1]), np.float32)
        for place, row in enumerate(rows.flat):
            values[place] = self._results.edges([self._entries[row]], self._kind)
        return values.reshape(*rows.shape, self.shape[1])[..., index[1]]
