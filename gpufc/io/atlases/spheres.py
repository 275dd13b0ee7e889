"""Tables of spheres, and the elements of a run that each sphere holds."""

import re
from collections.abc import Sequence

import numpy as np

from gpufc.errors import InputError, join_some
from gpufc.io.atlases.name_checks import words_of
from gpufc.io.images.matching import is_oblique
from gpufc.io.names import is_native
from gpufc.io.opened_scan import Scan
from gpufc.io.runs import Run
from gpufc.io.tables.delimited import Table, read_table
from gpufc.scan.data.coordinates import places_mm
from gpufc.scan.data.geometry import Geometry, Grid

Sphere = tuple[float, ...]  # x, y, z and radius, in mm
_SUMMARY = re.compile(
    r"(grand |sub ?|overall |column )?(totals?|sums?|means?|averages?|avg|median)( all| n \d+)?"
    r"|summe|gesamt|mittelwert|somme|moyenne|totale|totaal"
)
_FURTHER_SUMMARY = re.compile(r"sd|std|stdev|sem|min|max|minimum|maximum|count|n")
_SUPRAMAMMILLARY = "SuM"


def read_spheres(
    path: str, radius_mm: float
) -> tuple[tuple[str, ...], tuple[Sphere, ...], tuple[str, ...]]:
    """Return the names, the spheres, and notes for the user."""
    table = read_table(path, expect=("x", "y", "z"))
    radius_column = table.find("radius_mm", "radius")
    name_column = table.find("name", "label", "seed", "roi")
    radii = table.numbers(radius_column) if radius_column else np.full(len(table), np.nan)
    spheres = np.column_stack(
        [*map(table.numbers, "xyz"), np.where(np.isnan(radii), radius_mm, radii)]
    )
    cells = table.text(name_column) if name_column else [None] * len(table)
    summaries = _summary_rows(table, cells)
    notes = [
        f"{path}, line {table.lines[row]}: '{word}' sums up the other rows, and is no seed. If it "
        "is one, rename it."
        for row, word in summaries.items()
    ]
    rows = [row for row in range(len(table)) if row not in summaries]
    wrong = [row for row in rows if not np.isfinite(spheres[row]).all() or spheres[row, 3] <= 0]
    if wrong or not rows:
        where = f", line {table.lines[wrong[0]]}," if wrong else ""
        raise InputError(
            f"{path}{where} has no whole sphere. Give x, y, z and a radius above 0, in mm."
        )
    centres = spheres[rows, :3]
    if len(rows) > 2 and not cells[rows[-1]] and np.allclose(centres[:-1].sum(0), centres[-1]):
        notes.append(
            f"{path}, line {table.lines[rows[-1]]}, has no name, and is the sum of the rows above "
            "it. It is taken as a seed: remove it if it is a total."
        )
    names = tuple(" ".join((cells[row] or f"seed{row + 1}").split()) for row in rows)
    return names, tuple(map(tuple, spheres[rows].tolist())), tuple(notes)


def _summary_rows(table: Table, names: Sequence[str | None]) -> dict[int, str]:
    """Return the rows that a spreadsheet adds to a table, each with the word that marks it."""
    found: dict[int, str] = {}
    for row, cells in enumerate(zip(*map(table.text, table.columns), strict=True)):
        for cell in filter(None, [names[row]] if names[row] else cells):
            # Alone, "max" may be a peak's name.
            further = row - 1 in found and _FURTHER_SUMMARY.fullmatch(words_of(cell))
            if further or (_SUMMARY.fullmatch(words_of(cell)) and cell != _SUPRAMAMMILLARY):
                found[row] = cell
    return found if len(found) < len(table) else {}


def place_spheres(
    names: Sequence[str], spheres: Sequence[Sphere], run: Run, scan: Scan
) -> tuple[list[np.ndarray], list[str]]:
    """Return each sphere's elements, and notes for the user."""
    geometry = scan.geometry
    places = places_mm(geometry, np.arange(geometry.size), scan.anatomy)
    if np.isnan(places).any():
        raise InputError(
            "Spheres need coordinates. Give --left-surface and --right-surface, or use masks."
        )
    members = [_within(places, sphere) for sphere in spheres]
    outside, cut, between = list[str](), list[str](), list[str]()
    for name, sphere, held in zip(names, spheres, members, strict=True):
        if _is_beyond(geometry, sphere):
            (cut if len(held) else outside).append(name)
        elif not len(held):
            between.append(name)
    element = "voxel's centre" if isinstance(geometry, Grid) else "vertex or voxel"
    in_mm = "Give coordinates in mm, in the run's space."
    notes = [
        f"These spheres {fault}: {join_some(found, len(found))}. {remedy}"
        for found, fault, remedy in (
            (outside, f"lie outside {run.bold}, and are empty", in_mm),
            (cut, f"have their centres outside {run.bold}", in_mm),
            (between, f"hold no {element} of {run.bold}, and are empty", "Widen or move them."),
        )
        if found
    ]
    if is_native(run.space) if run.space else is_oblique(geometry):
        notes.append(
            f"{run.bold} is in the person's native space ({run.space or 'its grid is oblique'}), "
            "and the spheres are placed in that. Coordinates of a template such as MNI need a "
            "run that is registered to it (--space)."
        )
    return members, notes


def _is_beyond(geometry: Geometry, sphere: Sphere) -> bool:
    if not isinstance(geometry, Grid):
        return False
    index = np.linalg.solve(geometry.affine, [*sphere[:3], 1])[:3]
    return bool((index < -0.5).any() or (index + 0.5 > geometry.shape).any())


def _within(places: np.ndarray, sphere: Sphere) -> np.ndarray:
    centre = sphere[:3]
    reach_mm = sphere[3] + 1e-6
    near = np.flatnonzero(np.abs(places[:, 0] - centre[0]) <= reach_mm)
    return near[np.linalg.norm(places[near] - centre, axis=1) <= reach_mm]
