"""Maps on the brain, and the matrix of delays."""

from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize

from gpufc.errors import InputError
from gpufc.io.images.gifti import read_mesh
from gpufc.io.names import hemispheres
from gpufc.report.drawings import colour_limit
from gpufc.report.figures import BLUE, DIVERGING, SEQUENTIAL, canvas, draw_matrix, png
from gpufc.report.page import Figure
from gpufc.report.raster import VIEWS, paint_surface
from gpufc.scan.data.geometry import CORTEX, Geometry, Grayordinates, Grid
from gpufc.scan.data.mesh import Mesh
from gpufc.store.results.sets import ResultSet

_SLICES = 7


def first_meshes(result_set: ResultSet) -> dict[str, Mesh]:
    """Return the surfaces of a set's first run, if they can still be read."""
    for source in result_set.info["Sources"]:
        if source.endswith(".surf.gii"):
            with suppress(InputError, ValueError):
                pair = zip(CORTEX.items(), hemispheres(source), strict=True)
                return {side: read_mesh(path, name) for (side, name), path in pair}
    return {}


class Brain(NamedTuple):
    """What maps are drawn on."""

    geometry: Geometry
    meshes: dict[str, Mesh]  # by hemisphere
    inside: np.ndarray | None = None  # of a volume; by default, where a map has values

    @classmethod
    def of(cls, result_set: ResultSet) -> "Brain":
        store, first = result_set.store, result_set.first
        if isinstance(geometry := store.geometry(first), Grid):
            flags = "mask" if result_set.has("mask") else "elements"
            return cls(geometry, {}, store.read_flags(first, flags))
        return cls(geometry, first_meshes(result_set))


def _draw_surface(axes: Axes, mesh: Mesh, facing: int, colours: np.ndarray) -> None:
    axes.imshow(paint_surface(mesh, facing, colours).pixels, interpolation="antialiased")
    axes.set_axis_off()


def _draw_slices(
    axes: Sequence[Axes], grid: Grid, values: np.ndarray, brain: np.ndarray, scale: ScalarMappable
) -> None:
    from nibabel import orientations

    turn = orientations.io_orientation(grid.affine)
    volume, inside = (
        orientations.apply_orientation(x.reshape(grid.shape, order="F"), turn)
        for x in (values, brain)
    )
    affine = grid.affine @ orientations.inv_ornt_aff(turn, grid.shape)
    size, (x, y, _) = np.linalg.norm(affine[:3, :3], axis=0), np.nonzero(inside)
    levels = np.flatnonzero(np.isfinite(volume).any(axis=(0, 1)))
    if len(levels) > len(axes):
        levels = levels[np.linspace(0, len(levels) - 1, len(axes) + 2)[1:-1].round().astype(int)]
    for ax in axes:
        ax.set(xticks=[], yticks=[], frame_on=False)
    for ax, k in zip(axes, levels, strict=False):
        box = slice(x.min(), x.max() + 1), slice(y.min(), y.max() + 1), k
        colours = scale.to_rgba(volume[box])
        colours[~inside[box] & np.isnan(volume[box])] = 1
        ax.imshow(colours.swapaxes(0, 1), origin="lower", aspect=size[1] / size[0])
        ax.set_xlabel(f"z = {affine[2] @ [x.mean(), y.mean(), k, 1]:.0f}")


def brain_maps(
    result_set: ResultSet,
    prefix: str,
    maps: dict[str, np.ndarray],
    unit: str,
    caption: str,
    signed: bool = True,
) -> Figure | str:
    name = f"{prefix}_{result_set.atlas}_{result_set.variant}"
    return draw_maps(
        Brain.of(result_set), name, maps, unit, f"{result_set.label}. {caption}", signed
    )


def draw_maps(
    brain: Brain,
    name: str,
    maps: dict[str, np.ndarray],
    unit: str,
    caption: str,
    signed: bool = True,
) -> Figure | str:
    geometry, meshes, inside = brain
    if not maps or not (isinstance(geometry, Grid) or meshes):
        return f"{caption} The runs have no surfaces to draw on; the maps are in the folder group."
    every = np.concatenate(list(maps.values()))
    limit = colour_limit(every, 99)
    scale = ScalarMappable(Normalize(-limit, limit), DIVERGING)
    if not signed and np.isfinite(every).any():
        scale = ScalarMappable(Normalize(*np.nanpercentile(every, [1, 99])), SEQUENTIAL)
    with canvas(9, 1.9 * len(maps)) as figure:
        rows = figure.subplots(
            len(maps), _SLICES if isinstance(geometry, Grid) else len(VIEWS), squeeze=False
        )
        for axes, (title, values) in zip(rows, maps.items(), strict=True):
            axes[0].set_title(title, loc="left")
            if isinstance(geometry, Grid):
                _draw_slices(
                    axes, geometry, values, np.isfinite(values) if inside is None else inside, scale
                )
                continue
            assert isinstance(geometry, Grayordinates)
            for ax, (side, facing) in zip(axes, VIEWS, strict=True):
                if side not in meshes:  # a file may have only one hemisphere
                    ax.set_axis_off()
                    continue
                at_vertices = np.full(len(meshes[side].points_mm), np.nan)
                for structure, span in geometry.spans():
                    if (structure.name, structure.mesh_size) == (CORTEX[side], len(at_vertices)):
                        at_vertices[structure.members] = values[span]
                _draw_surface(ax, meshes[side], facing, scale.to_rgba(at_vertices))
        figure.colorbar(scale, ax=rows, label=unit, shrink=min(0.8, 1.6 / len(maps)), pad=0.01)
        return Figure(
            name,
            f"{caption} Left is left.",
            png(figure),
        )


def delay_matrix(result_set: ResultSet, delays: np.ndarray, projection: np.ndarray) -> Figure:
    order, limit = np.argsort(projection), colour_limit(delays)
    with canvas(9, 3.3) as figure:
        by_network, by_lag, line = figure.subplots(1, 3, width_ratios=[3, 3, 2])
        image = draw_matrix(by_network, delays, result_set.parcels.networks, limit)
        draw_matrix(by_lag, delays[np.ix_(order, order)], None, limit)
        by_network.set_title("Delays")
        by_lag.set_title("From earliest to latest")
        figure.colorbar(image, ax=by_lag, label="Seconds", shrink=0.7)
        line.plot(projection[order], np.arange(len(order)), color=BLUE)
        line.axvline(0, color="k", linewidth=0.5)
        line.set(title="Lag projection", xlabel="Seconds", yticks=[], ylim=(len(order), -1))
        caption = (
            f"{result_set.label}: the mean of {len(result_set.people)} people. Red means that the "
            "row is later than the column."
        )
        return Figure(f"lag_{result_set.atlas}_{result_set.variant}_matrix", caption, png(figure))
