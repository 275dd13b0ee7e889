"""The figures of `gpufc pint`."""

import numpy as np

from gpufc.report.drawings import colour_limit, network_colours
from gpufc.report.figures import canvas, draw_matrix, panels, png
from gpufc.report.map_figures import VIEWS, draw_surface
from gpufc.report.page import Figure
from gpufc.scan.measures.rois import Cortex
from gpufc.store.results.entries import unpack_matrix
from gpufc.store.results.sets import ResultSet


def _prefix(result_set: ResultSet) -> str:
    return "_".join(["pint", *result_set.atlas.split("+")[1:], result_set.variant])


def moves(result_set: ResultSet, cortex: Cortex, start: np.ndarray, ends: np.ndarray) -> Figure:
    """Draw the template's vertices, and runs x ROIs personal ones."""
    colours, points = network_colours(result_set.parcels.networks), cortex.points_mm
    with canvas(7.5, 4.6) as figure:
        for ax, (side, facing) in zip(
            figure.subplots(2, 2).T.flat, VIEWS[:2] + VIEWS[:1:-1], strict=True
        ):
            mesh = cortex.meshes[side == "R"]
            draw_surface(ax, mesh, facing, np.full((len(mesh.points_mm), 3), 0.95))
            for roi in np.flatnonzero((start >= cortex.offset) == (side == "R")):
                here = points[start[roi]]
                # Along the line of sight, it belongs to the nearer face.
                in_line = mesh.points_mm[
                    np.linalg.norm(mesh.points_mm[:, 1:] - here[1:], axis=1) < 8, 0
                ]
                if (here[0] >= (in_line.min() + in_line.max()) / 2) == (facing > 0):
                    colour, (x, y) = (
                        colours[result_set.parcels.networks[roi]],
                        (points[ends[:, roi], 1:] * [facing, 1]).T,
                    )
                    ax.plot(
                        [np.full(len(x), here[1] * facing), x],
                        [np.full(len(x), here[2]), y],
                        color=colour,
                        linewidth=0.9,
                    )
                    ax.plot(x, y, "o", color=colour, markersize=4 if len(x) < 5 else 2)
                    ax.plot(
                        here[1] * facing,
                        here[2],
                        "o",
                        color="w",
                        markeredgecolor=colour,
                        markersize=3,
                    )
            lateral = (side == "R") == (facing > 0)
            ax.set_title(
                f"{'Right' if side == 'R' else 'Left'}, {'lateral' if lateral else 'medial'}"
            )
        handles = [
            ax.plot([], [], "o", color=colour, label=name)[0] for name, colour in colours.items()
        ]
        figure.legend(handles=handles, loc="outside right center")
        caption = (
            f"{result_set.variant}: template vertices (open) and personal ones (filled) of "
            f"{len(ends)} run(s), on the first run's surface."
        )
        return Figure(f"{_prefix(result_set)}_moves", caption, png(figure))


def matrices(first: ResultSet, result_set: ResultSet) -> Figure:
    before, after = (unpack_matrix(rois.group_mean("fisherz")) for rois in (first, result_set))
    drawn = {"Template": before, "Personalised": after, "Change": after - before}
    with panels(3, 2.8, 2.9) as (figure, axes):
        for ax, (title, matrix) in zip(axes, drawn.items(), strict=True):
            image = draw_matrix(ax, matrix, result_set.parcels.networks, colour_limit(after))
            ax.set_title(title)
        figure.colorbar(image, ax=axes, shrink=0.7, label="Fisher z")
        caption = (
            f"{result_set.variant}: the mean connectome of {len(result_set.people)} people, "
            "before and after."
        )
        return Figure(f"{_prefix(result_set)}_matrices", caption, png(figure))
