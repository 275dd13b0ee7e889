"""One read of one scan, for every variant that is wanted of it."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from functools import partial
from typing import TypeVar

import numpy as np

from gpufc.engine.analysis import Extraction, RunExtract, Variant
from gpufc.engine.faults import recording_outcome
from gpufc.engine.resources import TaskResources
from gpufc.errors import InputError
from gpufc.io.opened_scan import Scan
from gpufc.io.opening import open_run
from gpufc.io.runs import Run
from gpufc.scan.data.confounds import Confounds
from gpufc.scan.data.voxels import Voxels
from gpufc.scan.denoising.fitting import FittedStrategy, StrategyFitter, needs_whole_brain
from gpufc.scan.denoising.strategy import Strategy
from gpufc.store.results.entries import RunRecord
from gpufc.store.scans import open_stored
from gpufc.store.scratch import FrameAllocator

Item = TypeVar("Item")
_NO_CONFOUNDS = Confounds("", {})


def open_scan(run: Run) -> Scan:
    """Read and check all of a run but its values, from its files or from a scan store."""
    return open_run(run, open_stored if run.stored else None)


class RunReader:
    """Takes one run through its variants. A variant that meets an error drops out alone."""

    def __init__(self, run: Run, variants: Sequence[Variant]) -> None:
        self.run = run
        self.records = {variant: RunRecord(run.name, dict(run.entities)) for variant in variants}
        self.extracts: dict[Variant, RunExtract] = {}
        self._prepared: dict[Variant, object] = {}

    def _alive(self) -> list[Variant]:
        return [variant for variant, record in self.records.items() if record.status == "ok"]

    def _step(self, variants: Sequence[Variant]) -> AbstractContextManager[None]:
        return recording_outcome([self.records[variant] for variant in variants], self.run.bold)

    def process(self, resources: TaskResources, allocate: FrameAllocator) -> None:
        with self._step(self._alive()):
            scan = open_scan(self.run)
        if not self._alive():
            return
        needed = self._prepare(scan)
        if not self._alive():
            return
        with self._step(self._alive()):
            voxels = read_voxels(scan, needed, resources, allocate)
        if not self._alive():
            return
        with resources.turn():
            self._extract(scan, voxels, self._fit(scan, voxels))
            voxels.release()

    def _prepare(self, scan: Scan) -> np.ndarray:
        """Return a flag for each element that some variant reads."""
        needed, confounds = np.zeros(scan.geometry.size, bool), scan.confounds or _NO_CONFOUNDS
        for record in self.records.values():
            record.frames, record.notes = scan.frames, list(scan.notes)
        for variants in grouped(self._alive(), lambda v: (v.analysis, v.key.atlas)):
            with self._step(variants):
                preparation = variants[0].analysis.prepare(variants[0].options, self.run, scan)
                whole = preparation.needed is None or any(
                    needs_whole_brain(variant.strategy, confounds, scan.geometry, scan.anatomy)
                    for variant in variants
                )
                needed[slice(None) if whole else preparation.needed] = True
                for variant in variants:
                    self._prepared[variant] = preparation.value
                    self.records[variant].notes += preparation.notes
        return needed

    def _fit(self, scan: Scan, voxels: Voxels) -> dict[Strategy, FittedStrategy]:
        fits = {}
        for variants in grouped(self._alive(), lambda variant: variant.strategy):
            strategy = variants[0].strategy
            records = [self.records[variant] for variant in variants]
            with self._step(variants):
                fitter = StrategyFitter(strategy, voxels, scan.confounds or _NO_CONFOUNDS, scan.tr)
                selection = voxels.shrinking(partial(getattr, fitter, "selection"))
                for record in records:
                    record.frames_kept = int(selection.keep.sum())
                    record.mean_fd = selection.mean_fd
                fits[strategy] = fitted = voxels.shrinking(fitter.fit)
                for record in records:
                    record.dof = fitted.design.dof
                    record.notes += fitted.notes
        return fits

    def _extract(self, scan: Scan, voxels: Voxels, fits: dict[Strategy, FittedStrategy]) -> None:
        for variants in grouped(self._alive(), lambda variant: (variant.analysis, variant.batch)):
            with self._step(variants):
                batch = [
                    Extraction(variant.options, self._prepared[variant], fits[variant.strategy])
                    for variant in variants
                ]
                values = voxels.shrinking(partial(variants[0].analysis.extract, voxels, batch))
                for variant, value in zip(variants, values, strict=True):
                    fitted = fits[variant.strategy]
                    self.extracts[variant] = RunExtract(self.run, scan, fitted, value)


def grouped(items: Sequence[Item], key: Callable[[Item], object]) -> list[list[Item]]:
    groups = defaultdict(list)
    for item in items:
        groups[key(item)].append(item)
    return list(groups.values())


def read_voxels(
    scan: Scan, needed: np.ndarray, resources: TaskResources, allocate: FrameAllocator
) -> Voxels:
    """Stream the needed elements that are in the mask into a buffer."""
    elements = np.flatnonzero(needed) if scan.mask is None else scan.mask[needed[scan.mask]]
    if len(elements) == 0:
        raise InputError("None of the wanted voxels is in the mask. Check the registration.")
    frames = allocate(scan.frames, len(elements))
    scaled = scan.slope != 1 or scan.intercept != 0
    out = frames.array if scan.dtype == np.float32 and not scaled else None
    with np.errstate(over="ignore", invalid="ignore"):  # such values make a voxel unusable
        for block in scan.read(elements, out):  # NumPy does not copy rows onto themselves
            frames.append(block * np.float64(scan.slope) + scan.intercept if scaled else block)
    return Voxels(
        resources.backend,
        scan.geometry,
        scan.anatomy,
        elements,
        frames,
        allocate,
        resources.tile_bytes,
    )
