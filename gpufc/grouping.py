"""Grouping things, and putting labels in order."""

from collections import defaultdict
from collections.abc import Callable, Iterable
from typing import TypeVar

Item = TypeVar("Item")


def grouped(items: Iterable[Item], key: Callable[[Item], object]) -> list[list[Item]]:
    """Return the items that share each key, in the order in which they come."""
    groups = defaultdict(list)
    for item in items:
        groups[key(item)].append(item)
    return list(groups.values())


def label_order(label: str) -> str:
    """Return a key that sorts numbers by their value, such as session 2 before session 10."""
    return label.zfill(64) if label.isdecimal() else label
