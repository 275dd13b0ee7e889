"""Means that pass over undefined values."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import islice

import numpy as np


def defined_mean(arrays: Iterable[np.ndarray]) -> np.ndarray:
    """Return the mean of some arrays, wherever any of them has a value."""
    if isinstance(arrays, np.ndarray) and arrays.ndim == 1:  # too many to take one at a time
        defined = arrays[~np.isnan(arrays)]
        return np.asarray(defined.mean(dtype=float) if len(defined) else np.nan)
    total, count = np.zeros(()), np.zeros((), int)
    for array in arrays:
        total = total + np.where(np.isnan(array), 0, array.astype(float))
        count = count + ~np.isnan(array)
    return total / np.where(count, count, np.nan)


def person_means(rows: Iterable[np.ndarray], person: np.ndarray) -> Iterator[np.ndarray]:
    """Yield the mean of each person's rows, with a gap wherever one has. `person` ascends."""
    rows = iter(rows)
    return (np.mean(list(islice(rows, count)), 0, float) for count in np.bincount(person))


def mean_by_network(values: np.ndarray, networks: Sequence[str]) -> dict[str, np.ndarray]:
    """Return the mean over the last axis for each network, and for all nodes."""
    nodes = np.moveaxis(values, -1, 0)
    named = filter(None, dict.fromkeys(networks))
    means = {name: defined_mean(nodes[np.equal(networks, name)]) for name in named}
    return means | {"all": defined_mean(nodes)}
