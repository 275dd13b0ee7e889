"""The analyses behind `gpufc run`."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from gpufc.backend import Backend
from gpufc.commands.common import connectome_files as files
from gpufc.commands.common.atlas_choice import AtlasChoice, place_atlas
from gpufc.engine.analysis import ExtractedTarget, Preparation, ResultData, Target, Variant
from gpufc.errors import InputError
from gpufc.io.images import writing
from gpufc.io.opened_scan import Scan
from gpufc.io.runs import Run
from gpufc.scan.data.geometry import Regions
from gpufc.scan.data.parcellation import Parcellation
from gpufc.scan.data.voxels import Voxels
from gpufc.scan.denoising.fitting import FittedStrategy
from gpufc.scan.denoising.voxelwise import denoised, join_dense
from gpufc.scan.measures import snapshot
from gpufc.scan.measures.joining import join_regional
from gpufc.scan.measures.regions import RegionalRequest, RegionalSeries, regional_series
from gpufc.store.derivatives import write_sidecar
from gpufc.store.results.result_store import Entry


class Reduction(NamedTuple):
    atlas: AtlasChoice
    aggregate: str
    level: str


class _Site(NamedTuple):
    parcellation: Parcellation
    pixels: np.ndarray
    labels: np.ndarray  # at the pixels


class _Extract(NamedTuple):
    regional: RegionalSeries
    slices: dict[str, np.ndarray]


@dataclass(frozen=True)
class Connectivity:
    """Implements `Analysis`: regional series and their connectomes."""

    kinds: tuple[str, ...]
    tables: bool
    cifti: bool

    def missing(self, target: Target, entry: Entry) -> bool:
        endings = ["relmat.tsv"] * self.tables + ["boldmap.pconn.nii"] * self.cifti
        wanted = {files.matrix_file(target, kind, end) for kind in self.kinds for end in endings}
        return not (entry.arrays.keys() >= set(self.kinds) and wanted.issubset(entry.files))

    def place(self, variant: Variant, run: Run, scan: Scan) -> Preparation:
        placed, _, notes = place_atlas(variant.options.atlas, run, scan)
        if self.cifti and (isinstance(scan.geometry, Regions) or placed.probabilistic):
            raise InputError("--save-cifti needs an image and an atlas of labels. Leave it out.")
        pixels = snapshot.slice_voxels(scan.geometry, scan.mask)
        site = _Site(placed, pixels, snapshot.label_slices(placed, pixels))
        return Preparation(site, np.append(placed.weights.indices, pixels[pixels >= 0]), notes)

    def extract(
        self, voxels: Voxels, work: Sequence[tuple[Variant, _Site, FittedStrategy]]
    ) -> list[_Extract]:
        wanted = [
            RegionalRequest(
                site.parcellation, fitted, variant.options.aggregate, variant.options.level
            )
            for variant, site, fitted in work
        ]
        regionals = regional_series(voxels, wanted)
        image = snapshot.mean_slices(voxels, work[0][1].pixels)
        return [
            _Extract(regional, {"mean_slices": image, "label_slices": site.labels})
            for regional, (_, site, _) in zip(regionals, work, strict=True)
        ]

    def finish(self, backend: Backend, gathered: Sequence[ExtractedTarget]) -> list[ResultData]:
        def join(values: list[_Extract]) -> _Extract:
            return values[0]._replace(regional=join_regional(backend, [v.regional for v in values]))

        values = [one.value(join) for one in gathered]
        # A kind that an earlier command asked for is brought up to date, not dropped.
        earlier = {label for one in gathered if one.previous for label in one.previous.arrays}
        stored = files.regional_arrays(
            backend, [v.regional for v in values], {*self.kinds, *earlier}
        )
        products = []
        for (target, parts, _), value, arrays in zip(gathered, values, stored, strict=True):
            placed, (atlas, aggregate, level) = value.regional.parcellation, target.variant.options
            info = {"Atlas": atlas.name, "Aggregate": aggregate, "Level": level}
            plain = files.table_files(target, placed.parcels.names, arrays) if self.tables else {}
            if self.cifti:
                plain |= files.cifti_files(target, parts[0].scan.geometry, placed, arrays)
            products.append(ResultData(arrays | value.slices, info, placed.parcels, plain))
        return products


@dataclass(frozen=True)
class DenoisedScan:
    """Implements `Analysis`: the denoised scan itself, as an image."""

    def missing(self, target: Target, entry: Entry) -> bool:
        return False

    def place(self, variant: Variant, run: Run, scan: Scan) -> Preparation:
        writing.extension(scan.geometry)
        return Preparation(None)

    def extract(
        self, voxels: Voxels, work: Sequence[tuple[Variant, Any, FittedStrategy]]
    ) -> list[Voxels]:
        return [denoised(voxels, fitted) for _, _, fitted in work]

    def finish(self, backend: Backend, gathered: Sequence[ExtractedTarget]) -> list[ResultData]:
        return [
            ResultData({}, files=self.files(one.target, one.value(join_dense))) for one in gathered
        ]

    def files(self, target: Target, voxels: Voxels) -> dict[str, Any]:
        image = target.file("bold" + writing.extension(voxels.geometry, "dtseries"))
        return {image: partial(_write_scan, voxels), target.file("bold.json"): write_sidecar}


def _write_scan(voxels: Voxels, info: dict[str, Any], path: Path) -> None:
    writing.write_series(path, voxels, info["RepetitionTime"])
