"""The denoised scan itself, as an image."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from gpufc.backend import Backend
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
from gpufc.scan.denoising.strategy import Strategy
from gpufc.scan.denoising.voxelwise import denoised, join_dense
from gpufc.store.derivatives import write_sidecar
from gpufc.store.results.entries import EntryKey


@dataclass(frozen=True)
class DenoisedScan(VoxelAnalysis[None, None, Voxels]):
    def variant(self, command: str, strategy: Strategy) -> Variant[None]:
        key = EntryKey(command, "", strategy.name)
        return Variant(self, key, strategy, settings_digest(strategy), None, strategy)

    def prepare(self, options: None, run: Run, scan: Scan) -> Preparation[None]:
        writing.extension(scan.geometry)
        return Preparation(None)

    def extract(self, voxels: Voxels, batch: Sequence[Extraction[None, None]]) -> list[Voxels]:
        return [denoised(voxels, item.fitted) for item in batch]

    def finish(
        self, backend: Backend, batch: Sequence[ExtractedTarget[None, Voxels]]
    ) -> list[ResultData]:
        return [
            ResultData({}, files=self.files(item.target, item.joined(join_dense))) for item in batch
        ]

    def files(self, target: Target, voxels: Voxels) -> dict[str, FileWriter]:
        def write(info: Sidecar, path: Path) -> None:
            writing.write_series(path, voxels, info["RepetitionTime"])

        image = target.file("bold" + writing.extension(voxels.geometry, "dtseries"))
        return {image: write, target.file("bold.json"): write_sidecar}
