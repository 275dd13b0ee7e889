"""The figures of `gpufc graph`."""

from collections.abc import Sequence

import matplotlib
import numpy as np

from gpufc.report.figures import BLUE, panels, png
from gpufc.report.page import Figure
from gpufc.scan.measures.graphs import MEASURES
from gpufc.store.results.sets import ResultSet


def at_one_cost(result_set: ResultSet, cost: float, values: np.ndarray) -> Figure:
    """Draw measures x nodes: each node as a dot in its network's row, or all as a histogram."""
    networks = result_set.parcels.networks
    names = list(dict.fromkeys(networks))
    is_one = len(names) == 1
    with panels(len(MEASURES), 2.2, max(2.0, 0.16 * len(names)), sharey=not is_one) as (
        figure,
        axes,
    ):
        for ax, name, measure in zip(axes, MEASURES, values, strict=True):
            if is_one:
                ax.hist(measure[np.isfinite(measure)], 25, color=BLUE)
            else:
                ax.plot(
                    measure, [*map(names.index, networks)], "o", color=BLUE, markersize=3, alpha=0.5
                )
                ax.set_yticks(range(len(names)), [network[:20] or "other" for network in names])
            ax.set_xlabel(name.replace("_", " ").capitalize())
        axes[0].set_ylabel("Nodes" if is_one else "")
        caption = (
            f"{result_set.label}: each node's mean over {len(result_set.people)} people, at a "
            f"cost of {cost:g}."
        )
        return Figure(f"graph_{result_set.atlas}_{result_set.variant}", caption, png(figure))


def over_costs(
    result_set: ResultSet, costs: Sequence[float], networks: dict[str, np.ndarray]
) -> Figure:
    colours = matplotlib.colormaps["tab10" if len(networks) < 12 else "tab20"]
    with panels(len(MEASURES), 2.2, 2.3) as (figure, axes):
        for index, (name, values) in enumerate(networks.items()):
            style = (
                {"color": "k", "linewidth": 1.8}
                if name == "all"
                else {"color": colours(index % 20)}
            )
            for ax, measure in zip(axes, values, strict=True):
                ax.plot(costs, measure, marker=".", markersize=3, label=name, **style)
        for ax, name in zip(axes, MEASURES, strict=True):
            ax.set(title=name.replace("_", " ").capitalize(), xlabel="Cost")
        if 1 < len(networks) <= 21:
            figure.legend(
                handles=list(axes[0].lines),
                loc="outside right center",
                ncols=1 + len(networks) // 12,
            )
        caption = (
            f"{result_set.label}: the mean of each network's nodes over {len(result_set.people)} "
            "people."
        )
        return Figure(f"graph_{result_set.atlas}_{result_set.variant}", caption, png(figure))
