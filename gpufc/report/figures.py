"""The style that all Matplotlib figures share. None of them touches pyplot's global state."""

import io
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure as Canvas
from matplotlib.image import AxesImage

from gpufc.report.drawings import colour_limit, ordered

BLUE, RED, GREY = "#2166ac", "#b2182b", "#8a939e"
DIVERGING = matplotlib.colormaps["RdBu_r"].with_extremes(bad="#c4c8cd")
SEQUENTIAL = matplotlib.colormaps["inferno"].with_extremes(bad="#c4c8cd")
MOST_PANELS = 12
_STYLE: dict[Any, Any] = {
    "font.size": 8,
    "axes.titlesize": 9,
    "axes.linewidth": 0.6,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "legend.frameon": False,
    "lines.linewidth": 1,
    "image.interpolation": "nearest",
    "text.parse_math": False,  # a label with dollar signs is text
}


@contextmanager
def canvas(width: float, height: float) -> Iterator[Canvas]:
    with matplotlib.rc_context(_STYLE):
        yield Canvas((width, height), 200, layout="constrained")


@contextmanager
def panels(
    count: int, width: float, height: float, across: int = 4, **options: Any
) -> Iterator[tuple[Canvas, list[Axes]]]:
    """Yield a figure with this many axes, each of this size in inches."""
    columns = min(count, across)
    rows = -(-count // columns)
    with canvas(width * columns + 0.6, height * rows) as figure:
        axes = list(figure.subplots(rows, columns, squeeze=False, **options).flat)
        for spare in axes[count:]:
            spare.remove()
        yield figure, axes[:count]


def png(figure: Canvas) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png")
    return buffer.getvalue()


def draw_matrix(
    axes: Axes, matrix: np.ndarray, networks: Sequence[str] | None, limit: float | None = None
) -> AxesImage:
    """Draw a parcels x parcels matrix by network, or with None as it is. Return its image."""
    order, spans = (np.arange(len(matrix)), []) if networks is None else ordered(matrix, networks)
    if networks is not None and not spans:
        axes.set(xticks=[], yticks=[], xlabel="Parcels, in order of similarity")
    limit, n = limit or colour_limit(matrix), len(order)
    image = axes.imshow(
        matrix[np.ix_(order, order)], DIVERGING, vmin=-limit, vmax=limit, extent=(0, n, n, 0)
    )
    for _, start, _ in spans[1:]:
        axes.axhline(n * start, color="k", linewidth=0.4)
        axes.axvline(n * start, color="k", linewidth=0.4)
    if named := [span for span in spans if span[2] - span[1] > 0.025]:
        middles, names = [n * (a + b) / 2 for _, a, b in named], [name[:20] for name, *_ in named]
        axes.set_yticks(middles, names)
        axes.set_xticks(middles, names, rotation=45, ha="right", rotation_mode="anchor")
        axes.tick_params(length=0)
    axes.spines[:].set_visible(True)
    return image
