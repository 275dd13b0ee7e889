"""One read of one scan, for every variant that is wanted of it."""

import time
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np

from gpufc.engine.analysis import RunExtract, Variant
from gpufc.engine.faults import status_and_reason
from gpufc.engine.resources import TaskResources
from gpufc.errors import InputError
from gpufc.io.opened_scan import Scan
from gpufc.io.opening import open_scan
from gpufc.io.runs import Run
from gpufc.scan.data.confounds import Confounds
from gpufc.scan.data.voxels import Voxels
from gpufc.scan.denoising.fitting import FittedStrategy, StrategyFitter, needs_whole_brain
from gpufc.scan.denoising.strategy import Strategy
from gpufc.store.results.result_store import RunRecord
from gpufc.store.scratch import FrameAllocator

_NO_CONFOUNDS = Confounds("", {})


class RunReader:
    """Takes one run through its variants. A variant that meets an error drops out alone."""

    def __init__(self, run: Run, variants: Sequence[Variant]) -> None:
        self.run = run
        self.rows = {variant: RunRecord(run.name, dict(run.entities)) for variant in variants}
        self.parts: dict[Variant, RunExtract] = {}
        self._placed: dict[Variant, Any] = {}

    def _alive(self) -> list[Variant]:
        return [variant for variant, row in self.rows.items() if row.status == "ok"]

    def _step(self, variants: Sequence[Variant]) -> Any:
        return recording_outcome([self.rows[variant] for variant in variants], self.run.bold)

    def process(self, share: TaskResources, allocate: FrameAllocator) -> None:
        with self._step(self._alive()):
            scan = open_scan(self.run)
        if not self._alive():
            return
        needed = self._place(scan)
        if not self._alive():
            return
        with self._step(self._alive()):
            voxels = read_voxels(scan, needed, share, allocate)
        if not self._alive():
            return
        with share.turn():
            fitted_strategies = self._fit(scan, voxels)
            for batch in grouped(self._alive(), lambda v: (v.analysis, v.batch)):
                with self._step(batch):
                    work = [(v, self._placed[v], fitted_strategies[v.strategy]) for v in batch]
                    values = voxels.shrinking(partial(batch[0].analysis.extract, voxels, work))
                    for (variant, _, fitted), value in zip(work, values, strict=True):
                        self.parts[variant] = RunExtract(self.run, scan, fitted, value)
            voxels.release()

    def _place(self, scan: Scan) -> np.ndarray:
        """Return a flag for each element that some variant reads."""
        needed, confounds = np.zeros(scan.geometry.size, bool), scan.confounds or _NO_CONFOUNDS
        for row in self.rows.values():
            row.frames, row.notes = scan.frames, list(scan.notes)
        for variants in grouped(self._alive(), lambda v: (v.analysis, v.key.atlas)):
            with self._step(variants):
                placed = variants[0].analysis.place(variants[0], self.run, scan)
                whole = placed.needed is None or any(
                    needs_whole_brain(v.strategy, confounds, scan.geometry, scan.anatomy)
                    for v in variants
                )
                needed[slice(None) if whole else placed.needed] = True
                for variant in variants:
                    self._placed[variant] = placed.value
                    self.rows[variant].notes += placed.notes
        return needed

    def _fit(self, scan: Scan, voxels: Voxels) -> dict[Strategy, FittedStrategy]:
        fitted_strategies = {}
        for variants in grouped(self._alive(), lambda variant: variant.strategy):
            strategy, rows = variants[0].strategy, [self.rows[variant] for variant in variants]
            with self._step(variants):
                fitter = StrategyFitter(strategy, voxels, scan.confounds or _NO_CONFOUNDS, scan.tr)
                selection = voxels.shrinking(partial(getattr, fitter, "selection"))
                for row in rows:
                    row.frames_kept, row.mean_fd = int(selection.keep.sum()), selection.mean_fd
                fitted_strategies[strategy] = fitted = voxels.shrinking(fitter.fit)
                for row in rows:
                    row.dof = fitted.design.dof
                    row.notes += fitted.notes
        return fitted_strategies


@contextmanager
def recording_outcome(rows: Sequence[RunRecord], path: str) -> Iterator[None]:
    """Share a step's time among the rows that it serves, and record its error in them."""
    start = time.perf_counter()
    try:
        yield
    except Exception as error:
        status, reason = status_and_reason(error, path)
        for row in rows:
            row.status, row.reason = status, reason
    for row in rows:
        row.seconds += (time.perf_counter() - start) / len(rows)


def grouped(items: Sequence[Any], key: Any) -> list[list[Any]]:
    groups = defaultdict(list)
    for item in items:
        groups[key(item)].append(item)
    return list(groups.values())


def read_voxels(
    scan: Scan, needed: np.ndarray, share: TaskResources, allocate: FrameAllocator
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
        share.backend, scan.geometry, scan.anatomy, elements, frames, allocate, share.tile_bytes
    )
