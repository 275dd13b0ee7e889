"""Delays, seed maps and graph measures of arrays."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from gpufc.arrays.devices import DevicePlacement, checked_tr, on_host
from gpufc.arrays.people import numbers
from gpufc.backend import Array
from gpufc.errors import InputError
from gpufc.scan.denoising.censoring import keep_flags
from gpufc.scan.denoising.design import need_tr
from gpufc.scan.measures import delays, graphs
from gpufc.scan.measures.joining import zscore
from gpufc.scan.measures.seeds import fisher_z


def _both(placing: DevicePlacement, x: Any, y: Any, name: str) -> tuple[Array, Array]:
    x, y = placing.series(x, min_frames=2), None if y is None else placing.series(y, name)
    if y is not None and len(y) != len(x):
        raise InputError(
            f"x has {len(x)} frames, and {name} has {len(y)}. Give both as frames x series."
        )
    return x, y


def _kept(
    placing: DevicePlacement, x: Any, y: Any, tr: float, max_lag: float, keep: Any
) -> tuple[delays.LagPlan, Array, Array]:
    x, y = _both(placing, x, y, "y")
    flags = keep_flags(None if keep is None else on_host(keep), len(x))
    plan = delays.plan_lags([flags], need_tr(checked_tr(tr), "a delay"), max_lag)
    rows = slice(None) if flags.all() else placing.backend.upload(np.flatnonzero(flags))
    return plan, x[rows], None if y is None else y[rows]


def time_delays(
    x: Any,
    y: Any = None,
    *,
    tr: float,
    max_lag: float = 4.0,
    keep: Any = None,
    peaks: bool = False,
    device: str | None = None,
) -> Any:
    """Return how many seconds each series of x is later than each of y.

    Parameters
    ----------
    x, y : array, frames x series
        Without y, x stands for it, and the result is antisymmetric.
    tr, max_lag : float
        In seconds. A delay beyond `max_lag` is NaN.
    keep : array of booleans or of indices, optional
        The frames that are not censored.
    peaks : bool
        Also return the correlation at each delay.

    Examples
    --------
    >>> t = np.arange(0, 600, 2.0)[:, None]
    >>> round(float(time_delays(np.sin((t - [0.5, 0]) / 4), tr=2.0)[0, 1]), 1)
    0.5
    """
    placing = DevicePlacement.of(x, device)
    plan, x, y = _kept(placing, x, y, tr, max_lag, keep)
    x, y = plan.pack(placing.backend, x), None if y is None else plan.pack(placing.backend, y)
    found = tuple(map(placing.answer, placing.backend.lag_matrices(x, y, plan.search, bool(peaks))))
    return found if peaks else found[0]


def lag_projection(
    x: Any,
    y: Any = None,
    *,
    tr: float,
    max_lag: float = 4.0,
    keep: Any = None,
    weighted: bool = False,
    device: str | None = None,
) -> Any:
    """Return the mean of each row of `time_delays`, without ever holding that matrix.

    `weighted` weighs each delay by 1 / tan^2(pi/2 (1 - |r|)), and leaves out a series with itself.
    """
    placing = DevicePlacement.of(x, device)
    plan, x, y = _kept(placing, x, y, tr, max_lag, keep)
    both = delays.projections(
        placing.backend, plan, x.shape[1], delays.whole(x), None if y is None else delays.whole(y)
    )
    return placing.answer(both[int(bool(weighted))])


def seed_maps(x: Any, seeds: Any, *, device: str | None = None) -> Any:
    """Return the Fisher z of each seed's series with each series of x, as seeds x series.

    Both are frames x series; `parcellate` makes the seeds' series from labels.
    """
    placing = DevicePlacement.of(x, device)
    x, seeds = (zscore(placing.backend, one) for one in _both(placing, x, seeds, "seeds"))
    return placing.answer(fisher_z(placing.backend, seeds, x))


def graph_measures(
    matrix: Any, *, costs: Sequence[float] = graphs.COSTS, efficiency: str = "wang"
) -> dict[str, np.ndarray]:
    """Return strength, betweenness, clustering and local_efficiency, each as costs x nodes.

    Parameters
    ----------
    matrix : array, nodes x nodes
        Weights, used as they are. Give r rather than z: clustering assumes weights up to 1.
    costs : shares of all possible edges to keep, the strongest positive ones first
    efficiency : {"wang", "original"}
        The form of Wang et al. (2016), or of Rubinov and Sporns (2010).

    Examples
    --------
    >>> star = [[0, 1, 1], [1, 0, 0], [1, 0, 0]]
    >>> graph_measures(star, costs=[1])["betweenness"]
    array([[1., 0., 0.]])
    """
    graphs.check_costs(costs := np.atleast_1d(costs).tolist(), efficiency)
    found = graphs.graph_measures(graphs.symmetric(on_host(matrix)), costs, efficiency)
    return dict(zip(graphs.MEASURES, found, strict=True))


def normalise_structural(counts: Any, centroids_mm: Any, volumes: Any) -> np.ndarray:
    """Return streamline counts over two regions' distance, and over their mean volume."""
    n = len(counts := graphs.symmetric(on_host(counts)))
    places = numbers("centroids_mm", centroids_mm, n, 2)
    return graphs.normalise_structural(counts, places, numbers("volumes", volumes, n))
