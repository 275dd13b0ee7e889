"""Simulated studies of families and of repeat visits, in which there is nothing to find.

Each family's level, each person's level and slope, and each visit's noise is another real person's
edges, less their mean. So the values have real tails, correlations and gaps.
"""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

Rows: TypeAlias = tuple[np.ndarray, dict[str, np.ndarray]]  # rows x edges, and the rows' columns
Study: TypeAlias = Callable[[np.random.Generator, np.ndarray], Rows]


def _drawn(rng: np.random.Generator, edges: np.ndarray, *counts: int) -> list[np.ndarray]:
    some = rng.choice(edges - np.nanmean(edges, axis=0), sum(counts), replace=False)
    return np.split(some, np.cumsum(counts)[:-1])


def _visits(
    rng: np.random.Generator, edges: np.ndarray, counts: np.ndarray, is_case: np.ndarray
) -> Rows:
    person = np.repeat(np.arange(len(counts)), counts)
    year = 1.0 * (np.arange(len(person)) - np.searchsorted(person, person))
    level, slope, noise = _drawn(rng, edges, len(counts), len(counts), len(person))
    values = level[person] + 0.5 * slope[person] * year[:, None] + noise
    return values, {"person": person, "year": year, "dx": 1.0 * is_case[person]}


def own_slopes(rng: np.random.Generator, edges: np.ndarray) -> Rows:
    """Sixty people come two to five times."""
    return _visits(rng, edges, rng.integers(2, 6, 60), np.arange(60) % 2 == 1)


def drop_out(rng: np.random.Generator, edges: np.ndarray) -> Rows:
    """After each of four visits, 35 % of the 25 patients leave, and 5 % of the 45 controls."""
    is_case = np.arange(70) < 25
    counts = np.minimum(rng.geometric(np.where(is_case, 0.35, 0.05)), 4)
    return _visits(rng, edges, counts, is_case)


def one_second_visit(rng: np.random.Generator, edges: np.ndarray) -> Rows:
    """Thirty patients are older than 90 controls, and differ in slope, but not at the mean age."""
    person = np.r_[0, np.arange(120)]
    is_case, [noise] = person < 30, _drawn(rng, edges, len(person))
    age = rng.uniform(20, 50, 120)[person] + 15 * is_case + (np.arange(len(person)) == 1)
    effect = 0.03 * is_case * (age - age.mean())
    return noise + effect[:, None], {"person": person, "age": age, "dx": 1.0 * is_case}


def siblings(rng: np.random.Generator, edges: np.ndarray) -> Rows:
    """Eighty families of one to four people, who share their trait and their group."""
    family = np.repeat(np.arange(80), rng.integers(1, 5, 80))
    shared, own = _drawn(rng, edges, 80, len(family))
    group = np.array([*"abc"], object)[rng.choice(3, 80, p=[0.2, 0.3, 0.5])]
    columns = {"family": family, "trait": rng.normal(size=80)[family], "group": group[family]}
    return shared[family] + own, columns


def twins(rng: np.random.Generator, edges: np.ndarray) -> Rows:
    """A hundred pairs, who share half the variance of their edges and of their trait."""
    family = np.arange(200) // 2
    shared, own = _drawn(rng, edges, 100, 200)
    trait = (rng.normal(size=100)[family] + rng.normal(size=200)) / np.sqrt(2)
    return shared[family] + own, {"family": family, "trait": trait}
