"""What a command on scans must say about itself to be planned, resumed, scheduled and stored."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import ClassVar, Generic, NamedTuple, TypeVar

import numpy as np

from gpufc.backend import Backend
from gpufc.engine.commits import ResultData
from gpufc.engine.compute.devices import Demand
from gpufc.errors import InputError
from gpufc.io.opened_scan import Scan
from gpufc.io.runs import Run
from gpufc.scan.data.geometry import Geometry
from gpufc.scan.data.voxels import Voxels
from gpufc.scan.denoising.fitting import FittedStrategy
from gpufc.scan.denoising.strategy import Strategy
from gpufc.scan.measures.joining import join_regional
from gpufc.scan.measures.regions import RegionalSeries
from gpufc.store.derivatives import file_name, result_name, result_stem
from gpufc.store.results.currency import ATLAS, SETTINGS, Knowledge, Known, of_result
from gpufc.store.results.entries import Entry, EntryKey, Origin
from gpufc.store.results.result_store import ResultStore
from gpufc.store.results.stored_means import AtlasChoice, StoredMeans

Options = TypeVar("Options")  # what tells an analysis's variants apart, beside their strategy
Prepared = TypeVar("Prepared")  # what it works out before a scan is read, such as placed parcels
Extract = TypeVar("Extract")  # what it keeps of a scan, such as regional series

_JOINED_OVER = ("run", "dir")


@dataclass(frozen=True, eq=False)
class Variant(Generic[Options]):
    """One thing to compute for every run."""

    analysis: "Analysis"
    key: EntryKey
    strategy: Strategy
    settings: str  # see `settings_digest`
    options: Options
    batch: Hashable  # an analysis takes the variants of one batch together
    origin: Origin | None = None  # what its key's atlas stands for
    former_settings: str = ""  # their digest in earlier versions, where that was another

    @property
    def demand(self) -> Demand:
        if isinstance(self.analysis, VoxelAnalysis):
            return self.analysis.demand
        is_mean = isinstance(self.options, ParcelOptions) and self.options.aggregate == "mean"
        return "reading" if is_mean else "float64"


class PlanItem(NamedTuple):
    """Each of these variants, for each of these runs."""

    variants: Sequence[Variant]
    runs: Sequence[Run]


def joined_entities(run: Run) -> tuple[tuple[str, str], ...]:
    """Return the entities that runs share if they may be joined."""
    return tuple(pair for pair in run.entities if pair[0] not in _JOINED_OVER)


class Target(NamedTuple, Generic[Options]):
    """One entry to make: a variant of one run, or of the runs that its strategy joins."""

    variant: Variant[Options]
    runs: tuple[Run, ...]

    @property
    def entities(self) -> dict[str, str]:
        first = self.runs[0]
        return dict(joined_entities(first) if self.variant.strategy.join_runs else first.entities)

    @property
    def name(self) -> str:
        return result_name(self.entities)

    @property
    def atlas(self) -> str:
        return self.variant.key.atlas

    @property
    def origins(self) -> dict[str, Origin]:
        origins = {"atlas": self.variant.origin, "subject": self.runs[0].subject_origin}
        return {of: Origin(*origin) for of, origin in origins.items() if origin}

    def inputs(self, of_runs: Mapping[Run, Knowledge]) -> Knowledge:
        """Return what is known of all that its entry would record."""
        now = {SETTINGS: Known((self.variant.settings,))}
        if origin := self.variant.origin:
            now[ATLAS] = Known((origin.content,))
        return now | of_result([of_runs[run] for run in self.runs])

    def superseded(self, store: ResultStore) -> list[Entry]:
        """Return the entries that hold its runs under other names: apart, or else joined."""
        names = {run.name for run in self.runs}
        others = names | {result_name(dict(joined_entities(self.runs[0])))}
        entries = (store.entries(name).get(self.variant.key) for name in others - {self.name})
        return [entry for entry in entries if entry and names & {row.run for row in entry.rows}]

    def file(self, ending: str, **entities: str) -> str:
        """Return the path within OUT of a file such as <entities>_stat-mean_desc-<V>_<ending>."""
        name = file_name(entities, self.variant.key.variant, ending)
        return f"{result_stem(self.entities)}_{name}"


class Preparation(NamedTuple, Generic[Prepared]):
    value: Prepared
    needed: np.ndarray | None = None  # the elements that `Analysis.extract` will read; None for all
    notes: tuple[str, ...] = ()


class Extraction(NamedTuple, Generic[Options, Prepared]):
    """One variant that is to be extracted from a run."""

    options: Options
    prepared: Prepared
    fitted: FittedStrategy


class ScanExtract(NamedTuple, Generic[Extract]):
    """What was extracted from one of a target's runs."""

    run: Run
    facts: StoredMeans  # such as its TR
    fitted: FittedStrategy
    value: Extract


class ExtractedTarget(NamedTuple, Generic[Options, Extract]):
    """A target whose runs have all been read, with the entry that it is about to replace."""

    target: Target[Options]
    extracts: list[ScanExtract[Extract]]
    previous: Entry | None

    def joined(self, join: Callable[[list[Extract]], Extract]) -> Extract:
        """Return the one run's extract; or, where the strategy joins runs, theirs joined."""
        values = [extract.value for extract in self.extracts]
        return join(values) if self.target.variant.strategy.join_runs else values[0]


class ParcelOptions(NamedTuple):
    """Options that ask for an atlas's denoised series, which the engine itself extracts."""

    atlas: AtlasChoice
    aggregate: str = "mean"
    level: str = "region"
    with_geometry: bool = False  # and the parcels' weights on it


class ParcelExtract(NamedTuple):
    regional: RegionalSeries
    slices: dict[str, np.ndarray]  # for the report
    geometry: Geometry | None


def join_extracts(backend: Backend, runs: list[ParcelExtract]) -> ParcelExtract:
    return runs[0]._replace(regional=join_regional(backend, [run.regional for run in runs]))


@dataclass(frozen=True)
class Analysis(ABC, Generic[Options, Extract]):
    """A method. It is hashed and sent to workers, so it holds only settings.

    Unless it is a `VoxelAnalysis`, it takes `ParcelOptions` and gets a `ParcelExtract`; and then a
    scan whose means are stored is not read.
    """

    tables: bool  # whether to write plain files beside the store

    def missing(self, target: Target[Options], entry: Entry) -> bool:
        """Tell whether an entry that is up to date lacks an array or file that is asked for."""
        return self.tables and not entry.files

    @abstractmethod
    def finish(
        self, backend: Backend, batch: Sequence[ExtractedTarget[Options, Extract]]
    ) -> Sequence[ResultData | InputError]:
        """Return the result of each target of a batch, or what fails that target alone."""


class VoxelAnalysis(Analysis[Options, Extract], Generic[Options, Prepared, Extract]):
    """A method that needs the voxels themselves."""

    demand: ClassVar[Demand] = "float64"  # the precision of most of its arithmetic

    @abstractmethod
    def prepare(self, options: Options, run: Run, scan: Scan) -> Preparation[Prepared]:
        """Prepare before the scan is read, once for all variants of an atlas.

        An error fails those variants alone.
        """

    @abstractmethod
    def extract(
        self, voxels: Voxels, batch: Sequence[Extraction[Options, Prepared]]
    ) -> list[Extract]:
        """Return what each variant of a batch needs of one run."""
