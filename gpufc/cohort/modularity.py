"""How much of a connectome's positive weight lies within the atlas's own networks."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from gpufc.cohort.rows import CohortMatrix
from gpufc.errors import InputError


def modularity(rows: CohortMatrix, networks: Sequence[str], is_fisher_z: bool) -> np.ndarray:
    """Return each connectome's Q (Newman 2006), over the parcels that have a network.

    With W the sum of all weights, w that within networks, and s each network's strength,
    Q = w / W - sum (s / 2W)^2. Fisher z is turned back into r first.
    """
    backend, xp = rows.backend, rows.backend.xp
    shares = _shares(tuple(networks), rows.columns.tobytes())
    on_device, parts = backend.upload(shares), []
    for _, block in rows.blocks(np.float32):
        parts.append(xp.maximum(xp.tanh(block) if is_fisher_z else block, 0) @ on_device)
    sums = backend.download(xp.concatenate(parts)).astype(np.float64)
    strengths, twice_all = sums[:, :-1], sums[:, :-1].sum(axis=1)
    twice_all[twice_all == 0] = np.nan
    return 2 * sums[:, -1] / twice_all - np.square(strengths).sum(axis=1) / twice_all**2


@lru_cache(1)
def _shares(networks: tuple[str, ...], column_flags: bytes) -> np.ndarray:
    """Return what each edge adds to each network's strength, and then to the weight within."""
    columns = np.frombuffer(column_flags, bool)
    names, codes = np.unique(list(networks), return_inverse=True)
    if not 2 <= np.count_nonzero(names != "") < len(networks):
        raise InputError("The atlas has no networks. Give its table a column 'network'.")
    first, second = (codes[end[columns]] for end in np.triu_indices(len(networks), 1))
    counted = np.flatnonzero((names[first] != "") & (names[second] != ""))
    shares = np.zeros((len(first), len(names) + 1), np.float32)
    shares[counted, first[counted]] = 1
    shares[counted, second[counted]] += 1
    shares[counted, -1] = (first == second)[counted]
    return shares
