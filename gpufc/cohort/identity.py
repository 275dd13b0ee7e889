"""How well connectomes from two sessions tell people apart."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gpufc.backend import Backend
from gpufc.cohort.means import defined_mean
from gpufc.cohort.rows import CohortMatrix, RowSource
from gpufc.errors import InputError
from gpufc.scan.data.workspace import Frames

_STRIP_PEOPLE = 256
_TILE_BYTES = 2**28
_SUM_COLUMNS = 2**14  # summed in float32, before the parts are added in float64


@dataclass(frozen=True, eq=False)
class Fingerprint:
    """Identification across two sessions (Finn et al. 2015; Amico and Goñi 2018).

    Attributes
    ----------
    accuracy : float
        The share whose best match is themselves, averaged over both directions.
    idiff : float
        100 x (the mean within-person minus the mean between-person similarity).
    within, between : array
        Each person's similarity with themselves, and their mean similarity with the others.
    distinctiveness : array
        The z-score of each person's own similarity among all those of their first session.
    similarity : array, first sessions x second sessions
    """

    accuracy: float
    idiff: float
    within: np.ndarray
    between: np.ndarray
    distinctiveness: np.ndarray
    similarity: np.ndarray


def fingerprint(
    a: CohortMatrix,
    b: CohortMatrix,
    allocate: Callable[[int, int], Frames],
    shown: int,
    tile_bytes: int | None = None,
) -> Fingerprint:
    """Match people by Spearman's correlation. The matrix is kept for the first `shown` of them."""
    if a.shape[0] < 2 or a.shape[1] < 3:
        raise InputError(
            f"Fingerprinting needs 2 people with two sessions, and 3 edges that all of them have; "
            f"there are {a.shape[0]} and {a.shape[1]}."
        )
    return identify(_similarities(a, b, allocate, tile_bytes or _TILE_BYTES), a.shape[0], shown)


def _similarities(
    a: CohortMatrix, b: CohortMatrix, allocate: Callable[[int, int], Frames], tile_bytes: int
) -> Iterator[tuple[int, np.ndarray]]:
    backend, (people, edges) = a.backend, a.shape
    second = allocate(people, edges)
    for _, block in b.blocks(np.float32):
        second.append(backend.download(_unit_ranks(a, block)))
    ranked, tile_bytes = (
        CohortMatrix(backend, second, np.ones(edges, bool)),
        min(tile_bytes, backend.free_bytes() // 16),
    )
    for span, block in a.blocks(np.float32, min(tile_bytes, 2**24 * edges // people)):
        left, strip = _unit_ranks(a, block), backend.xp.zeros((len(block), people))
        for others, right in ranked.blocks(np.float32, tile_bytes):
            for start in range(0, edges, _SUM_COLUMNS):
                part = slice(start, start + _SUM_COLUMNS)
                strip[:, others] += left[:, part] @ right[:, part].T
        yield span.start, backend.download(strip)


def _unit_ranks(rows: CohortMatrix, block: np.ndarray) -> np.ndarray:
    ranks = rows.backend.ranks(block)
    squares = sum(
        rows.backend.xp.square(ranks[:, start : start + _SUM_COLUMNS]).sum(axis=1).astype(float)
        for start in range(0, ranks.shape[1], _SUM_COLUMNS)
    )
    if not (rows.backend.download(squares) > 0).all():
        raise InputError("Someone's edges are all equal, so they correlate with no one's.")
    ranks *= (squares**-0.5).astype(np.float32)[:, None]
    return ranks


def identify(strips: Iterable[tuple[int, np.ndarray]], people: int, shown: int) -> Fingerprint:
    """Sum up a similarity matrix that comes as strips of rows, each with its first row."""
    within, spread, mean, row_best = np.empty((4, people))
    column_best, column_sum, corner = np.full(people, -np.inf), np.zeros(people), []
    for top, strip in strips:
        span, diagonal = (
            slice(top, top + len(strip)),
            (np.arange(len(strip)), top + np.arange(len(strip))),
        )
        within[span], mean[span], spread[span] = (
            strip[diagonal],
            strip.mean(axis=1),
            strip.std(axis=1, ddof=1),
        )
        column_sum += strip.sum(axis=0)
        corner.append(strip[: max(shown - top, 0), :shown].copy())
        strip[diagonal] = -np.inf  # a tie with someone else identifies no one
        row_best[span], column_best = strip.max(axis=1), np.maximum(column_best, strip.max(axis=0))
    between = (mean * people + column_sum - 2 * within) / (2 * people - 2)
    accuracy = float(np.mean([within > row_best, within > column_best]))
    distinct = (within - mean) / np.where(spread > 0, spread, np.nan)
    idiff = float(100 * (within.mean() - between.mean()))
    return Fingerprint(accuracy, idiff, within, between, distinct, np.vstack(corner))


def i2c2(a: CohortMatrix, b: CohortMatrix) -> float:
    """Return the image intraclass correlation of two sessions (Shou et al. 2013)."""
    within = squares = 0.0
    total, origin, people = a.backend.xp.zeros(a.shape[1]), None, a.shape[0]
    for (_, x), (_, y) in zip(a.blocks(None), b.blocks(None), strict=True):
        origin = 2 * x[0].astype(np.float64) if origin is None else origin
        differences, sums = x.astype(np.float64), x.astype(np.float64)
        differences -= y
        sums += y
        sums -= origin
        half = float(differences.ravel() @ differences.ravel()) / 2
        within += half
        squares += half + float(sums.ravel() @ sums.ravel()) / 2
        total += sums.sum(axis=0)
    variance = (squares - float(total @ total) / (2 * people)) / (2 * people - 1)
    return 1 - within / people / variance if variance > 0 else np.nan


class EdgeIcc(NamedTuple):
    icc: np.ndarray  # NaN for an edge that under two people have twice, or that does not vary
    n: np.ndarray


def edge_icc(backend: Backend, first: RowSource, second: RowSource) -> EdgeIcc:
    """Return each edge's ICC(2,1) (Shrout and Fleiss 1979), in those who have it both times."""
    xp, every = backend.xp, np.ones(first.shape[1], bool)
    sums = xp.zeros((5, len(every)))
    blocks = (CohortMatrix(backend, source, every).blocks(None) for source in (first, second))
    for (_, x), (_, y) in zip(*blocks, strict=True):
        total = x.astype(np.float64) + y
        has = xp.isfinite(total)
        sums[0] += has.sum(axis=0)
        for row, values in (1, total), (3, x.astype(np.float64) - y):
            values = xp.where(has, values, 0)
            sums[row] += values.sum(axis=0)
            sums[row + 1] += (values * values).sum(axis=0)
    n, total, total_squares, change, change_squares = backend.download(sums)
    with np.errstate(divide="ignore", invalid="ignore"):
        of_people = (total_squares - total**2 / n) / (2 * (n - 1))  # mean squares
        of_sessions = change**2 / (2 * n)
        error = (change_squares - change**2 / n) / (2 * (n - 1))
        spread = of_people + error + 2 * (of_sessions - error) / n
        is_defined = (n > 1) & (spread > 1e-12 * total_squares / n)
        return EdgeIcc(np.where(is_defined, (of_people - error) / spread, np.nan), n.astype(int))


def identify_by_place(
    distances: Callable[[np.ndarray, np.ndarray], np.ndarray], a: np.ndarray, b: np.ndarray
) -> Fingerprint:
    """Match two sessions' people x ROIs vertices. Similarity is minus their mean distance."""
    tables = []
    for of_roi in np.vstack([a, b]).T:
        vertices, places = np.unique(of_roi, return_inverse=True)
        tables.append((distances(vertices, vertices), *np.split(places, 2)))

    def strip(top: int) -> np.ndarray:
        people = slice(top, top + _STRIP_PEOPLE)
        return -defined_mean(table[first[people]][:, second] for table, first, second in tables)

    return identify(((top, strip(top)) for top in range(0, len(a), _STRIP_PEOPLE)), len(a), 0)
