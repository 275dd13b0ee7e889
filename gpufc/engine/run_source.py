"""A run's means and voxels: from OUT where it keeps them, and else from one read of the scan."""

from collections.abc import Hashable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from gpufc.engine.company import person_lock
from gpufc.engine.compute.resources import TaskResources
from gpufc.engine.inputs import files_by_role, inspect
from gpufc.engine.reading import masked_elements, open_scan, read_scan
from gpufc.errors import InputError
from gpufc.io.atlases.atlas_files import load_atlas
from gpufc.io.names import split_labels
from gpufc.io.opened_scan import Scan
from gpufc.io.runs import Run
from gpufc.scan.data.confounds import Confounds
from gpufc.scan.data.coordinates import centroids
from gpufc.scan.data.geometry import Grayordinates, form_of
from gpufc.scan.data.means import BRAIN, Means, ScanSignals
from gpufc.scan.data.parcellation import Parcellation
from gpufc.scan.data.reduction import Reducer, over_columns
from gpufc.scan.data.voxels import Voxels
from gpufc.scan.data.workspace import Workspace
from gpufc.scan.denoising.censoring import FrameSelection
from gpufc.scan.denoising.fitting import StrategyFitter
from gpufc.scan.denoising.strategy import Strategy, needs_voxels
from gpufc.scan.denoising.tissues import measurable_tissues, tissue_weights
from gpufc.scan.measures import snapshot
from gpufc.scan.measures.regions import voxel_means
from gpufc.store.results.currency import Known, digest, judge, record_of
from gpufc.store.results.result_store import ResultStore
from gpufc.store.results.stored_means import (
    AtlasChoice,
    AtlasMeans,
    StoredMeans,
    means_folder,
    read_means,
)

NO_CONFOUNDS = Confounds("", {})


class ScanNeeded(Exception):
    """What is asked for cannot come from stored means, and the source may not read."""


class MeansAndVoxels:
    """Nothing is opened or read before it is needed. Without `resources`, nothing ever is."""

    def __init__(
        self,
        run: Run,
        store: ResultStore,
        resources: TaskResources | None = None,
        workspace: Workspace | None = None,
    ) -> None:
        self.run, self._resources, self._workspace = run, resources, workspace
        self.now, self.news = inspect(run, store)  # before reading
        self.means: StoredMeans | None = None
        self._unsaved = False  # whether `means` has more than OUT keeps
        self._voxels: Voxels | None = None
        self._fitter: StrategyFitter | None = None  # the last
        self._placed: dict[AtlasChoice, Parcellation] = {}
        self._offered: list[AtlasMeans] = []  # by an OUT that is given as INPUT
        own = means_folder(store, run)
        for folder in dict.fromkeys(filter(None, [] if run.fault else [own, run.means_in])):
            means = read_means(folder) or _read_in_turn(folder, run, store)
            if means and not judge(means.input_files, self.now, is_request=True).is_stale:
                self._take(means, is_own=folder == own)

    def _take(self, means: StoredMeans, is_own: bool) -> None:
        if self.means:  # the OUT that the run comes from may have other atlases than this one
            self._unsaved |= not means.atlases.keys() <= self.means.atlases.keys()
            self.means.add_from(means)
            self._offered = list(means.atlases.values())
            return
        self.means, self._unsaved = means, not is_own
        # A result records the inputs that it came from, even if they are out of reach.
        for role, known in self.now.items():
            if not known.is_reached and (mark := means.input_files.get(role)):
                self.now[role] = Known((mark, *known.marks), is_reached=False)
        if not self.run.means_in and replace(self.run, per_atlas=()) != means.run:  # it has moved
            places = dict(files_by_role(self.run))
            moves = {old: places.get(role, old) for role, old in files_by_role(means.run)}
            sources = (split_labels(spec)[0] for spec in means.sources)
            means.sources = tuple(
                moves.get(path, path) + spec[len(path) :]
                for path, spec in zip(sources, means.sources, strict=True)
            )
            means.run, self._unsaved = self.run, True

    @property
    def unsaved(self) -> StoredMeans | None:
        """What OUT should keep in place of the means that it has."""
        return self.means if self._unsaved else None

    @cached_property
    def scan(self) -> Scan:
        if self._resources is None:
            raise ScanNeeded
        return open_scan(self.run)

    @property
    def facts(self) -> StoredMeans:
        assert self.means is not None
        return self.means

    @cached_property
    def signals(self) -> ScanSignals:
        facts = self.facts
        return ScanSignals(
            facts.form, facts.frames, facts.tissues, facts.most_changes, self._signal
        )

    def fitter(self, strategy: Strategy) -> StrategyFitter:
        if self._fitter:
            self._fitter = self._fitter.for_strategy(strategy)
        else:
            confounds = self.facts.confounds or NO_CONFOUNDS
            self._fitter = StrategyFitter(strategy, self.signals, confounds, self.facts.tr)
        return self._fitter

    def stored(self, choice: AtlasChoice) -> AtlasMeans | None:
        """Return an atlas's means, under whichever name they were made."""
        atlases = self.means.atlases if self.means else {}
        known = [atlases.get(choice.name), *atlases.values(), *self._offered]
        same = next((a for a in known if a and a.choice.digest == choice.digest), None)
        if same and (choice.name not in atlases or atlases[choice.name].choice != choice):
            atlases[choice.name], self._unsaved = replace(same, choice=choice), True
        return atlases[choice.name] if same else None

    def placed(self, choice: AtlasChoice) -> Parcellation:
        """Return an atlas on the run's geometry."""
        if choice not in self._placed:
            self._placed[choice] = place_atlas(choice, self.run, self.scan)
        return self._placed[choice]

    def read(self, atlases: Sequence[AtlasChoice], needed: np.ndarray | None) -> None:
        """Read the scan for the means of some atlases, and hold the elements that are needed."""
        scan, run = self.scan, self.run
        assert self._resources and self._workspace
        weights: dict[Hashable, csr_array] = {
            choice: self.placed(choice).weights for choice in atlases
        }
        tissues = dict.fromkeys(scan.anatomy.tissues, "")
        for tissue in measurable_tissues(scan.confounds or NO_CONFOUNDS, scan.anatomy):
            try:
                weights[tissue] = self._weights(tissue)
            except InputError as error:  # which fails only the strategies that use it
                tissues[tissue] = str(error)
        reducer, slices, self._voxels = read_scan(
            scan, weights, needed, self._resources, self._workspace
        )
        signals = {name: reducer.means(name, compact=False) for name in tissues if name in weights}
        kept, known_signals = (self.means.atlases, self.means.signals) if self.means else ({}, {})
        known_signals |= {BRAIN: reducer.brain(), **signals}
        record = record_of(self.now)
        self.means = StoredMeans(
            run=run,
            inputs=self.means.inputs if self.means else digest(record),
            input_files=record,
            form=form_of(scan.geometry),
            frames=scan.frames,
            tr=scan.tr,
            confounds=scan.confounds,
            sources=scan.sources,
            notes=scan.notes,
            tissues=tissues,
            most_changes=reducer.most_changes(),
            signals=known_signals,
            mean_slices=slices,
            atlases=kept,
        )
        pixels = snapshot.slice_voxels(scan.geometry, scan.mask)
        for choice in atlases:
            placed = self.placed(choice)
            labels = snapshot.label_slices(placed, pixels)
            means = {"": reducer.means(choice, compact=True)}
            kept[choice.name] = AtlasMeans(choice, placed, labels, means)
        self._unsaved |= bool(atlases)

    @property
    def voxels(self) -> Voxels:
        """Those that `read` has held."""
        assert self._voxels is not None
        return self._voxels

    def whole_brain(self) -> Voxels:
        """Return all voxels of the mask, reading the scan again if they are not held."""
        if self._voxels is None or len(self._voxels.elements) < len(masked_elements(self.scan)):
            self.read([], np.ones(self.scan.geometry.size, bool))
        return self.voxels

    def release(self) -> None:
        self._voxels = None

    def parcel_means(
        self, choice: AtlasChoice, strategy: Strategy, selection: FrameSelection
    ) -> Means:
        """Return an atlas's means that are right for a strategy and its kept frames."""
        atlas, keep = self.facts.atlases[choice.name], selection.keep
        if not needs_voxels(strategy):
            return self._covering(choice, atlas.means, keep)
        brain = self.facts.signals[BRAIN]
        # Those steps take the usable voxels alone, so their means hold wherever those are the same.
        usable = [brain.weight[0].item(), brain.usable_doubtful(keep).tolist()]
        facts = (
            usable if brain.covers(keep) else keep.tolist(),
            strategy.despike * selection.dropped,
        )
        if (key := steps_key(strategy) + digest(facts)) not in atlas.means:
            parcellation, voxels = self.placed(choice), self.whole_brain()
            atlas.means[key] = voxel_means(voxels, parcellation, strategy, selection)
            self._unsaved = True
        return atlas.means[key]

    def _signal(self, name: str, keep: np.ndarray) -> Means:
        return self._covering(name, self.facts.signals, keep)

    def _weights(self, name: str | AtlasChoice) -> csr_array:
        if isinstance(name, AtlasChoice):
            return self.placed(name).weights
        return tissue_weights(name, self.scan.geometry, self.scan.anatomy)

    def _covering(
        self, name: str | AtlasChoice, known: dict[str, Means], keep: np.ndarray
    ) -> Means:
        """Where it is not known which voxels are usable for these frames, find out from them."""
        key = name if isinstance(name, str) else ""
        if known[key].covers(keep):
            return known[key]
        if (key := f"{key} over {digest(keep.tolist())}") not in known:
            voxels = self.whole_brain()
            weights = (
                {} if name == BRAIN else {name: over_columns(self._weights(name), voxels.elements)}
            )
            shape = voxels.frames, len(voxels.elements)
            reducer = Reducer(voxels.backend, shape, weights, usable=voxels.usable(keep))
            for _, block in voxels.blocks():
                reducer.add_frames(block.copy())
            exact = (
                reducer.brain()
                if name == BRAIN
                else reducer.means(name, compact=isinstance(name, AtlasChoice))
            )
            known[key], self._unsaved = exact, True
        return known[key]


def _read_in_turn(folder: str, run: Run, store: ResultStore) -> StoredMeans | None:
    """Means are absent for a moment while another job replaces them."""
    with suppress(OSError), person_lock(store.out, str(run.entity("sub"))):
        return read_means(folder)
    return None


def steps_key(strategy: Strategy) -> str:
    """Return how the keys start of means that are despiked and smoothed as by a strategy."""
    return f"despike {strategy.despike} fwhm {strategy.fwhm_mm} "


def place_atlas(choice: AtlasChoice, run: Run, scan: Scan) -> Parcellation:
    if choice.path:
        atlas = load_atlas(f"{choice.name}={choice.path}", labels=choice.labels)
        if atlas.digest != choice.digest:
            raise InputError(
                f"The atlas {choice.path} has changed since it was given as {choice.name}. Give it "
                "again with --atlas."
            )
        placed = atlas.on(scan.geometry, space=run.space, mask=scan.mask, scan=run.bold)
        placed = replace(placed, notes=atlas.notes_on(placed, scan.mask))
    elif scan.atlas:
        placed = scan.atlas()
    else:
        raise InputError(
            "The run has no atlas. Fill in its atlas in the manifest, or give --atlas."
        )
    on_meshes = isinstance(scan.geometry, Grayordinates) and scan.anatomy.meshes
    if not on_meshes or not np.isnan(placed.centroids_mm).any():
        return placed
    try:
        return replace(placed, centroids_mm=centroids(placed.weights, scan.geometry, scan.anatomy))
    except InputError as error:
        return replace(placed, notes=(*placed.notes, f"The parcels have no coordinates: {error}"))
