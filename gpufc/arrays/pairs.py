"""Delays, seed maps and graph measures of arrays."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from gpufc.arrays.devices import DevicePlacement, checked_tr, takes_cupy
from gpufc.arrays.people import checked_numbers
from gpufc.backend import Array
from gpufc.docstrings import fill_doc
from gpufc.errors import InputError
from gpufc.scan.denoising.censoring import keep_flags
from gpufc.scan.denoising.design import need_tr
from gpufc.scan.measures import delays, graphs
from gpufc.scan.measures.joining import zscore
from gpufc.scan.measures.seeds import fisher_z


def _paired_series(
    placement: DevicePlacement, x: ArrayLike | Array, y: ArrayLike | Array | None, y_name: str
) -> tuple[Array, Array]:
    """Return x and y on the device, with as many frames as each other. A y of None stays None."""
    x_series = placement.series(x, min_frames=2)
    if y is None:
        return x_series, None
    y_series = placement.series(y, y_name)
    if len(y_series) != len(x_series):
        raise InputError(
            f"x has {len(x_series)} frames, and {y_name} has {len(y_series)}. Give both as "
            "frames x series."
        )
    return x_series, y_series


def _plan_and_censor(
    placement: DevicePlacement,
    x: ArrayLike | Array,
    y: ArrayLike | Array | None,
    tr: float,
    max_lag: float,
    keep: ArrayLike | None,
) -> tuple[delays.LagPlan, Array, Array]:
    """Return the plan of the search for delays, and the kept frames of x and y on the device."""
    x_series, y_series = _paired_series(placement, x, y, "y")
    is_kept = keep_flags(None if keep is None else np.asarray(keep), len(x_series))
    plan = delays.plan_lags([is_kept], need_tr(checked_tr(tr), "a delay"), max_lag)
    rows = slice(None) if is_kept.all() else placement.backend.upload(np.flatnonzero(is_kept))
    return plan, x_series[rows], None if y_series is None else y_series[rows]


@fill_doc
@takes_cupy("x", "y")
def time_delays(
    x: ArrayLike | Array,
    y: ArrayLike | Array | None = None,
    *,
    tr: float,
    max_lag: float = 4.0,
    keep: ArrayLike | None = None,
    peaks: bool = False,
    device: str | None = None,
) -> Array | tuple[Array, Array]:
    """Estimate by how many seconds each series is later than each other.

    A delay is the lag at which two series' cross-correlation is most extreme, in the direction
    of their correlation at no lag. A parabola through that lag and its neighbours refines it to
    a fraction of a frame.

    Parameters
    ----------
    %(x)s
    %(y_reference)s
    %(tr)s
    %(max_lag)s
    %(keep)s
    peaks : bool, default=False
        Also return the correlation at each delay.
    %(device)s

    Returns
    -------
    delays : array of shape (n_series, n_references)
        Float32 seconds, in NumPy or CuPy as `x` is. ``delays[i, j]`` is positive if ``x[:, i]``
        is later than ``y[:, j]``. It is NaN where no peak lies within `max_lag`, or a series is
        constant or not finite. Without `y`, the matrix is square and antisymmetric.
    peak_correlations : array of shape (n_series, n_references)
        The height of each parabola, which is NaN where the delay is. Only if `peaks` is True.

    See Also
    --------
    lag_projection : The mean of each row, for more series than this matrix could hold.

    References
    ----------
    %(lag_references)s

    Examples
    --------
    The first wave follows the second by 0.5 s, a quarter of a frame:

    >>> import gpufc
    >>> import numpy as np
    >>> seconds = np.arange(0, 600, 2.0)
    >>> x = np.column_stack([np.sin((seconds - 0.5) / 4), np.sin(seconds / 4)])
    >>> delays = gpufc.time_delays(x, tr=2.0)
    >>> print(f"{delays[0, 1]:.1f} {delays[1, 0]:.1f}")
    0.5 -0.5
    """
    placement = DevicePlacement.of(x, device)
    backend = placement.backend
    plan, x_series, y_series = _plan_and_censor(placement, x, y, tr, max_lag, keep)
    x_series = plan.pack(backend, x_series)
    if y_series is not None:
        y_series = plan.pack(backend, y_series)
    seconds, peak_r = backend.lag_matrices(x_series, y_series, plan.search, bool(peaks))
    if peaks:
        return placement.answer(seconds), placement.answer(peak_r)
    return placement.answer(seconds)


@fill_doc
@takes_cupy("x", "y")
def lag_projection(
    x: ArrayLike | Array,
    y: ArrayLike | Array | None = None,
    *,
    tr: float,
    max_lag: float = 4.0,
    keep: ArrayLike | None = None,
    weighted: bool = False,
    device: str | None = None,
) -> Array:
    """Estimate by how many seconds each series is later than the others, on average.

    This is the mean of the defined values in each row of `time_delays`. That matrix is never
    held, so `x` may have a series for every voxel.

    Parameters
    ----------
    %(x)s
    %(y_reference)s
    %(tr)s
    %(max_lag)s
    %(keep)s
    weighted : bool, default=False
        Weigh each delay by 1 / tan^2(pi/2 (1 - abs(r))), where r is the pair's correlation at no
        lag. Pairs with abs(r) above 1 - 1e-5, such as a series with itself, are then left out;
        the plain mean counts that delay of 0.
    %(device)s

    Returns
    -------
    array of shape (n_series,)
        Float32 seconds, positive for a late series, in NumPy or CuPy as `x` is. It is NaN for a
        series that has no delay to average.

    References
    ----------
    %(lag_references)s

    Examples
    --------
    Three waves, each a second after the one before:

    >>> import gpufc
    >>> import numpy as np
    >>> seconds = np.arange(0, 600, 2.0)
    >>> x = np.column_stack([np.sin((seconds - delay) / 4) for delay in (0, 1, 2)])
    >>> early, middle, late = gpufc.lag_projection(x, tr=2.0)
    >>> print(f"{early:.1f} {abs(middle):.1f} {late:.1f}")
    -1.0 0.0 1.0
    """
    placement = DevicePlacement.of(x, device)
    plan, x_series, y_series = _plan_and_censor(placement, x, y, tr, max_lag, keep)
    x_tiles = delays.whole(x_series)
    y_tiles = None if y_series is None else delays.whole(y_series)
    means = delays.projections(placement.backend, plan, x_series.shape[1], x_tiles, y_tiles)
    return placement.answer(means[1] if weighted else means[0])


@fill_doc
@takes_cupy("x", "seeds")
def seed_maps(
    x: ArrayLike | Array, seeds: ArrayLike | Array, *, device: str | None = None
) -> Array:
    """Correlate each seed with every series, and return the Fisher z.

    Parameters
    ----------
    %(x)s
    seeds : array-like of shape (n_frames, n_seeds)
        The series of the seeds. `parcellate` makes them from labels.
    %(device)s

    Returns
    -------
    array of shape (n_seeds, n_series)
        The arctanh of Pearson's r, as float32, in NumPy or CuPy as `x` is. It stays finite, since
        r is clipped at 1 - 1e-7. It is NaN for a series or seed that is constant or not finite.

    Examples
    --------
    The first three series share a signal, and a seed in two of them finds the third:

    >>> import gpufc
    >>> import numpy as np
    >>> rng = np.random.default_rng(0)
    >>> x = rng.normal(size=(200, 5))
    >>> x[:, :3] += 2 * rng.normal(size=(200, 1))
    >>> seeds = gpufc.parcellate(x, labels=[1, 1, 0, 0, 0])
    >>> gpufc.seed_maps(x, seeds) > 0.5
    array([[ True,  True,  True, False, False]])
    """
    placement = DevicePlacement.of(x, device)
    backend = placement.backend
    series, seed_series = _paired_series(placement, x, seeds, "seeds")
    series = zscore(backend, series)
    seed_series = zscore(backend, seed_series)
    return placement.answer(fisher_z(backend, seed_series, series))


@takes_cupy()
def graph_measures(
    matrix: ArrayLike, *, costs: Sequence[float] = graphs.COSTS, efficiency: str = "wang"
) -> dict[str, np.ndarray]:
    """Compute weighted measures of each node of a connectome, at several costs.

    The measures equal those of the Brain Connectivity Toolbox. They are computed on the CPU.

    Parameters
    ----------
    matrix : array-like of shape (n_nodes, n_nodes)
        The weights: symmetric, or in one triangle with zeros in the other. They are not
        rescaled, so give r rather than z: clustering assumes weights of up to 1. The diagonal is
        ignored, and a node whose edges are all NaN is left out of the graph.
    costs : sequence of float, default=(0.05, 0.1, ..., 0.5)
        For each graph, the share of all possible edges to keep, above 0 and up to 1. The
        strongest are kept first, and only positive ones ever are.
    efficiency : {"wang", "original"}, default="wang"
        The form of local efficiency: that of Wang et al., or that of Rubinov and Sporns.

    Returns
    -------
    dict of numpy.ndarray of shape (n_costs, n_nodes)
        "strength" is the sum of a node's weights. "betweenness" takes 1 / weight as an edge's
        length, and is divided by (n - 1)(n - 2) for n nodes. "clustering" is Onnela's
        coefficient, and "local_efficiency" has the form chosen. All are NaN for a node that is
        left out, and for a graph of under 3 nodes.

    References
    ----------
    .. [1] Rubinov and Sporns (2010), for the toolbox and its measures.
    .. [2] Wang et al. (2016), for the default form of local efficiency.

    Examples
    --------
    In a star, every path between two other nodes passes through the hub:

    >>> import gpufc
    >>> star = [[0, 0.5, 0.5], [0.5, 0, 0], [0.5, 0, 0]]
    >>> measures = gpufc.graph_measures(star, costs=[1])
    >>> measures["strength"]
    array([[1. , 0.5, 0.5]])
    >>> measures["betweenness"]
    array([[1., 0., 0.]])
    """
    costs = np.atleast_1d(costs).tolist()
    graphs.check_costs(costs, efficiency)
    measures = graphs.graph_measures(graphs.symmetric(np.asarray(matrix)), costs, efficiency)
    return dict(zip(graphs.MEASURES, measures, strict=True))


@takes_cupy()
def normalise_structural(
    counts: ArrayLike, centroids_mm: ArrayLike, volumes: ArrayLike
) -> np.ndarray:
    """Correct streamline counts for the distance between regions, and for their size.

    A count S between regions i and j becomes S / (D (Vi + Vj) / 2), where D is the straight
    distance between their centroids, and V is a region's volume.

    Parameters
    ----------
    counts : array-like of shape (n_regions, n_regions)
        The streamlines between each two regions: symmetric, or in one triangle with zeros in
        the other.
    centroids_mm : array-like of shape (n_regions, 3)
        The coordinates of each region's centroid, in mm. All must be finite.
    volumes : array-like of shape (n_regions,)
        The volume of each region, in cubic mm.

    Returns
    -------
    numpy.ndarray of shape (n_regions, n_regions)
        Symmetric float64 weights, with a diagonal of 0. An edge is NaN where its distance or its
        mean volume is not above 0.

    Examples
    --------
    600 streamlines, over 10 mm and a mean volume of 200 cubic mm:

    >>> import gpufc
    >>> counts = [[0, 600], [0, 0]]
    >>> gpufc.normalise_structural(counts, [[0, 0, 0], [10, 0, 0]], volumes=[100, 300])
    array([[0. , 0.3],
           [0.3, 0. ]])
    """
    matrix = graphs.symmetric(np.asarray(counts))
    n_regions = len(matrix)
    return graphs.normalise_structural(
        matrix,
        checked_numbers("centroids_mm", centroids_mm, n_regions, ndim=2),
        checked_numbers("volumes", volumes, n_regions),
    )
