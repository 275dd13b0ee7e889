"""What an analysis of a cohort must say of its people: what was averaged, and what is missing."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence

import numpy as np

from gpufc.cohort.gaps import Gaps
from gpufc.cohort.rows import COMMON_SHARE, usable_columns
from gpufc.errors import join_some
from gpufc.report.page import SmallPrint
from gpufc.store.results.entries import Entry
from gpufc.store.results.sets import ResultSet

_NAMED = 20
_ENOUGH_SHUFFLES = 200


def averaging(label: str, rows: Sequence[Sequence[Entry]], models_task: bool = False) -> list[str]:
    """Say so, if results of several sessions or tasks make one row."""
    entities = [[entry.entities for entry in entries] for entries in rows]
    of_tasks = (
        _averaged(label, "task", "task", entities) if models_task else mixed_tasks(label, entities)
    )
    return [*_averaged(label, "ses", "session", entities), *of_tasks]


def few_permutations(count: int, distinct: float = math.inf) -> list[str]:
    """Say so, if p cannot be small: for want of permutations, or of different ones."""
    if distinct < min(count, _ENOUGH_SHUFFLES):
        return [
            f"The people, in their blocks or families, allow only {distinct:.0f} different "
            f"shuffles, so no permutation p can be much under {1 / distinct:.2g}. If the tested "
            "term varies between blocks, give them as --family instead of --blocks."
        ]
    if 0 < count < 20:
        return [f"With {count} permutations, no p can be under 0.05. Give 1000 or more."]
    return []


def mixed_tasks(label: str, rows: Sequence[Sequence[Mapping[str, str]]]) -> list[str]:
    """Say so, if tasks are averaged within people, or if people are pooled across tasks."""
    if within := _averaged(label, "task", "task", rows):
        return within
    tasks = sorted({entities.get("task", "") for row in rows for entities in row} - {""})
    pooled = (
        f"{label}: people with the tasks {join_some(tasks)} are pooled. To use one, give --task."
    )
    return [pooled] if len(tasks) > 1 else []


def _averaged(
    label: str, key: str, word: str, rows: Sequence[Sequence[Mapping[str, str]]]
) -> list[str]:
    of_rows = [{entities.get(key, "") for entities in row} for row in rows]
    people = {row[0]["sub"] for row, names in zip(rows, of_rows, strict=True) if len(names) > 1}
    if not people:
        return []
    names = join_some(sorted(set[str]().union(*of_rows) - {""}))
    said = (
        f"{label}: the {word}s {names} are averaged, in {len(people)} people. To use one, give "
        f"--{word}."
    )
    if len(set(map(frozenset, of_rows))) > 1:
        said += (
            f" The averages are not all of the same {word}s, so a difference between {word}s can "
            f"pass for another effect. In `glm`, put {word} in the formula."
        )
    return [said]


def lacking_people(subjects: Sequence[str], counts: np.ndarray) -> Counter[str]:
    """Add up how many values each person lacks, over their rows."""
    found = Counter[str]()
    for subject, count in zip(subjects, counts.tolist(), strict=True):
        found[subject] += count
    return +found


def name_people(lacking: Counter[str]) -> str:
    people = [f"{subject} ({count:,})" for subject, count in lacking.most_common()]
    return f"{len(people)} people lack some: {join_some(people, _NAMED)}."


def who_lacks(
    gaps: Gaps, subjects: Sequence[str], nodes: Sequence[str] = (), ends: np.ndarray | None = None
) -> str:
    """Name the people with gaps, the worst first; and any regions at the values' `ends`."""
    said = name_people(lacking_people(subjects, gaps.of_people()))
    if ends is None:
        return said
    most = np.full(len(nodes), -1)  # people who have any one value of a region
    np.maximum.at(most, ends.ravel(), np.tile(gaps.n, len(ends)))
    lacking = [k for k in np.argsort(most, kind="stable") if 0 <= most[k] < gaps.people]
    regions = [f"{nodes[k]} ({gaps.people - most[k]})" for k in lacking]
    if not regions:
        return said
    return f"{said} Regions, with how many lack them: {join_some(regions, _NAMED)}."


def missing_edges(
    result_set: ResultSet, subjects: Sequence[str], gaps: Gaps, filling: str
) -> list[str]:
    """Say which edges a method that needs whole connectomes uses. `filling` tells of its gaps."""
    if not gaps:
        return []
    used, nodes = usable_columns(gaps), result_set.parcels.names
    rule = "everyone has"
    if gaps.patterns[used].any():
        rule = f"at least {COMMON_SHARE:.0%} of the people have. {filling}".rstrip(".")
    who = who_lacks(gaps, subjects, nodes, np.array(np.triu_indices(len(nodes), 1)))
    said = f"{result_set.label}: using the {used.sum():,} of {len(used):,} edges that {rule}."
    return [SmallPrint(f"{said} {who}")]
