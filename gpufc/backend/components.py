"""Connected components. They are irregular and small, so the host finds them for every device."""

import numpy as np

from gpufc.backend.cpu.jit import inlined, kernel


@inlined
def _root(parents: np.ndarray, node: int) -> int:
    while parents[node] != node:
        node = parents[node]
    return node


@kernel
def edge_components(
    first: np.ndarray, second: np.ndarray, starts: np.ndarray, nodes: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return a node of each edge's component, and how many edges that has.

    Graph g has the edges from starts[g] to starts[g + 1].
    """
    roots, sizes = np.empty(len(first), np.int64), np.empty(len(first), np.int64)
    for graph in range(len(starts) - 1):
        parents, edges = np.arange(nodes), np.zeros(nodes, np.int64)
        for edge in range(starts[graph], starts[graph + 1]):
            a, b = _root(parents, first[edge]), _root(parents, second[edge])
            if edges[a] < edges[b]:  # the smaller joins the larger, which keeps the trees low
                a, b = b, a
            edges[a] += 1 + (edges[b] if a != b else 0)
            parents[b] = a
        for edge in range(starts[graph], starts[graph + 1]):
            roots[edge] = _root(parents, first[edge])
            sizes[edge] = edges[roots[edge]]
    return roots, sizes


@inlined
def _lower(cluster: np.ndarray, cubed: float, is_voxel: bool) -> None:
    """Add the integral of extent^E height^2, from the cluster's last height down to a new one."""
    cluster[2] += (np.sqrt(cluster[0]) if is_voxel else cluster[0]) * (cluster[1] - cubed) / 3
    cluster[1] = cubed


@kernel
def enhance(
    values: np.ndarray,
    order: np.ndarray,
    starts: np.ndarray,
    neighbours: np.ndarray,
    is_voxel: np.ndarray,
) -> np.ndarray:
    """Return the size of each value's TFCE, each sign apart. `order` has the largest size first.

    Clusters only grow as the height falls, so one pass gives the exact integral.
    """
    parents = np.full(len(values), -1, np.int32)
    # Its extent, its last height cubed, and its integral less that of its parent.
    clusters = np.zeros((len(values), 3))
    for node in order:
        cubed, own = abs(np.float64(values[node])) ** 3, np.int64(node)
        parents[node], clusters[node, 0], clusters[node, 1] = node, 1, cubed
        for other in neighbours[starts[node] : starts[node + 1]]:
            if parents[other] < 0 or (values[other] < 0) != (values[node] < 0):
                continue
            root = np.int64(other)
            while parents[root] != root:
                root = parents[root]
            if root != own:
                _lower(clusters[root], cubed, is_voxel[root])
                own, joining = (root, own) if clusters[root, 0] >= clusters[own, 0] else (own, root)
                parents[joining] = own
                clusters[own, 0] += clusters[joining, 0]
                clusters[joining, 2] -= clusters[own, 2]
    for node in range(len(values)):
        if parents[node] == node:
            _lower(clusters[node], 0.0, is_voxel[node])
    out = np.empty(len(values))
    for node in range(len(values)):
        above, out[node] = node, clusters[node, 2]
        while parents[above] != above:
            above = parents[above]
            out[node] += clusters[above, 2]
    return out
