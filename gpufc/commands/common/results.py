"""Reading an OUT folder from Python."""

from __future__ import annotations

import logging
from functools import cached_property
from os import PathLike
from typing import TYPE_CHECKING, Any

import numpy as np

from gpufc.commands import load_command
from gpufc.docstrings import fill_doc
from gpufc.errors import InputError, check_choice, join_some, suggest
from gpufc.io.names import names_with
from gpufc.store.results import runs_table
from gpufc.store.results.entries import Entry, unpack_matrix
from gpufc.store.results.membership import result_sets
from gpufc.store.results.sets import ResultSet, need_kind, open_store

if TYPE_CHECKING:
    import dask.array
    import pandas as pd

log = logging.getLogger("gpufc")
_COLUMN_TYPES = {"frames": "Int64", "frames_kept": "Int64", "dof": "Int64", "mean_fd": float}


@fill_doc
def open_results(out: str | PathLike[str]) -> Results:
    """Open the results that gpufc's commands have stored in a folder.

    Series and connectomes are read only when they are asked for.

    Parameters
    ----------
    %(results_out)s

    Returns
    -------
    Results
        The table of runs, and methods that read each result.

    Raises
    ------
    InputError
        If the folder has no results.zarr.

    Examples
    --------
    In the folder that ``gpufc demo demo`` makes:

    >>> import gpufc
    >>> results = gpufc.open_results("demo")
    >>> results.atlases, results.variants
    (['Demo'], ['36p', '9p', 'baseline'])
    >>> results.connectome("sub-01_ses-1", variant="36p").shape
    (40, 40)
    """
    return Results(out)


@fill_doc
class Results:
    """The results in one OUT folder, as `open_results` returns them.

    A result is a run, or several joined runs, and is named by its entities, as in
    "sub-01_task-rest". It has arrays for each atlas and variant. The list of results is read
    once, so open the folder again to see what a later command has added.

    Parameters
    ----------
    %(results_out)s

    Examples
    --------
    One person's visual parcels are tied more closely to each other than to the rest:

    >>> import gpufc
    >>> import numpy as np
    >>> results = gpufc.open_results("demo")
    >>> z = results.connectome("sub-01_ses-1", variant="36p")
    >>> parcels = results.parcels("sub-01_ses-1", variant="36p")
    >>> visual = (parcels.network == "Visual").to_numpy()
    >>> within = z[visual][:, visual][np.triu_indices(visual.sum(), 1)]
    >>> between = z[visual][:, ~visual]
    >>> print(within.mean() > between.mean())
    True
    """

    def __init__(self, out: str | PathLike[str]) -> None:
        self._store = open_store(out)

    def __repr__(self) -> str:
        return f"Results({str(self._store.out)!r})"

    @cached_property
    def runs(self) -> pd.DataFrame:
        """The table of runs.tsv: a row for each run, command and variant, whatever its outcome.

        Returns
        -------
        pandas.DataFrame
            "subject", "session", "task" and "run" are text, so "01" keeps its zero. "status" is
            "ok", "excluded" or "failed", with a "reason" for the last two. "frames",
            "frames_kept", "mean_fd" (mm) and "dof" describe the run, and "result" is the name
            that the methods take. The rest are "variant", "seconds", "command", "scan" and "notes".

        Examples
        --------
        >>> import gpufc
        >>> results = gpufc.open_results("demo")
        >>> table = results.runs.query("subject == '01' and variant == '36p'")
        >>> table[["session", "status", "frames_kept", "dof"]].reset_index(drop=True)
          session status  frames_kept  dof
        0       1     ok          240   31
        1       2     ok          240   31
        """
        import pandas as pd

        table = pd.DataFrame(runs_table.run_rows(self._store), columns=list(runs_table.COLUMNS))
        return table.astype(_COLUMN_TYPES)

    @cached_property
    def _sets(self) -> list[ResultSet]:
        return result_sets(self._store, every_space=True)

    @property
    def atlases(self) -> list[str]:
        """The atlases that have regional series.

        Returns
        -------
        list of str
            Their names, sorted.

        Examples
        --------
        >>> import gpufc
        >>> gpufc.open_results("demo").atlases
        ['Demo']
        """
        return sorted({result_set.atlas for result_set in self._sets if result_set.has("series")})

    @property
    def variants(self) -> list[str]:
        """The variants that have regional series, with any atlas.

        Returns
        -------
        list of str
            Their names, sorted.

        Examples
        --------
        >>> import gpufc
        >>> gpufc.open_results("demo").variants
        ['36p', '9p', 'baseline']
        """
        return sorted({result_set.variant for result_set in self._sets if result_set.has("series")})

    @fill_doc
    def names(self, *, atlas: str | None = None, variant: str | None = None) -> list[str]:
        """List the results that finished with an atlas and a variant.

        Parameters
        ----------
        %(atlas)s
        %(variant)s

        Returns
        -------
        list of str
            Their names, in the order of the rows of `edges`. Excluded and failed runs are absent.

        Examples
        --------
        >>> import gpufc
        >>> names = gpufc.open_results("demo").names(variant="36p")
        >>> len(names), names[0]
        (64, 'sub-01_ses-1_task-rest_space-MNI152NLin6Asym')
        """
        return list(self._cohort(atlas, variant).entries)

    @fill_doc
    def series(
        self, name: str, *, atlas: str | None = None, variant: str | None = None
    ) -> np.ndarray:
        """Read the denoised regional series of a result.

        Parameters
        ----------
        %(name)s
        %(atlas)s
        %(variant)s

        Returns
        -------
        numpy.ndarray of shape (n_kept_frames, n_parcels)
            Float32 series, in the order of `parcels`. A parcel with under `min_coverage` of its
            voxels usable, by default half, is NaN.

        Examples
        --------
        >>> import gpufc
        >>> results = gpufc.open_results("demo")
        >>> results.series("sub-01_ses-1", variant="36p").shape
        (240, 40)
        """
        return self._store.read(self._entry(name, atlas, variant), "series")

    @fill_doc
    def connectome(
        self,
        name: str,
        *,
        atlas: str | None = None,
        variant: str | None = None,
        kind: str = "fisherz",
    ) -> np.ndarray:
        """Read the connectome of a result. Its kind must be one that the command stored.

        Parameters
        ----------
        %(name)s
        %(atlas)s
        %(variant)s
        %(kind)s

        Returns
        -------
        numpy.ndarray of shape (n_parcels, n_parcels)
            A symmetric float32 matrix, in the order of `parcels`, with NaN where it is undefined.

        Examples
        --------
        It is the connectome of the stored series:

        >>> import gpufc
        >>> import numpy as np
        >>> results = gpufc.open_results("demo")
        >>> z = results.connectome("sub-01_ses-1", variant="36p")
        >>> series = results.series("sub-01_ses-1", variant="36p")
        >>> np.allclose(z, gpufc.connectome(series), atol=1e-5)
        True
        """
        entry = self._entry(name, atlas, variant)
        need_kind(entry, kind)
        return unpack_matrix(self._store.read(entry, kind))

    @fill_doc
    def edges(
        self, *, atlas: str | None = None, variant: str | None = None, kind: str = "fisherz"
    ) -> dask.array.Array:
        """Return the connectomes of all finished results, as one array that is read on demand.

        Parameters
        ----------
        %(atlas)s
        %(variant)s
        %(kind)s

        Returns
        -------
        dask.array.Array of shape (n_results, n_edges)
            Float32, with a row for each of `names`, and the edges in the order of
            ``np.triu_indices(n_parcels, 1)``. Slice it, and call ``compute()`` to read.

        Raises
        ------
        InputError
            If a result lacks this kind, or the results differ in their settings or parcels.

        Examples
        --------
        >>> import gpufc
        >>> import numpy as np
        >>> results = gpufc.open_results("demo")
        >>> edges = results.edges(variant="36p")
        >>> edges.shape
        (64, 780)
        >>> z = results.connectome(results.names(variant="36p")[0], variant="36p")
        >>> np.array_equal(edges[0].compute(), z[np.triu_indices(40, 1)])
        True
        """
        import dask.array

        source = _Edges(self._cohort(atlas, variant), kind)
        rows_per_chunk = max(2**22 // max(source.shape[1], 1), 1)
        chunks = (rows_per_chunk, -1)
        meta = np.empty((0, 0), np.float32)
        return dask.array.from_array(source, chunks, name=False, fancy=False, meta=meta)

    @fill_doc
    def parcels(
        self, name: str, *, atlas: str | None = None, variant: str | None = None
    ) -> pd.DataFrame:
        """Describe each parcel, and its quality in one result.

        Parameters
        ----------
        %(name)s
        %(atlas)s
        %(variant)s

        Returns
        -------
        pandas.DataFrame
            A row for each column of `series`, with its "label", "name" and "network". Where they
            were stored, "coverage" is the usable share of the parcel, "tsnr" is its mean over its
            standard deviation before denoising, and "variance_explained" is the share that its
            eigenvariate explains.

        Examples
        --------
        >>> import gpufc
        >>> results = gpufc.open_results("demo")
        >>> results.parcels("sub-01_ses-1", variant="36p").drop(columns="tsnr").head(2)
           label     name network  coverage
        0      1  Visual1  Visual       1.0
        1      2  Visual2  Visual       1.0
        """
        import pandas as pd

        entry = self._entry(name, atlas, variant)
        parcels = self._store.parcels(str(entry.parcels))
        table = {"label": parcels.labels, "name": parcels.names, "network": parcels.networks}
        quality = {
            measure: self._store.read(entry, measure)
            for measure in ("coverage", "tsnr", "variance_explained")
            if measure in entry.arrays
        }
        return pd.DataFrame(table | quality)

    @fill_doc
    def array(
        self, name: str, array: str, *, atlas: str | None = None, variant: str | None = None
    ) -> np.ndarray:
        """Read any other stored array of a result.

        Parameters
        ----------
        %(name)s
        array : str
            Its name, such as "fd", "keep" or "motion" for any scan, "delay" after `gpufc.lag`,
            or "strength" after `gpufc.graph`. docs/outputs.md lists them all.
        %(atlas)s
        %(variant)s

        Returns
        -------
        numpy.ndarray
            The array. A map has a value for each voxel or grayordinate of its run, in the order
            of the file.

        Examples
        --------
        Framewise displacement has a value in mm for every frame, and starts at 0:

        >>> import gpufc
        >>> results = gpufc.open_results("demo")
        >>> fd = results.array("sub-01_ses-1", "fd", variant="36p")
        >>> fd.shape, float(fd[0])
        ((240,), 0.0)
        """
        entry = self._entry(name, atlas, variant, array)
        declared = load_command(entry.key.command).arrays.get(array)
        if declared and declared.is_map(entry):
            return self._store.read_map(entry, array)
        return self._store.read(entry, array)

    @fill_doc
    def metadata(
        self, name: str, *, atlas: str | None = None, variant: str | None = None
    ) -> dict[str, Any]:
        """Read how a result was made, as its JSON sidecar tells it.

        Parameters
        ----------
        %(name)s
        %(atlas)s
        %(variant)s

        Returns
        -------
        dict
            Among its keys are "Sources", "RepetitionTime" (seconds), "Strategy" with every
            setting, the "Regressors" that were used, and "Runs", which has each run's removed
            frames and degrees of freedom.

        Examples
        --------
        >>> import gpufc
        >>> results = gpufc.open_results("demo")
        >>> metadata = results.metadata("sub-01_ses-1", variant="36p")
        >>> metadata["RepetitionTime"], len(metadata["Regressors"])
        (2.0, 36)
        """
        entry = self._entry(name, atlas, variant)
        return self._store.entries(entry.name)[entry.key].info

    def _set(self, atlas: str | None, variant: str | None, array: str = "series") -> ResultSet:
        sets = {
            (result_set.atlas, result_set.variant): result_set
            for result_set in self._sets
            if result_set.has(array)
            or any(array in e.arrays for e, _ in result_set.left_out.values())
        }
        if not sets:
            raise InputError(f"No run in {self._store.out} has finished its {array}. See runs.tsv.")
        atlas = _choose("atlas", atlas, sorted({result_set.atlas for result_set in sets.values()}))
        variants = [result_set.variant for result_set in sets.values() if result_set.atlas == atlas]
        return sets[atlas, _choose("variant", variant, variants)]

    def _cohort(self, atlas: str | None, variant: str | None) -> ResultSet:
        result_set = self._set(atlas, variant)
        for remark in result_set.remarks():
            log.warning(remark)
        if not result_set.entries:
            raise InputError(f"No result of {result_set.label} is up to date. See runs.tsv.")
        return result_set

    def _entry(
        self, name: str, atlas: str | None, variant: str | None, array: str = "series"
    ) -> Entry:
        result_set = self._set(atlas, variant, array)
        entries, left_out = result_set.entries, result_set.left_out
        if name in entries:
            return entries[name]
        matches = (
            [name] if name in left_out else names_with(name, entries) or names_with(name, left_out)
        )
        if len(matches) == 1 and matches[0] in entries:
            return entries[matches[0]]
        if len(matches) == 1:
            entry, reason = left_out[matches[0]]
            log.warning("%s is left out of cohort analyses, as a result %s.", entry.name, reason)
            return entry
        if matches:
            raise InputError(f"'{name}' matches {join_some(matches)}. Give more of the name.")
        raise InputError(
            f"No finished result is named '{name}'; runs.tsv says which were excluded or failed. "
            + suggest(name, entries)
        )


def _choose(option: str, value: str | None, choices: list[str]) -> str:
    """Return the value, which must be among the choices, or else the only choice."""
    if value is None and len(choices) > 1:
        raise InputError(f"Say which {option}: {join_some(choices, 30)}.")
    check_choice(option, value or choices[0], choices)
    return value or choices[0]


class _Edges:
    """Just enough of an array for Dask to slice."""

    ndim = 2
    dtype = np.dtype(np.float32)

    def __init__(self, results: ResultSet, kind: str) -> None:
        self._results = results
        self._entries = list(results.entries.values())
        self._kind = kind
        self.shape = len(self._entries), results.check(kind)

    def __getitem__(self, index: tuple[int | slice, int | slice]) -> np.ndarray:
        rows = np.asarray(np.arange(self.shape[0])[index[0]])
        values = np.empty((rows.size, self.shape[1]), np.float32)
        for place, row in enumerate(rows.flat):
            values[place] = self._results.edges([self._entries[row]], self._kind)
        return values.reshape(*rows.shape, self.shape[1])[..., index[1]]
