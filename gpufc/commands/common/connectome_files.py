"""The stored arrays and the plain files of a regional series and its connectomes."""

from collections.abc import Collection, Sequence
from functools import partial
from pathlib import Path

import numpy as np

from gpufc.backend import Backend
from gpufc.commands.common.declaration import ResultArray
from gpufc.engine.analysis import Target
from gpufc.engine.commits import FileWriter, Sidecar
from gpufc.errors import join_some
from gpufc.io.images import writing
from gpufc.scan.data.geometry import Geometry
from gpufc.scan.data.parcellation import Parcellation
from gpufc.scan.measures.connectomes import KINDS, connectomes
from gpufc.scan.measures.regions import RegionalSeries, dark_parcels
from gpufc.scan.measures.snapshot import carpet_parcels
from gpufc.store.derivatives import matrix_bytes, write_sidecar
from gpufc.store.results.entries import pack_matrix, unpack_matrix

_STATS = {kind: kind for kind in KINDS} | {"correlation": "pearsoncorrelation"}
REGIONAL_ARRAYS = {
    **dict.fromkeys(("series", "carpet", "centroids_mm"), ResultArray()),
    **dict.fromkeys(("coverage", "tsnr"), ResultArray("nodes")),
    "fisherz": ResultArray("connectome", testable=True),
}


def regional_arrays(
    backend: Backend, regionals: Sequence[RegionalSeries], kinds: Collection[str]
) -> list[dict[str, np.ndarray]]:
    series = [regional.series for regional in regionals]
    matrices = {kind: connectomes(backend, series, kind) for kind in KINDS if kind in kinds}
    stored, carpets = [], dict[int, np.ndarray]()
    for index, regional in enumerate(regionals):
        carpet = carpet_parcels(regional.raw)
        arrays = {
            "series": backend.download(regional.series),
            "coverage": regional.coverage,
            "tsnr": regional.tsnr,
            "centroids_mm": regional.parcellation.centroids_mm,
            "carpet": carpets.setdefault(id(regional.raw), carpet),
        }
        if regional.explained is not None:
            arrays["variance_explained"] = regional.explained
        stored.append(
            arrays | {k: pack_matrix(backend.download(m[index])) for k, m in matrices.items()}
        )
    return stored


def parcel_notes(regional: RegionalSeries, what: str) -> list[str]:
    """Name the parcels of an atlas that have no series, or one that is hardly the brain's."""
    names, notes = np.array(regional.parcellation.parcels.names), []
    if (undefined := np.isnan(regional.raw).all(axis=0)).any():
        notes.append(
            f"{undefined.sum()} parcel(s) of {what} are n/a, as too few of their voxels are in the "
            f"mask, finite and varying: {join_some(names[undefined])}."
        )
    if (dark := dark_parcels(regional)).any():
        notes.append(
            f"{dark.sum()} parcel(s) of {what} have values near 0, and may lie outside the field "
            f"of view: {join_some(names[dark])}. Leave them out with a mask."
        )
    return notes


def matrix_file(target: Target, kind: str, ending: str = "relmat.tsv") -> str:
    return target.file(ending, atlas=target.atlas, stat=_STATS[kind])


def table_files(
    target: Target, names: Sequence[str], arrays: dict[str, np.ndarray]
) -> dict[str, FileWriter]:
    named = partial(target.file, atlas=target.atlas)
    quality = [name for name in ("coverage", "tsnr", "variance_explained") if name in arrays]
    measures = np.column_stack([arrays[name] for name in quality])
    files: dict[str, FileWriter] = {
        named("timeseries.tsv", stat="mean"): table_writer(arrays["series"], names),
        named("timeseries.json", stat="mean"): write_sidecar,
        named("bold.tsv", stat="coverage"): table_writer(measures, quality, names),
    }
    for kind in arrays.keys() & KINDS:
        files[matrix_file(target, kind)] = partial(_write_matrix, arrays[kind], names)
        files[matrix_file(target, kind, "relmat.json")] = write_sidecar
    return files


def cifti_files(
    target: Target, geometry: Geometry, placed: Parcellation, arrays: dict[str, np.ndarray]
) -> dict[str, FileWriter]:
    def series(info: Sidecar, path: Path) -> None:
        writing.write_parcel_series(
            path, arrays["series"], geometry, placed, info["RepetitionTime"]
        )

    def matrix(kind: str, _: object, path: Path) -> None:
        writing.write_parcel_matrix(path, unpack_matrix(arrays[kind]), geometry, placed)

    name = target.file("timeseries.ptseries.nii", atlas=target.atlas, stat="mean")
    kinds = arrays.keys() & KINDS
    return {name: series} | {
        matrix_file(target, k, "boldmap.pconn.nii"): partial(matrix, k) for k in kinds
    }


def table_writer(
    values: np.ndarray, columns: Sequence[str], nodes: Sequence[str] = ()
) -> FileWriter:
    return lambda _, path: path.write_bytes(matrix_bytes(values, columns, nodes))


def _write_matrix(packed: np.ndarray, names: Sequence[str], _: object, path: Path) -> None:
    path.write_bytes(matrix_bytes(unpack_matrix(packed), names, names))
