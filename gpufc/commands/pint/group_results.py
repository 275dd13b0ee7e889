"""PINT across a cohort: where the ROIs land, and how well their places tell people apart."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np

from gpufc.cohort.identity import identify
from gpufc.commands.common import map_files
from gpufc.errors import InputError
from gpufc.io.images.writing import write_maps
from gpufc.io.opening import open_scan
from gpufc.io.runs import Run
from gpufc.report.page import Section, Table
from gpufc.scan.measures.personalisation import OUTCOMES
from gpufc.scan.measures.rois import Cortex, PintTemplate
from gpufc.store.atomic import atomic_file
from gpufc.store.derivatives import write_table
from gpufc.store.results.sets import ResultSet, defined_mean

TEMPLATE, PERSONAL = "pintTemplate", "pintPersonal"


def pint_section(
    template: PintTemplate, runs: Sequence[Run], sets: Sequence[ResultSet]
) -> Section | None:
    """Distances between people are measured on one surface: that of the first run."""
    for run in runs:
        with suppress(InputError):
            scan = open_scan(run)
            (cortex := Cortex(scan.geometry, scan.anatomy)).numbers(template)
            break
    else:
        return None
    before = {one.variant: one for one in sets if one.atlas == TEMPLATE}
    return map_files.group_section("pint", "PINT", partial(_group, template, cortex, before), sets)


def _group(
    template: PintTemplate, cortex: Cortex, before: dict[str, ResultSet], one: ResultSet
) -> Iterator[Any]:
    if one.atlas != PERSONAL or one.parcels != template.parcels:
        return
    from gpufc.report import pint_figures as figures

    path, first = partial(map_files.group_file, one), before[one.variant]
    runs = _runs(first, one)
    write_table(path("runs.tsv"), runs)
    yield Table(f"{one.variant}: each run's search, and its mean z before and after", runs)
    networks = list(dict.fromkeys(template.networks))
    with atomic_file(path("boldmap.dscalar.nii", stat="probability")) as file:
        write_maps(file, one.store.geometry(one.first), _landings(one, networks), networks)
    start = cortex.numbers(template)

    def centres(entry: Any) -> np.ndarray:
        return start - template.vertices + one.store.read(entry, "vertex").astype(int)

    if len(one.people) > 1:
        sessions = {subject: one.sessions(subject) for subject in one.people}
        paired = {subject: own for subject, own in sessions.items() if len(own) > 1}
        chosen = paired if len(paired) > 1 else sessions
        a, b = (
            np.array([centres(own[k * (chosen is paired)][0]) for own in chosen.values()])
            for k in (0, 1)
        )
        rows = _distances(cortex, list(chosen), a, b, chosen is paired)
        write_table(path("distances.tsv"), rows)
        yield Table(
            f"{one.variant}: the mean geodesic distance between ROIs (within needs two sessions)",
            rows,
        )
    yield figures.moves(one, cortex, start, np.array([centres(entry) for entry in one.sample(30)]))
    yield figures.matrices(first, one)


def _runs(first: ResultSet, one: ResultSet) -> list[dict[str, Any]]:
    rows, read, same = [], one.store.read, np.equal.outer(*[one.parcels.networks] * 2)
    within = same[np.triu_indices(len(same), 1)]
    for name, entry in one.entries.items():
        iterations, outcome = read(entry, "search").astype(int).tolist()
        row = {"result": name, "iterations": iterations, "outcome": OUTCOMES[outcome]}
        row["displacement_mm"] = float(read(entry, "displacement_mm").mean())
        for word, own in (("before", first.entries.get(name)), ("after", entry)):
            if own:
                z = one.edges([own])
                row[f"within_{word}"], row[f"between_{word}"] = (
                    float(defined_mean(z[flags])) for flags in (within, ~within)
                )
                row[f"heterogeneity_{word}"] = float(defined_mean(read(own, "heterogeneity")))
        rows.append(row)
    return rows


def _landings(one: ResultSet, networks: list[str]) -> np.ndarray:
    """Return, for each network, the share of people in whom one of its ROIs covers each element."""
    member = np.equal.outer(networks, ["", *one.parcels.networks])

    def covered(entry: Any) -> np.ndarray:
        return member[:, np.nan_to_num(one.values([entry], "rois")).astype(int)].astype(np.float32)

    return defined_mean(defined_mean(map(covered, own)) for own in one.people.values())


def _distances(
    cortex: Cortex, subjects: list[str], a: np.ndarray, b: np.ndarray, paired: bool
) -> list[dict[str, Any]]:
    tables = []
    for both in np.vstack([a, b]).T:
        vertices, places = np.unique(both, return_inverse=True)
        tables.append((cortex.distances(vertices, vertices), *np.split(places, 2)))

    def strips() -> Iterator[tuple[int, np.ndarray]]:
        for top in range(0, len(a), 256):
            yield (
                top,
                -defined_mean(
                    table[rows[top : top + 256]][:, columns] for table, rows, columns in tables
                ),
            )

    found = identify(strips(), len(a), 0)
    return [
        {"subject": subject, "within_mm": abs(within) if paired else None, "between_mm": -between}
        | {"distinctiveness": z if paired else None}
        for subject, within, between, z in zip(
            subjects, found.within, found.between, found.distinctiveness, strict=True
        )
    ]
