"""The analysis behind `gpufc run`."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

from gpufc.backend import Backend
from gpufc.commands.common import connectome_files as files
from gpufc.commands.run.frame_tables import filled_file, filled_series, frame_tables
from gpufc.engine.analysis import (
    Analysis,
    ExtractedTarget,
    ParcelExtract,
    ParcelOptions,
    Target,
    join_extracts,
)
from gpufc.engine.commits import ResultData
from gpufc.errors import InputError
from gpufc.scan.data.geometry import Regions
from gpufc.store.results.entries import Entry


@dataclass(frozen=True)
class Connectivity(Analysis[ParcelOptions, ParcelExtract]):
    """Regional series and their connectomes."""

    kinds: tuple[str, ...]
    cifti: bool
    fill_censored: bool = False

    def missing(self, target: Target, entry: Entry) -> bool:
        endings = ["relmat.tsv"] * self.tables + ["boldmap.pconn.nii"] * self.cifti
        wanted = {files.matrix_file(target, kind, end) for kind in self.kinds for end in endings}
        wanted |= {filled_file(target)} if self._fills(target) else set()
        return not (entry.arrays.keys() >= set(self.kinds) and wanted.issubset(entry.files))

    def _fills(self, target: Target) -> bool:
        return self.fill_censored and target.variant.options.aggregate == "mean"

    def finish(
        self, backend: Backend, batch: Sequence[ExtractedTarget[ParcelOptions, ParcelExtract]]
    ) -> list[ResultData]:
        joined = [item.joined(partial(join_extracts, backend)) for item in batch]
        # A kind that an earlier command asked for is brought up to date, not dropped.
        earlier = {label for item in batch if item.previous for label in item.previous.arrays}
        regionals = [extract.regional for extract in joined]
        stored = files.regional_arrays(backend, regionals, {*self.kinds, *earlier})
        results = []
        for item, (regional, slices, geometry), arrays in zip(batch, joined, stored, strict=True):
            target = item.target
            parcellation, options = regional.parcellation, target.variant.options
            info = {"Atlas": target.atlas, "Aggregate": options.aggregate, "Level": options.level}
            data = ResultData(arrays | slices, info, parcellation.parcels)
            data.notes = files.parcel_notes(regional, target.atlas)
            if self.tables:
                data.files |= files.table_files(target, parcellation.parcels.names, arrays)
                data.files |= frame_tables(target, [extract.fitted for extract in item.extracts])
            if self._fills(target):
                filled = filled_series(backend, item)
                data.files[filled_file(target)] = files.table_writer(
                    filled, parcellation.parcels.names
                )
            if geometry is not None:
                if isinstance(geometry, Regions) or parcellation.probabilistic:
                    raise InputError(
                        "--save-cifti needs an image and an atlas of labels. Leave it out."
                    )
                data.files |= files.cifti_files(target, geometry, parcellation, arrays)
            results.append(data)
        return results
