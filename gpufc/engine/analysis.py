"""What a command must say about itself to be planned, resumed, scheduled and stored."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple, Protocol

import numpy as np

from gpufc.backend import Backend
from gpufc.errors import InputError
from gpufc.io.opened_scan import Scan
from gpufc.io.runs import Run
from gpufc.scan.data.geometry import Geometry
from gpufc.scan.data.parcellation import Parcels
from gpufc.scan.data.voxels import Voxels
from gpufc.scan.denoising.fitting import FittedStrategy
from gpufc.scan.denoising.strategy import Strategy
from gpufc.store.derivatives import file_name, result_stem
from gpufc.store.results.result_store import Entry, EntryKey, digest

_JOINED_OVER = ("run", "dir")


@dataclass(frozen=True, eq=False)
class Variant:
    """One thing to compute for every run."""

    analysis: "Analysis"
    key: EntryKey
    strategy: Strategy
    settings: str  # see `settings_digest`
    options: Any = None  # the command's own
    batch: Hashable = None  # an analysis takes the variants of one batch together


def settings_digest(strategy: Strategy, *others: object) -> str:
    """Digest all that decides a result. Defaults are left out, so new keys redo nothing."""
    defaults = Strategy().settings()
    return digest([{k: v for k, v in strategy.settings().items() if v != defaults[k]}, others])


def joined_entities(run: Run) -> tuple[tuple[str, str], ...]:
    """Return the entities that runs share if they may be joined."""
    return tuple(pair for pair in run.entities if pair[0] not in _JOINED_OVER)


class Target(NamedTuple):
    """One entry to make: a variant of one run, or of the runs that its strategy joins."""

    variant: Variant
    runs: tuple[Run, ...]

    @property
    def entities(self) -> tuple[tuple[str, str], ...]:
        first = self.runs[0]
        return joined_entities(first) if self.variant.strategy.join_runs else first.entities

    @property
    def name(self) -> str:
        return "_".join(f"{key}-{value}" for key, value in self.entities)

    def file(self, ending: str, **entities: str) -> str:
        """Return the path within OUT of a file such as <entities>_stat-mean_desc-<V>_<ending>."""
        name = file_name(entities, self.variant.key.variant, ending)
        return f"{result_stem(self.entities)}_{name}"


class Preparation(NamedTuple):
    value: Any  # for `Analysis.extract`
    needed: np.ndarray | None = None  # the elements that it will read; None for all
    notes: tuple[str, ...] = ()


class RunExtract(NamedTuple):
    """What was extracted from one of a target's runs."""

    run: Run
    scan: Scan
    fitted: FittedStrategy
    value: Any


class ExtractedTarget(NamedTuple):
    """A target whose runs have all been read, with the entry that it is about to replace."""

    target: Target
    parts: list[RunExtract]
    previous: Entry | None

    def value(self, join: Callable[[list[Any]], Any]) -> Any:
        """Return the one run's value; or, where the strategy joins runs, theirs joined."""
        values = [part.value for part in self.parts]
        return join(values) if self.target.variant.strategy.join_runs else values[0]


@dataclass
class ResultData:
    """What to store for one target."""

    arrays: dict[str, np.ndarray]
    info: dict[str, Any] = field(default_factory=dict)  # for the sidecars, beside the usual
    parcels: Parcels | None = None
    # Paths relative to OUT, each with a function of the sidecar's content and a path to write to.
    files: dict[str, Callable[[dict[str, Any], Path], object]] = field(default_factory=dict)
    geometry: Geometry | None = None  # of its maps


class Analysis(Protocol):
    """A command. It is hashed and sent to the workers, so it holds only settings and paths."""

    def missing(self, target: Target, entry: Entry) -> bool:
        """Tell whether an entry that is up to date lacks an array or file that is asked for."""

    def place(self, variant: Variant, run: Run, scan: Scan) -> Preparation:
        """Prepare before the scan is read, once for all variants of an atlas.

        An error fails those variants alone.
        """

    def extract(
        self, voxels: Voxels, work: Sequence[tuple[Variant, Any, FittedStrategy]]
    ) -> list[Any]:
        """Return a value for each variant of one batch, given what `place` returned for it."""

    def finish(
        self, backend: Backend, gathered: Sequence[ExtractedTarget]
    ) -> Sequence[ResultData | InputError]:
        """Return a product for each target of one batch, or what fails that target alone."""


@dataclass(frozen=True)
class OptionalTables:
    """A base for analyses whose plain files are all written, or none."""

    tables: bool

    def missing(self, target: Target, entry: Entry) -> bool:
        return self.tables and not entry.files
