"""The analysis behind `gpufc pint`."""

from collections.abc import Iterable, Sequence
from dataclasses import asdict, dataclass
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from gpufc.backend import Backend
from gpufc.commands.common.connectome_files import regional_arrays, table_files, table_writer
from gpufc.engine.analysis import (
    ExtractedTarget,
    Extraction,
    Preparation,
    Target,
    VoxelAnalysis,
)
from gpufc.engine.commits import FileWriter, ResultData, Sidecar, bytes_writer
from gpufc.errors import InputError
from gpufc.io.images.writing import write_labels
from gpufc.io.opened_scan import Scan
from gpufc.io.runs import Run
from gpufc.report.drawings import network_colours
from gpufc.scan.data.parcellation import Parcellation
from gpufc.scan.data.voxels import Voxels
from gpufc.scan.denoising.voxelwise import denoised, join_dense
from gpufc.scan.measures.personalisation import (
    OUTCOMES,
    Personalised,
    PintSettings,
    Rois,
    network_means,
    personalise,
)
from gpufc.scan.measures.regions import RegionalSeries
from gpufc.scan.measures.rois import Cortex, PintTemplate
from gpufc.store.derivatives import table_bytes, write_sidecar
from gpufc.store.results.entries import pack_elements, unpack_matrix

TEMPLATE, PERSONAL = "pintTemplate", "pintPersonal"


class _Extract(NamedTuple):
    cortex: Cortex
    voxels: Voxels


@dataclass(frozen=True)
class PintAnalysis(VoxelAnalysis[PintSettings, Cortex, _Extract]):
    """A batch is one strategy's, so its variants share their series."""

    template: PintTemplate

    def prepare(self, options: PintSettings, run: Run, scan: Scan) -> Preparation[Cortex]:
        cortex = Cortex(scan.geometry, scan.anatomy)
        cortex.numbers(self.template)
        return Preparation(cortex, cortex.elements[cortex.elements >= 0])

    def extract(
        self, voxels: Voxels, batch: Sequence[Extraction[PintSettings, Cortex]]
    ) -> list[_Extract]:
        _, cortex, fitted = batch[0]
        return [_Extract(cortex, denoised(voxels, fitted, cortex.elements))] * len(batch)

    def finish(
        self, backend: Backend, batch: Sequence[ExtractedTarget[PintSettings, _Extract]]
    ) -> list[ResultData | InputError]:
        cortex, voxels = batch[0].joined(
            lambda runs: _Extract(runs[0].cortex, join_dense([run.voxels for run in runs]))
        )
        rois, results = Rois(voxels, cortex, self.template), list[ResultData | InputError]()
        for item in batch:
            try:
                results.append(self._result(rois, item.target))
            except InputError as error:  # an ROI that is empty at one radius need not be at another
                results.append(error)
        return results

    def _result(self, rois: Rois, target: Target[PintSettings]) -> ResultData:
        settings, template, voxels = target.variant.options, self.template, rois.voxels
        moved, centres = None, rois.start
        if target.atlas.startswith(PERSONAL):
            moved = personalise(rois, settings)
            centres = centres + moved.vertices - template.vertices
        weights, blank = rois.weights(centres, settings.sampling_mm), np.full(len(centres), np.nan)
        parcellation = Parcellation(
            template.parcels, weights, blank, rois.cortex.points_mm[centres]
        )
        series = voxels.sums(weights).astype(np.float32)
        sizes = np.bincount(rois.cortex.exclusive(centres, [settings.sampling_mm])[0])
        coverage, no_raw = np.diff(weights.indptr) / sizes, np.empty((0, len(centres)))
        regional = RegionalSeries(parcellation, series, no_raw, coverage, blank, None)
        [arrays] = regional_arrays(voxels.backend, [regional], ["fisherz"])
        files = table_files(target, template.names, arrays)
        matrix = unpack_matrix(arrays["fisherz"])
        networks, arrays["network_means"] = network_means(matrix, template.networks)
        means_file = target.file("relmat.tsv", atlas=target.atlas, stat="networkmean")
        files[means_file] = table_writer(arrays["network_means"], networks, networks)
        arrays["heterogeneity"] = rois.heterogeneity(centres, settings.sampling_mm)
        labels = _labels(voxels, weights)
        arrays["rois"] = labels[labels > 0]
        arrays["elements"] = pack_elements(np.flatnonzero(labels), len(labels))
        info: Sidecar = {"Atlas": target.atlas, "Pint": asdict(settings)}
        if moved:
            arrays |= {"vertex": moved.vertices, "displacement_mm": moved.displacement_mm}
            arrays["search"] = np.array([moved.iterations, OUTCOMES.index(moved.outcome)])
            info |= {"Iterations": moved.iterations, "Outcome": moved.outcome}
            files |= self._search_files(rois, target, moved, arrays["heterogeneity"], labels)
        files = files if self.tables else {}
        return ResultData(arrays, info, template.parcels, files, voxels.geometry)

    def _search_files(
        self,
        rois: Rois,
        target: Target[PintSettings],
        moved: Personalised,
        heterogeneity: np.ndarray,
        labels: np.ndarray,
    ) -> dict[str, FileWriter]:
        template, radius_mm = self.template, target.variant.options.sampling_mm
        columns: dict[str, Iterable[object]] = {
            "name": template.names,
            "network": template.networks,
            "hemi": template.hemis,
            "template_vertex": template.vertices,
            "vertex": moved.vertices,
            "displacement_mm": moved.displacement_mm,
            "iterations": [moved.iterations] * len(template.names),
            "outcome": [moved.outcome] * len(template.names),
            "template_heterogeneity": rois.heterogeneity(rois.start, radius_mm),
            "heterogeneity": heterogeneity,
        }
        table = table_bytes(list(columns), zip(*columns.values(), strict=True))
        before = _labels(rois.voxels, rois.weights(rois.start, radius_mm))
        maps, geometry = {PERSONAL: labels, TEMPLATE: before}, rois.voxels.geometry
        colours = network_colours(template.networks)
        named = zip(template.names, template.networks, strict=True)
        key = {label: (name, colours[network]) for label, (name, network) in enumerate(named, 1)}
        return {
            target.file("pint.tsv"): bytes_writer(table),
            target.file("pint.json"): write_sidecar,
            target.file("pint.dlabel.nii"): lambda _, path: write_labels(path, geometry, maps, key),
        }


def _labels(voxels: Voxels, weights: csr_array) -> np.ndarray:
    """Return each element's ROI, counted from 1."""
    labels, entries = np.zeros(voxels.geometry.size, np.int32), weights.tocoo()
    labels[voxels.elements[entries.col]] = entries.row + 1
    return labels
