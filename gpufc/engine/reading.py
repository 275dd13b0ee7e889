"""One read of one scan, for every variant that is wanted of it."""

import time
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np

from gpufc.engine.analysis import Part, Variant
from gpufc.engine.faults import verdict
from gpufc.engine.resources import Share
from gpufc.errors import InputError
from gpufc.io.opened_scan import Scan
from gpufc.io.opening import open_scan
from gpufc.io.runs import Run
from gpufc.scan.data.confounds import Confounds
from gpufc.scan.data.voxels import Voxels
from gpufc.scan.denoising.fitting import Fitter, Recipe, needs_whole_brain
from gpufc.scan.denoising.strategy import Strategy
from gpufc.store.results.result_store import Row
from gpufc.store.scratch import Allocator

_NO_CONFOUNDS = Confounds("", {})


class Reading:
    """Takes one run through its variants. A variant that meets an error drops out alone."""

    def __init__(self, run: Run, variants: Sequence[Variant]) -> None:
        self.run = run
        self.rows = {variant: Row(run.name, dict(run.entities)) for variant in variants}
        self.parts: dict[Variant, Part] = {}
        self._placed: dict[Variant, Any] = {}

    def _alive(self) -> list[Variant]:
        return [variant for variant, row in self.rows.items() if row.status == "ok"]

    def _step(self, variants: Sequence[Variant]) -> Any:
        return charged([self.rows[variant] for variant in variants], self.run.bold)

    def process(self, share: Share, allocate: Allocator) -> None:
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
            recipes = self._fit(scan, voxels)
            for batch in grouped(self._alive(), lambda v: (v.analysis, v.batch)):
                with self._step(batch):
                    work = [(v, self._placed[v], recipes[v.strategy]) for v in batch]
                    values = voxels.shrinking(partial(batch[0].analysis.extract, voxels, work))
                    for (variant, _, recipe), value in zip(work, values, strict=True):
                        self.parts[variant] = Part(self.run, scan, recipe, value)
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

    def _fit(self, scan: Scan, voxels: Voxels) -> dict[Strategy, Recipe]:
        recipes = {}
        for variants in grouped(self._alive(), lambda variant: variant.strategy):
            strategy, rows = variants[0].strategy, [self.rows[variant] for variant in variants]
            with self._step(variants):
                fitter = Fitter(strategy, voxels, scan.confounds or _NO_CONFOUNDS, scan.tr)
                selection = voxels.shrinking(partial(getattr, fitter, "selection"))
                for row in rows:
                    row.frames_kept, row.mean_fd = int(selection.keep.sum()), selection.mean_fd
                recipes[strategy] = recipe = voxels.shrinking(fitter.recipe)
                for row in rows:
                    row.dof = recipe.design.dof
                    row.notes += recipe.notes
        return recipes


@contextmanager
def charged(rows: Sequence[Row], path: str) -> Iterator[None]:
    """Share a step's time among the rows that it serves, and record its error in them."""
    start = time.perf_counter()
    try:
        yield
    except Exception as error:
        status, reason = verdict(error, path)
        for row in rows:
            row.status, row.reason = status, reason
    for row in rows:
        row.seconds += (time.perf_counter() - start) / len(rows)


def grouped(items: Sequence[Any], key: Any) -> list[list[Any]]:
    groups = defaultdict(list)
    for item in items:
        groups[key(item)].append(item)
    return list(groups.values())


def read_voxels(scan: Scan, needed: np.ndarray, share: Share, allocate: Allocator) -> Voxels:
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
