"""The denoised scan itself, as an image."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from gpufc.backend import Backend
from gpufc.commands.common.local_maps import SMOOTHED
from gpufc.engine.analysis import (
    ExtractedTarget,
    Extraction,
    Preparation,
    Target,
    Variant,
    VoxelAnalysis,
)
from gpufc.engine.commits import FileWriter, ResultData, Sidecar
from gpufc.engine.resuming import settings_digest
from gpufc.io.images import writing
from gpufc.io.opened_scan import Scan
from gpufc.io.runs import Run
from gpufc.scan.data.voxels import Voxels
from gpufc.scan.denoising.smoothing import smoothed, smoothing_passes
from gpufc.scan.denoising.strategy import Strategy
from gpufc.scan.denoising.voxelwise import denoised, join_dense
from gpufc.store.derivatives import write_sidecar
from gpufc.store.results.entries import EntryKey


class ScanForm(NamedTuple):
    is_filled: bool = False  # with its censored frames
    smoothing_mm: float | None = None


_AS_DENOISED = ScanForm()


@dataclass(frozen=True)
class DenoisedScan(VoxelAnalysis[ScanForm, None, Voxels]):
    def variant(self, command: str, strategy: Strategy, form: ScanForm = _AS_DENOISED) -> Variant:
        key = EntryKey(command, "", strategy.name + SMOOTHED * bool(form.smoothing_mm))
        settings = settings_digest(strategy, *(() if form == _AS_DENOISED else form))
        return Variant(self, key, strategy, settings, form, (strategy, form))

    def prepare(self, options: ScanForm, run: Run, scan: Scan) -> Preparation[None]:
        writing.extension(scan.geometry)
        return Preparation(None)

    def extract(self, voxels: Voxels, batch: Sequence[Extraction[ScanForm, None]]) -> list[Voxels]:
        form, _, fitted = batch[0]
        clean = denoised(voxels, fitted, fill=form.is_filled)
        if form.smoothing_mm:
            everywhere = np.ones(len(clean.elements), bool)
            clean = smoothed(clean, smoothing_passes(clean, everywhere, form.smoothing_mm))
        return [clean] * len(batch)

    def finish(
        self, backend: Backend, batch: Sequence[ExtractedTarget[ScanForm, Voxels]]
    ) -> list[ResultData]:
        results = []
        for item in batch:
            form, voxels = item.target.variant.options, item.joined(join_dense)
            info: Sidecar = {"NumberOfVolumes": voxels.frames}
            if form != _AS_DENOISED:
                info |= {"CensoredFramesFilled": form.is_filled, "SmoothingFWHM": form.smoothing_mm}
            results.append(ResultData({}, info, files=self.files(item.target, voxels)))
        return results

    def files(self, target: Target, voxels: Voxels) -> dict[str, FileWriter]:
        def write(info: Sidecar, path: Path) -> None:
            writing.write_series(path, voxels, info["RepetitionTime"])

        image = target.file("bold" + writing.extension(voxels.geometry, "dtseries"))
        return {image: write, target.file("bold.json"): write_sidecar}
