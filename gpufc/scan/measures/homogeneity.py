"""Regional homogeneity (Zang et al. 2004): Kendall's W of each series with its neighbours."""

from collections.abc import Callable

import numpy as np
from scipy.sparse import csr_array

from gpufc.backend import Array, Backend, Sparse

_STRIP_VALUES = 2**16  # transposed at once, within the cache


def _by_series(backend: Backend, x: Array) -> Array:
    out = backend.xp.empty(x.shape[::-1], np.float32)
    step = max(backend.batch_values, _STRIP_VALUES) // len(x) + 1
    for left in range(0, len(out), step):
        out[left : left + step] = x[:, left : left + step].T
    return out


def kendall_w(
    backend: Backend, columns: Callable[[np.ndarray], Array], groups: csr_array, tile_columns: int
) -> np.ndarray:
    """Return each group's W. `columns` gives finite float32 series, `tile_columns` at most."""
    found, spans = np.empty(groups.shape[0]), [(0, groups.shape[0])]
    while spans:
        start, stop = spans.pop()
        tile = groups[start:stop]
        is_needed = np.zeros(groups.shape[1], bool)
        is_needed[tile.indices] = True
        if is_needed.sum() > tile_columns and stop - start > 1:
            spans += (start, (start + stop) // 2), ((start + stop) // 2, stop)
            continue
        ranks = backend.ranks(_by_series(backend, columns(np.flatnonzero(is_needed))))
        members = (is_needed.cumsum() - 1)[tile.indices].astype(np.int32)
        on_device = Sparse(
            backend.upload(tile.indptr.astype(np.int64)), backend.upload(members), None
        )
        squares, frames = backend.squared_rank_sums(ranks, on_device), ranks.shape[1]
        sizes = np.diff(tile.indptr).astype(np.float64)
        found[start:stop] = 12 * backend.download(squares) / (sizes**2 * (frames**3 - frames))
    return found
