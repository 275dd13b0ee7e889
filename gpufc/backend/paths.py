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
def _bits(x: float) -> np.int64:
    """Floats from 0 up sort as their bits do, and the least of some integers goes into SIMD."""
    return np.float64(x).view(np.int64)


@kernel
def _least(values: np.ndarray) -> int:
    """Return the place of the first least value."""
    bits, least, place = values.view(np.int64), _bits(np.inf), len(values)
    for k in range(len(bits)):
        least = min(least, bits[k])
    for k in range(len(bits)):
        place = min(place, k if bits[k] == least else len(bits))
    return place


@kernel
def _greatest(values: np.ndarray, is_counted: np.ndarray) -> float:
    bits, greatest = values.view(np.int64), 0
    for k in range(len(bits)):
        greatest = max(greatest, bits[k] * is_counted[k])
    return np.int64(greatest).view(np.float64)


@kernel
def betweenness(starts: np.ndarray, ends: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """Count the shortest paths through each node (Brandes 2001), of a symmetric sparse graph.

    Each node's edges go from the shortest up, so that the search can leave them at the first that
    leads beyond every node.
    """
    n = len(starts) - 1
    total, order, before = np.zeros(n), np.empty(n, np.int64), np.empty(n, np.int64)
    is_linked = starts[1:] > starts[:-1]
    for source in range(n):
        distance, waiting, paths = np.full(n, np.inf), np.full(n, np.inf), np.zeros(n)
        distance[source] = waiting[source] = 0
        paths[source], reached, furthest = 1, 0, np.inf
        for step in range(n):
            node = _least(waiting)
            if waiting[node] == np.inf:
                break
            waiting[node], order[reached] = np.inf, node
            reached += 1
            here = distance[node]
            if step % 8 == 7:
                furthest = _greatest(distance, is_linked)
            for k in range(starts[node], starts[node + 1]):
                other, further = ends[k], here + lengths[k]
                if further > furthest:
                    break
                if further < distance[other]:
                    distance[other] = waiting[other] = further
                    paths[other], before[other] = paths[node], node
                elif further == distance[other]:
                    paths[other] += paths[node]
                    before[other] = -1  # several come before it
        dependency = np.zeros(n)
        for node in order[reached - 1 : 0 : -1]:
            total[node] += dependency[node]
            if before[node] >= 0:
                dependency[before[node]] += 1 + dependency[node]
                continue
            for k in range(starts[node], starts[node + 1]):
                if distance[ends[k]] + lengths[k] == distance[node]:
                    dependency[ends[k]] += (1 + dependency[node]) / paths[node] * paths[ends[k]]
    return total


@kernel
def _through_any(first: np.ndarray, second: np.ndarray) -> float:
    least = _bits(np.inf)
    for k in range(len(first)):
        least = min(least, _bits(first[k] + second[k]))
    return np.int64(least).view(np.float64)


@kernel
def _through_one(distances: np.ndarray) -> None:
    """Allow symmetric lengths the paths of two edges: a row at a time, through four neighbours."""
    n = len(distances)
    row, neighbours = np.empty(n), np.empty(n + 3, np.uintp)
    for i in range(1, n):
        count, width = 0, np.uintp(min((i + 7) // 8 * 8, n))  # whole vectors
        for m in range(n):
            neighbours[count], row[m] = m, distances[i, m]
            count += distances[i, m] < np.inf
        neighbours[count : count + 3] = i  # infinitely far from itself
        for first in range(0, count, 4):
            m0, m1 = neighbours[first], neighbours[first + 1]
            m2, m3 = neighbours[first + 2], neighbours[first + 3]
            d0, d1, d2, d3 = distances[i, m0], distances[i, m1], distances[i, m2], distances[i, m3]
            for j in range(width):
                a = min(d0 + distances[m0, j], d1 + distances[m1, j])
                b = min(d2 + distances[m2, j], d3 + distances[m3, j])
                row[j] = min(row[j], min(a, b))
        for j in range(i):
            distances[i, j] = row[j]
    for i in range(n):
        for j in range(i):
            distances[j, i] = distances[i, j]


@kernel
def _shorten(distances: np.ndarray) -> None:
    """Turn symmetric lengths, infinite on the diagonal, into distances.

    Each round doubles the edges that a path may have. A path with more than that leaves and
    arrives by an edge, and has others between, so most pairs need no round after the first.
    """
    n, edges, has_changed = len(distances), 2, True
    _through_one(distances)
    nearest = np.array([row[_least(row)] for row in distances])
    while has_changed:
        between, has_changed = (edges - 1) * nearest.min(), False
        for i in range(n):
            for j in range(i):
                if distances[i, j] > nearest[i] + nearest[j] + between:
                    shorter = _through_any(distances[i], distances[j])
                    if shorter < distances[i, j]:
                        distances[i, j] = distances[j, i] = shorter
                        has_changed = True
        edges *= 2


@kernel
def neighbour_paths(weights: np.ndarray, lengths: np.ndarray, takes_root: bool) -> np.ndarray:
    """Return each node's sum of w w / d over pairs of its neighbours, with paths among those.

    A missing edge, and the diagonal, are infinitely long. With `takes_root`, d is a cube root.
    """
    sums = np.zeros(len(weights))
    for node in range(len(weights)):
        neighbours = np.flatnonzero(weights[node]).astype(np.uintp)
        if len(neighbours) < 2:
            continue
        own, distances = weights[node][neighbours], np.empty((len(neighbours), len(neighbours)))
        for i in range(len(neighbours)):
            row, among = lengths[neighbours[i]], distances[i]
            for j in range(len(neighbours)):
                among[j] = row[neighbours[j]]
        _shorten(distances)
        for i in range(len(neighbours)):
            among, total = np.cbrt(distances[i, :i]) if takes_root else distances[i, :i], 0.0
            for j in range(i):
                total += own[j] / among[j]
            sums[node] += 2 * own[i] * total
    return sums
