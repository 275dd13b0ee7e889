"""The analysis behind `gpufc run`."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from gpufc.backend import Backend
from gpufc.io import derivatives
from gpufc.io.atlases import load_atlas
from gpufc.io.result_store import Entry, pack_matrix, unpack_matrix
from gpufc.io.run import Run
from gpufc.io.scan import Scan
from gpufc.scan.connectomes import KINDS, connectomes
from gpufc.scan.joining import join_regional
from gpufc.scan.parcellation import Parcellation, Parcels
from gpufc.scan.recipe import Recipe
from gpufc.scan.regions import Regional, Wanted, regional_series
from gpufc.scan.voxels import Voxels
from gpufc.workflows.analysis import Gathered, Placed, Product, Target, Variant

_STATS = {kind: kind for kind in KINDS} | {"correlation": "pearsoncorrelation"}


class Reduction(NamedTuple):
    atlas: str  # as --atlas takes it
    aggregate: str
    level: str


@dataclass(frozen=True)
class Connectivity:
    """Implements `Analysis`."""

    kinds: tuple[str, ...]
    tables: bool

    def missing(self, target: Target, entry: Entry) -> bool:
        if not all(kind in entry.arrays for kind in self.kinds):
            return True
        return self.tables and not all(
            _matrix_stem(target, k) + ".tsv" in entry.files for k in self.kinds
        )

    def place(self, variant: Variant, run: Run, scan: Scan) -> Placed:
        return place_atlas(variant.options.atlas, run, scan)

    def extract(
        self, voxels: Voxels, work: Sequence[tuple[Variant, Parcellation, Recipe]]
    ) -> list[Regional]:
        wanted = [
            Wanted(parcellation, recipe, variant.options.aggregate, variant.options.level)
            for variant, parcellation, recipe in work
        ]
        return regional_series(voxels, wanted)

    def finish(self, backend: Backend, gathered: Sequence[Gathered]) -> list[Product]:
        regionals = [
            join_regional(backend, [part.value for part in one.parts])
            if one.target.variant.strategy.join_runs
            else one.parts[0].value
            for one in gathered
        ]
        # A kind that an earlier command asked for is brought up to date, not dropped.
        earlier = {label for one in gathered if one.previous for label in one.previous.arrays}
        series = [regional.series for regional in regionals]
        matrices = {
            kind: connectomes(backend, series, kind)
            for kind in KINDS
            if kind in self.kinds or kind in earlier
        }
        products = []
        for index, (one, regional) in enumerate(zip(gathered, regionals, strict=True)):
            arrays = {
                "series": backend.download(regional.series),
                "coverage": regional.coverage,
                "tsnr": regional.tsnr,
                "centroids_mm": regional.parcellation.centroids_mm,
            }
            if regional.explained is not None:
                arrays["variance_explained"] = regional.explained
            for kind, of_kind in matrices.items():
                arrays[kind] = pack_matrix(backend.download(of_kind[index]))
            variant, parcels = one.target.variant, regional.parcellation.parcels
            info = {
                "Atlas": variant.key.atlas,
                "Aggregate": variant.options.aggregate,
                "Level": variant.options.level,
            }
            files = _tables(one.target, parcels, arrays) if self.tables else {}
            products.append(Product(arrays, info, parcels, files))
        return products


def place_atlas(spec: str, run: Run, scan: Scan) -> Placed:
    atlas, space, cohort = load_atlas(spec), run.entity("space"), run.entity("cohort")
    space = f"{space}+{cohort}" if space and cohort else space
    placed = atlas.on(scan.geometry, space=space, mask=scan.mask, scan=run.bold)
    return Placed(placed, placed.weights.indices, atlas.notes_on(placed, scan.mask))


def _stem(target: Target, stat: str, suffix: str) -> str:
    key = target.variant.key
    ending = f"atlas-{key.atlas}_stat-{stat}_desc-{key.variant}_{suffix}"
    return f"{derivatives.result_stem(target.entities)}_{ending}"


def _matrix_stem(target: Target, kind: str) -> str:
    return _stem(target, _STATS[kind], "relmat")


def _tables(target: Target, parcels: Parcels, arrays: dict[str, np.ndarray]) -> dict[str, Any]:
    names = parcels.names
    quality = [name for name in ("coverage", "tsnr", "variance_explained") if name in arrays]
    series = _stem(target, "mean", "timeseries")
    files = {
        f"{series}.tsv": partial(_write_table, arrays["series"], names, ()),
        f"{series}.json": derivatives.write_sidecar,
        f"{_stem(target, 'coverage', 'bold')}.tsv": partial(
            _write_table, np.column_stack([arrays[name] for name in quality]), quality, names
        ),
    }
    for kind in arrays.keys() & KINDS:
        files[f"{_matrix_stem(target, kind)}.tsv"] = partial(_write_matrix, arrays[kind], names)
        files[f"{_matrix_stem(target, kind)}.json"] = derivatives.write_sidecar
    return files


def _write_table(
    values: np.ndarray, columns: Sequence[str], nodes: Sequence[str], _: object, path: Path
) -> None:
    path.write_bytes(derivatives.matrix_bytes(values, columns, nodes))


def _write_matrix(packed: np.ndarray, names: Sequence[str], info: object, path: Path) -> None:
    _write_table(unpack_matrix(packed), names, names, info, path)
