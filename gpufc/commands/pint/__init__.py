"""`gpufc pint`: personalised ROIs and their connectomes."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass
from functools import partial
from itertools import product
from typing import Any, Unpack

import numpy as np
from scipy.sparse import csr_array

from gpufc.backend import Backend
from gpufc.commands.common.connectome_files import regional_arrays, table_files, table_writer
from gpufc.commands.common.options import OneOrMany, ScanOptions, ScanRequest, StrPath, as_list
from gpufc.commands.pint.group_results import PERSONAL, TEMPLATE, pint_section
from gpufc.engine.analysis import (
    ExtractedTarget,
    OptionalTables,
    Preparation,
    ResultData,
    Target,
    Variant,
    settings_digest,
)
from gpufc.engine.jobs import run_job
from gpufc.engine.summary import Summary
from gpufc.errors import InputError
from gpufc.io.atlases.pint_templates import read_template
from gpufc.io.images.writing import write_labels
from gpufc.io.layouts import choose_spaces
from gpufc.io.opened_scan import Scan
from gpufc.io.runs import Run
from gpufc.io.strategy_files import load_strategies
from gpufc.report.drawings import network_colours
from gpufc.scan.data.parcellation import Parcellation
from gpufc.scan.data.voxels import Voxels
from gpufc.scan.denoising.fitting import FittedStrategy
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
from gpufc.store.results.result_store import EntryKey, pack_elements, unpack_matrix

_Numbers = float | Sequence[float]


def pint(
    input: StrPath,
    out: StrPath,
    *,
    template: StrPath | None = None,
    sampling_mm: _Numbers = 6.0,
    search_mm: _Numbers = 6.0,
    padding_mm: _Numbers = 12.0,
    search_fwhm_mm: _Numbers = 0.0,
    correlation: OneOrMany = "partial",
    denoise: OneOrMany = "36p",
    tables: bool = True,
    device: str = "auto",
    **options: Unpack[ScanOptions],
) -> Summary:
    """Personalise the ROIs of a template, and compute their connectomes, as ``gpufc pint`` does.

    Each argument is the option of the same name. Every combination comes from one read.
    """
    radii = (
        dict.fromkeys(map(float, np.atleast_1d(x)))
        for x in (sampling_mm, search_mm, padding_mm, search_fwhm_mm)
    )
    grid: list[Any] = [*radii, as_list(correlation)]
    settings = [PintSettings(*values) for values in product(*grid)]
    start, strategies = read_template(template), load_strategies(as_list(denoise))
    request, analysis, variants = ScanRequest(input, device, **options), _Pint(tables, start), []
    for strategy, own, atlas in product(strategies, settings, (TEMPLATE, PERSONAL)):
        facts = settings_digest(strategy, own, asdict(start) | {"source": ""})
        variants.append(
            Variant(
                analysis,
                EntryKey("pint", atlas, strategy.name + own.suffix),
                strategy,
                facts,
                own,
                strategy,
            )
        )
    if not any(run.form == "surface" for run in request.runs):
        raise InputError(
            f"PINT works on the surface, and runs such as {request.runs[0].bold} are not. Give "
            "a .dtseries.nii or a GIFTI pair; fMRIPrep writes the first with --cifti-output."
        )
    runs = choose_spaces(
        request.runs, form="surface", what="PINT's input", mesh_size=start.mesh_size
    )
    return run_job([(variants, runs)], out, request, partial(pint_section, start, runs))


@dataclass(frozen=True)
class _Pint(OptionalTables):
    """Implements `Analysis`. A batch is one strategy's, so its variants share their series."""

    template: PintTemplate

    def place(self, variant: Variant, run: Run, scan: Scan) -> Preparation:
        cortex = Cortex(scan.geometry, scan.anatomy)
        cortex.numbers(self.template)
        return Preparation(cortex, cortex.elements[cortex.elements >= 0])

    def extract(
        self, voxels: Voxels, work: Sequence[tuple[Variant, Cortex, FittedStrategy]]
    ) -> list[Any]:
        _, cortex, fitted = work[0]
        return [(cortex, denoised(voxels, fitted, cortex.elements))] * len(work)

    def finish(
        self, backend: Backend, gathered: Sequence[ExtractedTarget]
    ) -> list[ResultData | InputError]:
        cortex, voxels = gathered[0].value(
            lambda runs: (runs[0][0], join_dense([v for _, v in runs]))
        )
        rois, products = Rois(voxels, cortex, self.template), list[ResultData | InputError]()
        for one in gathered:
            try:
                products.append(self._product(rois, one.target))
            except InputError as error:  # an ROI that is empty at one radius need not be at another
                products.append(error)
        return products

    def _product(self, rois: Rois, target: Target) -> ResultData:
        settings, template, voxels = target.variant.options, self.template, rois.voxels
        found, centres = None, rois.start
        if target.variant.key.atlas == PERSONAL:
            found = personalise(voxels, rois.cortex, template, settings)
            centres = centres + found.vertices - template.vertices
        weights, blank = rois.weights(centres, settings.sampling_mm), np.full(len(centres), np.nan)
        placed = Parcellation(template.parcels, weights, blank, rois.cortex.points_mm[centres])
        series = voxels.sums(weights).astype(np.float32)
        coverage = np.diff(weights.indptr) / np.bincount(
            rois.cortex.exclusive(centres, [settings.sampling_mm])[0]
        )
        regional = RegionalSeries(
            placed, series, np.empty((0, len(centres))), coverage, blank, None
        )
        [arrays] = regional_arrays(voxels.backend, [regional], ["fisherz"])
        files = table_files(target, template.names, arrays)
        networks, arrays["network_means"] = network_means(
            unpack_matrix(arrays["fisherz"]), template.networks
        )
        means_file = target.file("relmat.tsv", atlas=target.variant.key.atlas, stat="networkmean")
        files[means_file] = table_writer(arrays["network_means"], networks, networks)
        arrays["heterogeneity"] = rois.heterogeneity(centres, settings.sampling_mm)
        labels = _labels(voxels, weights)
        arrays |= {
            "rois": labels[labels > 0],
            "elements": pack_elements(np.flatnonzero(labels), len(labels)),
        }
        info: dict[str, Any] = {"Atlas": target.variant.key.atlas, "Pint": asdict(settings)}
        if found:
            arrays |= {"vertex": found.vertices, "displacement_mm": found.displacement_mm}
            arrays["search"] = np.array([found.iterations, OUTCOMES.index(found.outcome)])
            info |= {"Iterations": found.iterations, "Outcome": found.outcome}
            files |= self._own_files(rois, target, found, arrays["heterogeneity"], labels)
        return ResultData(
            arrays, info, template.parcels, files if self.tables else {}, voxels.geometry
        )

    def _own_files(
        self,
        rois: Rois,
        target: Target,
        found: Personalised,
        heterogeneity: np.ndarray,
        labels: np.ndarray,
    ) -> dict[str, Any]:
        template, radius_mm = self.template, target.variant.options.sampling_mm
        columns: dict[str, Any] = {
            "name": template.names,
            "network": template.networks,
            "hemi": template.hemis,
            "template_vertex": template.vertices,
            "vertex": found.vertices,
            "displacement_mm": found.displacement_mm,
            "iterations": [found.iterations] * len(template.names),
            "outcome": [found.outcome] * len(template.names),
            "template_heterogeneity": rois.heterogeneity(rois.start, radius_mm),
            "heterogeneity": heterogeneity,
        }
        table = table_bytes(list(columns), zip(*columns.values(), strict=True))
        maps = {
            PERSONAL: labels,
            TEMPLATE: _labels(rois.voxels, rois.weights(rois.start, radius_mm)),
        }
        colours = network_colours(template.networks)
        key = {
            n: (name, colours[network])
            for n, (name, network) in enumerate(
                zip(template.names, template.networks, strict=True), 1
            )
        }
        geometry = rois.voxels.geometry
        return {
            target.file("pint.tsv"): lambda _, path: path.write_bytes(table),
            target.file("pint.json"): write_sidecar,
            target.file("pint.dlabel.nii"): lambda _, path: write_labels(path, geometry, maps, key),
        }


def _labels(voxels: Voxels, weights: csr_array) -> np.ndarray:
    """Return each element's ROI, counted from 1."""
    labels, entries = np.zeros(voxels.geometry.size, np.int32), weights.tocoo()
    labels[voxels.elements[entries.col]] = entries.row + 1
    return labels
