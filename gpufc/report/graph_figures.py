"""The figure of `gpufc graph`."""

from collections.abc import Sequence

import matplotlib
import numpy as np

from gpufc.report.figures import panels, png
from gpufc.report.page import Figure
from gpufc.scan.measures.graphs import MEASURES
from gpufc.store.results.sets import ResultSet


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
        if len(networks) <= 21:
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
