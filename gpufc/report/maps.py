"""Maps on the brain, and the matrix of delays."""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from gpufc.errors import InputError
from gpufc.io.images.gifti import read_mesh
from gpufc.io.names import hemispheres
from gpufc.io.result_sets import ResultSet
from gpufc.report.drawings import colour_limit
from gpufc.report.figures import BLUE, DIVERGING, canvas, draw_matrix, png
from gpufc.report.page import Figure
from gpufc.scan.geometry import CORTEX, Grayordinates, Grid
from gpufc.scan.mesh import Mesh

_SLICES = 7
VIEWS = (("L", -1), ("L", 1), ("R", -1), ("R", 1))  # a hemisphere, seen from the left or the right


def first_meshes(one: ResultSet) -> dict[str, Mesh]:
    """Return the surfaces of a set's first run, if they can still be read."""
    for source in one.info["Sources"]:
        if source.endswith(".surf.gii"):
            with suppress(InputError, ValueError):
                pair = zip(CORTEX.items(), hemispheres(source), strict=True)
                return {side: read_mesh(path, name) for (side, name), path in pair}
    return {}


def draw_surface(axes: Any, mesh: Mesh, facing: int, colours: np.ndarray) -> None:
    """Draw a shaded mesh from one side, with red, green and blue for each vertex."""
    from matplotlib.collections import PolyCollection

    corners = mesh.points_mm[mesh.triangles]
    normals = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
    light = np.abs(normals[:, 0]) / (np.linalg.norm(normals, axis=1) + 1e-12)
    order = np.argsort(facing * corners[:, :, 0].mean(axis=1))
    faces = colours[mesh.triangles].mean(axis=1)[:, :3] * (0.55 + 0.45 * light[:, None])
    flat: Any = corners[order][:, :, 1:] * [facing, 1]
    axes.add_collection(
        PolyCollection(flat, facecolors=faces[order], linewidths=0, antialiaseds=False)
    )
    axes.autoscale_view()
    axes.set_aspect("equal")
    axes.set_axis_off()


def _draw_slices(axes: Sequence[Any], grid: Grid, values: np.ndarray, limit: float) -> None:
    from nibabel import orientations

    turn = orientations.io_orientation(grid.affine)
    volume = orientations.apply_orientation(values.reshape(grid.shape, order="F"), turn)
    affine = grid.affine @ orientations.inv_ornt_aff(turn, grid.shape)
    found, size = np.argwhere(np.isfinite(volume)), np.linalg.norm(affine[:3, :3], axis=0)
    low, high = (found.min(axis=0), found.max(axis=0)) if len(found) else np.zeros((2, 3), int)
    for ax, k in zip(
        axes, np.linspace(low[2], high[2], len(axes) + 2)[1:-1].round().astype(int), strict=True
    ):
        plane = volume[low[0] : high[0] + 1, low[1] : high[1] + 1, k].T
        ax.imshow(
            plane,
            DIVERGING.with_extremes(bad="#d9dde2"),
            vmin=-limit,
            vmax=limit,
            origin="lower",
            aspect=size[1] / size[0],
        )
        height = affine[2] @ [*(low + high)[:2] / 2, k, 1]
        ax.set(xticks=[], yticks=[], xlabel=f"z = {height:.0f}", frame_on=False)


def brain_maps(
    one: ResultSet, prefix: str, maps: dict[str, np.ndarray], unit: str, caption: str
) -> Figure | str:
    from matplotlib.cm import ScalarMappable
    from matplotlib.colors import Normalize

    geometry, meshes = one.store.geometry(one.first), first_meshes(one)
    caption = f"{one.label}. {caption}"
    if not maps or not (isinstance(geometry, Grid) or meshes):
        return f"{caption} The runs have no surfaces to draw on; the maps are in the folder group."
    limit = colour_limit(np.concatenate(list(maps.values())), 99)
    with canvas(9, 1.6 * len(maps) + 0.2) as figure:
        rows = figure.subplots(
            len(maps), _SLICES if isinstance(geometry, Grid) else len(VIEWS), squeeze=False
        )
        for axes, (title, values) in zip(rows, maps.items(), strict=True):
            axes[0].set_title(title, loc="left")
            if isinstance(geometry, Grid):
                _draw_slices(axes, geometry, values, limit)
                continue
            assert isinstance(geometry, Grayordinates)
            for ax, (side, facing) in zip(axes, VIEWS, strict=True):
                at_vertices = np.full(len(meshes[side].points_mm), np.nan)
                for structure, span in geometry.spans():
                    if (structure.name, structure.mesh_size) == (CORTEX[side], len(at_vertices)):
                        at_vertices[structure.members] = values[span]
                draw_surface(ax, meshes[side], facing, DIVERGING(0.5 + at_vertices / limit / 2))
        scale = ScalarMappable(Normalize(-limit, limit), DIVERGING)
        figure.colorbar(scale, ax=rows, label=unit, shrink=min(0.8, 1.6 / len(maps)), pad=0.01)
        return Figure(
            f"{prefix}_{one.atlas}_{one.variant}", f"{caption} Left is left.", png(figure)
        )


def delay_matrix(one: ResultSet, delays: np.ndarray, projection: np.ndarray) -> Figure:
    order, limit = np.argsort(projection), colour_limit(delays)
    with canvas(9, 3.3) as figure:
        by_network, by_lag, line = figure.subplots(1, 3, width_ratios=[3, 3, 2])
        image = draw_matrix(by_network, delays, one.parcels.networks, limit)
        draw_matrix(by_lag, delays[np.ix_(order, order)], [""] * len(order), limit)
        by_network.set_title("Delays, by network")
        by_lag.set_title("From earliest to latest")
        figure.colorbar(image, ax=by_lag, label="Seconds", shrink=0.7)
        line.plot(projection[order], np.arange(len(order)), color=BLUE)
        line.axvline(0, color="k", linewidth=0.5)
        line.set(title="Lag projection", xlabel="Seconds", yticks=[], ylim=(len(order), -1))
        caption = (
            f"{one.label}: the mean of {len(one.people)} people. Red means that the row is later "
            "than the column."
        )
        return Figure(f"lag_{one.atlas}_{one.variant}_matrix", caption, png(figure))
