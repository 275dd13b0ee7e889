"""Shortest paths. They are irregular and small, so the host finds them for every device."""

import heapq

import numpy as np
from scipy.sparse import csr_array

from gpufc.backend.cpu.jit import kernel


def nearby(graph: csr_array, sources: np.ndarray, radius: float) -> csr_array:
    """Return sources x nodes distances up to the radius; a source's own 0 is stored too."""
    edges = graph.indptr.astype(np.int64), graph.indices.astype(np.int64), graph.data
    starts, nodes, distances = _dijkstra(*edges, np.asarray(sources, np.int64), float(radius))
    return csr_array((distances, nodes, starts), (len(sources), graph.shape[0]))


@kernel
def _dijkstra(
    starts: np.ndarray, ends: np.ndarray, lengths: np.ndarray, sources: np.ndarray, radius: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    best = np.full(len(starts) - 1, np.inf)
    offsets = np.zeros(len(sources) + 1, np.int64)
    nodes, distances = [sources[0] for _ in range(0)], [radius for _ in range(0)]
    for row, source in enumerate(sources):
        best[source], heap = 0.0, [(0.0, source)]
        while heap:
            distance, node = heapq.heappop(heap)
            if distance > best[node]:
                continue
            nodes.append(node)
            distances.append(distance)
            for k in range(starts[node], starts[node + 1]):
                further = distance + lengths[k]
                if further <= radius and further < best[ends[k]]:
                    best[ends[k]] = further
                    heapq.heappush(heap, (further, ends[k]))
        offsets[row + 1] = len(nodes)
        for k in range(offsets[row], len(nodes)):
            best[nodes[k]] = np.inf
    return offsets, np.array(nodes), np.array(distances)
