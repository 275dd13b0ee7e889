"""Pictures that Pillow paints, where importing Matplotlib would outweigh the command's own work."""

import io
from functools import cache
from importlib.util import find_spec
from pathlib import Path
from typing import NamedTuple

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from gpufc.scan.data.mesh import Mesh

_STEPS = 6  # pixels along a triangle's side
VIEWS = (("L", -1), ("L", 1), ("R", -1), ("R", 1))  # a hemisphere, seen from the left or the right
_INK = "#1c2430"
Point = tuple[float, float]


class SurfaceView(NamedTuple):
    pixels: np.ndarray  # rows from the top x columns x red, green and blue, as bytes
    corner_mm: np.ndarray  # the lower left, across the view and up it
    pixel_mm: float


def paint_surface(mesh: Mesh, facing: int, colours: np.ndarray) -> SurfaceView:
    """Paint a shaded mesh from one side, with red, green and blue for each vertex."""
    corners = mesh.points_mm[mesh.triangles]
    far_to_near = np.argsort(facing * corners[:, :, 0].sum(axis=1))
    corners, triangles = corners[far_to_near], mesh.triangles[far_to_near]
    normals = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
    light = np.abs(normals[:, 0]) / (np.linalg.norm(normals, axis=1) + 1e-12)
    faces = np.ones((len(corners) + 1, 3))  # the last is the background
    faces[:-1] = colours[triangles].mean(axis=1)[:, :3] * (0.55 + 0.45 * light[:, None])
    # Points spread over each triangle paint it, the nearest last. Matplotlib's own polygons take
    # twenty times as long.
    flat = (corners[:, :, 1:] * [facing, 1]).astype(np.float32)
    low, pixel_mm = flat.min(axis=(0, 1)), np.percentile(mesh.edges.data, 95) / _STEPS
    weights = np.array(
        [(a, b, _STEPS - a - b) for a in range(_STEPS + 1) for b in range(_STEPS + 1 - a)]
    )
    x, y = (
        ((flat[..., k] - low[k]) @ (weights.T / _STEPS / pixel_mm) + 0.5).astype(np.int32)
        for k in (0, 1)
    )
    nearest = np.full((y.max() + 1, x.max() + 1), -1)
    np.maximum.at(
        nearest.ravel(), (y * nearest.shape[1] + x).ravel(), np.arange(len(x)).repeat(len(weights))
    )
    return SurfaceView((255 * faces).astype(np.uint8)[nearest[::-1]], low, float(pixel_mm))


@cache
def _font(size: int) -> ImageFont.FreeTypeFont:
    """That of the other figures."""
    spec = find_spec("matplotlib")
    assert spec and spec.origin
    file = Path(spec.origin).parent / "mpl-data/fonts/ttf/DejaVuSans.ttf"
    return ImageFont.truetype(file, size) if file.exists() else ImageFont.load_default(size)  # type: ignore[return-value]


class Sheet:
    """A white picture, in pixels from its top left."""

    def __init__(self, width: int, height: int) -> None:
        self._image = Image.new("RGB", (width, height), "white")
        self.pen = ImageDraw.Draw(self._image)

    def paste(self, image: Image.Image, corner: Point, size: Point, is_smooth: bool) -> None:
        way = Image.Resampling.BILINEAR if is_smooth else Image.Resampling.NEAREST
        resized = image.resize((max(round(size[0]), 1), max(round(size[1]), 1)), way)
        self._image.paste(resized, (round(corner[0]), round(corner[1])))

    def text(self, place: Point, text: str, anchor: str = "mm", size: int = 22) -> None:
        self.pen.text(place, " ".join(text.split()), _INK, _font(size), anchor)

    def dot(
        self, place: Point, radius: float, fill: tuple[int, ...], outline: tuple[int, ...]
    ) -> None:
        x, y = place
        self.pen.ellipse((x - radius, y - radius, x + radius, y + radius), fill, outline, 2)

    def png(self) -> bytes:
        file = io.BytesIO()
        self._image.save(file, "PNG", compress_level=1)
        return file.getvalue()
