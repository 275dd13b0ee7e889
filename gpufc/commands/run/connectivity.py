"""The analysis behind `gpufc run`."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gpufc.backend import Backend
from gpufc.commands.common import connectome_files as files
from gpufc.commands.common.atlas_choice import AtlasChoice, place_atlas
from gpufc.engine.analysis import (
    Analysis,
    ExtractedTarget,
    Extraction,
    Preparation,
    Target,
)
from gpufc.engine.commits import ResultData
from gpufc.errors import InputError
from gpufc.io.opened_scan import Scan
from gpufc.io.runs import Run
from gpufc.scan.data.geometry import Regions
from gpufc.scan.data.parcellation import Parcellation
from gpufc.scan.data.voxels import Voxels
from gpufc.scan.measures import snapshot
from gpufc.scan.measures.joining import join_regional
from gpufc.scan.measures.regions import RegionalRequest, RegionalSeries, regional_series
from gpufc.store.results.entries import Entry


class Reduction(NamedTuple):
    atlas: AtlasChoice
    aggregate: str
    level: str


class _PlacedAtlas(NamedTuple):
    parcellation: Parcellation
    pixels: np.ndarray  # the voxels of the report's slices
    labels: np.ndarray  # at the pixels


class _Extract(NamedTuple):
    regional: RegionalSeries
    slices: dict[str, np.ndarray]


@dataclass(frozen=True)
class Connectivity(Analysis[Reduction, _PlacedAtlas, _Extract]):
    """Regional series and their connectomes."""

    kinds: tuple[str, ...]
    cifti: bool

    def missing(self, target: Target, entry: Entry) -> bool:
        endings = ["relmat.tsv"] * self.tables + ["boldmap.pconn.nii"] * self.cifti
        wanted = {files.matrix_file(target, kind, end) for kind in self.kinds for end in endings}
        return not (entry.arrays.keys() >= set(self.kinds) and wanted.issubset(entry.files))

    def prepare(self, options: Reduction, run: Run, scan: Scan) -> Preparation[_PlacedAtlas]:
        parcellation, _, notes = place_atlas(options.atlas, run, scan)
        if self.cifti and (isinstance(scan.geometry, Regions) or parcellation.probabilistic):
            raise InputError("--save-cifti needs an image and an atlas of labels. Leave it out.")
        pixels = snapshot.slice_voxels(scan.geometry, scan.mask)
        placed = _PlacedAtlas(parcellation, pixels, snapshot.label_slices(parcellation, pixels))
        needed = np.append(parcellation.weights.indices, pixels[pixels >= 0])
        return Preparation(placed, needed, notes)

    def extract(
        self, voxels: Voxels, batch: Sequence[Extraction[Reduction, _PlacedAtlas]]
    ) -> list[_Extract]:
        requests = [
            RegionalRequest(placed.parcellation, fitted, reduction.aggregate, reduction.level)
            for reduction, placed, fitted in batch
        ]
        regionals = regional_series(voxels, requests)
        image = snapshot.mean_slices(voxels, batch[0].prepared.pixels)
        return [
            _Extract(regional, {"mean_slices": image, "label_slices": item.prepared.labels})
            for regional, item in zip(regionals, batch, strict=True)
        ]

    def finish(
        self, backend: Backend, batch: Sequence[ExtractedTarget[Reduction, _Extract]]
    ) -> list[ResultData]:
        def join(runs: list[_Extract]) -> _Extract:
            return _Extract(join_regional(backend, [run.regional for run in runs]), runs[0].slices)

        joined = [item.joined(join) for item in batch]
        # A kind that an earlier command asked for is brought up to date, not dropped.
        earlier = {label for item in batch if item.previous for label in item.previous.arrays}
        regionals = [extract.regional for extract in joined]
        stored = files.regional_arrays(backend, regionals, {*self.kinds, *earlier})
        results = []
        for (target, extracts, _), extract, arrays in zip(batch, joined, stored, strict=True):
            parcellation = extract.regional.parcellation
            atlas, aggregate, level = target.variant.options
            info = {"Atlas": atlas.name, "Aggregate": aggregate, "Level": level}
            data = ResultData(arrays | extract.slices, info, parcellation.parcels)
            data.notes = files.parcel_notes(extract.regional, atlas.name)
            if self.tables:
                data.files |= files.table_files(target, parcellation.parcels.names, arrays)
            if self.cifti:
                geometry = extracts[0].scan.geometry
                data.files |= files.cifti_files(target, geometry, parcellation, arrays)
            results.append(data)
        return results
