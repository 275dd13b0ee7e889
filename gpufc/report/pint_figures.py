"""The figures of `gpufc pint`."""

import io

import numpy as np
from PIL import Image

from gpufc.backend.blas import on_threads
from gpufc.report.drawings import colour_limit, heatmap, network_colours
from gpufc.report.page import Figure
from gpufc.report.raster import VIEWS, Sheet, SurfaceView, paint_surface
from gpufc.scan.measures.rois import Cortex
from gpufc.store.results.entries import unpack_matrix
from gpufc.store.results.sets import ResultSet

_VIEW = np.array([620, 420])  # pixels across and down
_MATRIX, _MARGIN, _TITLE = 420, 190, 44
_WHITE = (255, 255, 255)


def _prefix(result_set: ResultSet) -> str:
    return "_".join(["pint", *result_set.atlas.split("+")[1:], result_set.variant])


def moves(result_set: ResultSet, cortex: Cortex, start: np.ndarray, ends: np.ndarray) -> Figure:
    """Draw the template's vertices, and runs x ROIs personal ones."""
    networks, cell = result_set.parcels.networks, np.add(_VIEW, (20, _TITLE + 10))
    colours = {
        name: tuple(int(255 * x) for x in rgb) for name, rgb in network_colours(networks).items()
    }
    sheet = Sheet(2 * int(cell[0]) + 260, 2 * int(cell[1]))
    is_right = start >= cortex.offset
    faces_right = np.array(
        [
            _is_on_the_right_face(cortex.meshes[right].points_mm, here)
            for right, here in zip(is_right.tolist(), cortex.points_mm[start], strict=True)
        ]
    )

    def paint(side: str, facing: int) -> SurfaceView:
        mesh = cortex.meshes[side == "R"]
        return paint_surface(mesh, facing, np.full((len(mesh.points_mm), 3), 0.95))

    with on_threads() as each:
        views = list(each(paint, *zip(*VIEWS, strict=True)))
    for (side, facing), view in zip(VIEWS, views, strict=True):
        is_lateral = (side == "R") == (facing > 0)
        corner = cell * [side == "R", not is_lateral] + [10, _TITLE]
        title = f"{'Right' if side == 'R' else 'Left'}, {'lateral' if is_lateral else 'medial'}"
        sheet.text((corner[0] + _VIEW[0] / 2, corner[1] - _TITLE / 2), title, size=25)
        size = np.array(view.pixels.shape[1::-1])
        zoom = (_VIEW / size).min()
        sheet.paste(Image.fromarray(view.pixels), tuple(corner), tuple(zoom * size), is_smooth=True)
        flat = (cortex.points_mm[:, 1:] * [facing, 1] - view.corner_mm) / view.pixel_mm
        places = corner + zoom * (flat * [1, -1] + [0, size[1]])
        for roi in np.flatnonzero((is_right == (side == "R")) & (faces_right == (facing > 0))):
            colour, here = colours[networks[roi]], tuple(places[start[roi]])
            for there in map(tuple, places[ends[:, roi]]):
                sheet.pen.line([here, there], colour, 2)
                sheet.dot(there, 6 if len(ends) < 5 else 3, colour, colour)
            sheet.dot(here, 5, _WHITE, colour)
    for row, (name, colour) in enumerate(colours.items()):
        x, y = 2 * cell[0] + 30, cell[1] + 34 * (row - len(colours) / 2)
        sheet.dot((x, y), 8, colour, colour)
        sheet.text((x + 20, y), name[:16], "lm")
    caption = (
        f"{result_set.variant}: template vertices (open) and personal ones (filled) of "
        f"{len(ends)} run(s), on the first run's surface."
    )
    return Figure(f"{_prefix(result_set)}_moves", caption, sheet.png())


def _is_on_the_right_face(points_mm: np.ndarray, here: np.ndarray) -> bool:
    """Along the line of sight, a point belongs to the nearer face of its hemisphere."""
    x, y, z = points_mm.T
    across = x[(y - here[1]) ** 2 + (z - here[2]) ** 2 < 8**2]
    return bool(here[0] >= (across.min() + across.max()) / 2)


def matrices(first: ResultSet, result_set: ResultSet) -> Figure:
    before, after = (unpack_matrix(rois.group_mean("fisherz")) for rois in (first, result_set))
    drawn = {"Template": before, "Personalised": after, "Change": after - before}
    sheet = Sheet(_MARGIN + 3 * (_MATRIX + 30) + 120, _MATRIX + _TITLE + 10)
    for column, (title, matrix) in enumerate(drawn.items()):
        shown = heatmap(title, matrix, result_set.parcels.networks, "Fisher z", colour_limit(after))
        left = _MARGIN + column * (_MATRIX + 30)
        sheet.paste(Image.open(io.BytesIO(shown.png)), (left, _TITLE), (_MATRIX, _MATRIX), False)
        sheet.text((left + _MATRIX / 2, _TITLE / 2), title, size=25)
        for step in (_MATRIX * end for end in (0, *(end for *_, end in shown.networks))):
            sheet.pen.line([(left + step, _TITLE), (left + step, _TITLE + _MATRIX)], "black")
            sheet.pen.line([(left, _TITLE + step), (left + _MATRIX, _TITLE + step)], "black")
    for name, top, end in shown.networks:
        if end - top > 0.04:
            sheet.text((_MARGIN - 10, _TITLE + _MATRIX * (top + end) / 2), name[:14], "rm")
    left, top = left + _MATRIX + 30, _TITLE + 70
    sheet.paste(Image.open(io.BytesIO(shown.scale)), (left, top), (20, 280), False)
    sheet.text((left, top - 30), shown.unit, "lm")
    for step, label in enumerate((shown.limit, "0", f"-{shown.limit}")):
        sheet.text((left + 28, top + 140 * step), label, "lm")
    caption = (
        f"{result_set.variant}: the mean connectome of {len(result_set.people)} people, before and "
        "after."
    )
    return Figure(f"{_prefix(result_set)}_matrices", caption, sheet.png())
