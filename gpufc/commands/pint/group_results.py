"""PINT across a cohort: where the ROIs land, and how well their places tell people apart."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property, partial

import numpy as np

from gpufc.cohort.identity import identify_by_place
from gpufc.cohort.means import defined_mean
from gpufc.commands.common import map_files
from gpufc.commands.pint.search import PERSONAL, TEMPLATE
from gpufc.engine.reading import open_scan
from gpufc.errors import InputError
from gpufc.io.images.writing import write_maps
from gpufc.io.runs import Run
from gpufc.report.page import Block, Table
from gpufc.scan.measures.personalisation import OUTCOMES
from gpufc.scan.measures.rois import Cortex, PintTemplate
from gpufc.store.atomic import atomic_file
from gpufc.store.derivatives import write_table
from gpufc.store.results.entries import Entry
from gpufc.store.results.membership import result_sets
from gpufc.store.results.sets import ResultSet

_RUNS_DRAWN = 30


@dataclass
class PintGroup:
    """The group results of one template."""

    template: PintTemplate
    runs: Sequence[Run]
    mark: str  # which ends its atlases' names, where another template has the plain ones
    _before: dict[str, ResultSet] = field(default_factory=dict)  # the template's sets, by variant

    @cached_property
    def _cortex(self) -> Cortex | None:
        """Distances between people are measured on one surface: that of the first run."""
        for run in self.runs:
            with suppress(InputError):
                scan = open_scan(run)
                cortex = Cortex(scan.geometry, scan.anatomy)
                cortex.numbers(self.template)
                return cortex
        return None

    def __call__(self, personal: ResultSet) -> Iterator[Block]:
        template, variant = self.template, personal.variant
        if personal.atlas != PERSONAL + self.mark or personal.parcels != template.parcels:
            return
        if (cortex := self._cortex) is None:
            return
        from gpufc.report import pint_figures

        if not self._before:
            sets = result_sets(personal.store)
            self._before = {
                each.variant: each for each in sets if each.atlas == TEMPLATE + self.mark
            }
        path, before = (
            partial(map_files.group_file, personal, atlas=personal.atlas if self.mark else ""),
            self._before[variant],
        )
        rows = _searches(before, personal)
        write_table(path("runs.tsv"), rows)
        moved, *z = (
            np.nanmean([row.get(name, np.nan) for row in rows])
            for name in ("displacement_mm", "within_before", "within_after")
        )
        yield (
            f"In {variant}, ROIs moved {moved:.1f} mm on average, and the mean z within networks "
            f"went from {z[0]:.2f} to {z[1]:.2f}."
        )
        yield Table(f"{variant}: each run's search, and its mean z before and after", rows)
        networks = list(dict.fromkeys(template.networks))
        geometry = personal.store.geometry(personal.first)
        with atomic_file(path("boldmap.dscalar.nii", stat="probability")) as file:
            write_maps(file, geometry, _landings(personal, networks), networks)
        start = cortex.numbers(template)

        def centres(entries: Iterable[Entry]) -> np.ndarray:
            vertices = [personal.store.read(entry, "vertex") for entry in entries]
            return start - template.vertices + np.array(vertices, int)

        if len(personal.people) > 1:
            rows = _distances(personal, cortex, centres)
            write_table(path("distances.tsv"), rows)
            caption = "the mean geodesic distance between ROIs (within needs two sessions)"
            yield Table(f"{variant}: {caption}", rows)
        yield pint_figures.moves(personal, cortex, start, centres(personal.sample(_RUNS_DRAWN)))
        yield pint_figures.matrices(before, personal)


def _searches(before: ResultSet, personal: ResultSet) -> list[dict[str, object]]:
    read, networks, rows = personal.store.read, personal.parcels.networks, []
    within = np.equal.outer(networks, networks)[np.triu_indices(len(networks), 1)]
    for name, after in personal.entries.items():
        iterations, outcome = read(after, "search").astype(int).tolist()
        row = {"result": name, "iterations": iterations, "outcome": OUTCOMES[outcome]}
        row["displacement_mm"] = float(read(after, "displacement_mm").mean())
        for when, entry in (("before", before.entries.get(name)), ("after", after)):
            if entry:
                z = personal.edges([entry])
                row[f"within_{when}"] = float(defined_mean(z[within]))
                row[f"between_{when}"] = float(defined_mean(z[~within]))
                row[f"heterogeneity_{when}"] = float(defined_mean(read(entry, "heterogeneity")))
        rows.append(row)
    return rows


def _landings(personal: ResultSet, networks: list[str]) -> np.ndarray:
    """Return, for each network, the share of people in whom one of its ROIs covers each element."""
    member = np.equal.outer(networks, ["", *personal.parcels.networks])

    def covered(entry: Entry) -> np.ndarray:
        labels = np.nan_to_num(personal.maps([entry], "rois")).astype(int)
        return member[:, labels].astype(np.float32)

    return defined_mean(defined_mean(map(covered, entries)) for entries in personal.people.values())


def _distances(
    personal: ResultSet, cortex: Cortex, centres: Callable[[Iterable[Entry]], np.ndarray]
) -> list[dict[str, object]]:
    """Compare two sessions of those who have them; or else each person's first with everyone's."""
    people = {subject: personal.sessions(subject) for subject in personal.people}
    twice = {subject: sessions for subject, sessions in people.items() if len(sessions) > 1}
    paired = len(twice) > 1
    people = twice if paired else people
    first = centres(sessions[0][0] for sessions in people.values())
    second = centres(sessions[1][0] for sessions in people.values()) if paired else first
    found = identify_by_place(cortex.distances, first, second)
    return [
        {
            "subject": subject,
            "within_mm": abs(found.within[person]) if paired else None,
            "between_mm": -found.between[person],
            "distinctiveness": found.distinctiveness[person] if paired else None,
        }
        for person, subject in enumerate(people)
    ]
