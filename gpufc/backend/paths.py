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
    # Empty lists, written so that Numba can infer their types.
    nodes = [sources[0] for _ in range(0)]
    distances = [radius for _ in range(0)]
    for row, source in enumerate(sources):
        best[source] = 0.0
        heap = [(0.0, source)]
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


@kernel
def betweenness(lengths: np.ndarray) -> np.ndarray:
    """Count the shortest paths through each node (Brandes 2001). A missing edge is infinite."""
    n = len(lengths)
    total, order = np.zeros(n), np.empty(n, np.int64)
    for source in range(n):
        distance, waiting, paths = np.full(n, np.inf), np.full(n, np.inf), np.zeros(n)
        distance[source] = waiting[source] = 0
        paths[source] = 1
        reached = 0
        while waiting.min() < np.inf:
            node = waiting.argmin()
            waiting[node] = np.inf
            order[reached] = node
            reached += 1
            here, row = distance[node], lengths[node]
            for other in range(n):
                further = here + row[other]
                if further < distance[other]:
                    distance[other] = waiting[other] = further
                    paths[other] = paths[node]
                elif further == distance[other] and further < np.inf:
                    paths[other] += paths[node]
        dependency = np.zeros(n)
        for node in order[reached - 1 : 0 : -1]:
            total[node] += dependency[node]
            share = (1 + dependency[node]) / paths[node]
            here, row = distance[node], lengths[node]
            for other in range(n):
                dependency[other] += share * paths[other] * (distance[other] + row[other] == here)
    return total


@kernel
def all_pairs(lengths: np.ndarray) -> None:
    """Turn lengths into shortest distances, by Floyd and Warshall's method in SIMD."""
    for via in range(len(lengths)):
        onward = lengths[via].copy()
        for start in range(len(lengths)):
            row, first = lengths[start], lengths[start, via]
            for end in range(len(row) if first < np.inf else 0):
                further, known = first + onward[end], row[end]
                row[end] = further if further < known else known
