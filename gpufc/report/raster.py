"""Pictures that Pillow paints, where importing Matplotlib would outweigh the command's own work."""

import struct
from functools import cache
from importlib.util import find_spec
from pathlib import Path
from typing import NamedTuple

import numpy as np
from isal import isal_zlib
from PIL import Image, ImageDraw, ImageFont

from gpufc.scan.data.mesh import Mesh

_STEPS = 6  # pixels along a triangle's side
VIEWS = (("L", -1), ("L", 1), ("R", -1), ("R", 1))  # a hemisphere, seen from the left or the right
_INK = "#1c2430"
_PNG_SIGNATURE, _PNG_RGB, _PNG_FILTER_UP = b"\x89PNG\r\n\x1a\n", 2, 2
Point = tuple[float, float]


class SurfaceView(NamedTuple):
    pixels: np.ndarray  # rows from the top x columns x red, green and blue, as bytes
    corner_mm: np.ndarray  # the lower left, across the view and up it
    pixel_mm: float


def paint_surface(mesh: Mesh, facing: int, colours: np.ndarray) -> SurfaceView:
    """Paint a shaded mesh from one side, with red, green and blue for each vertex."""
    x, y, z = (axis[mesh.triangles.T] for axis in mesh.points_mm.T.astype(np.float32))
    far_to_near = np.argsort(facing * x.sum(axis=0))
    first, second = (np.stack([axis[k] - axis[0] for axis in (x, y, z)]) for k in (1, 2))
    normals = np.cross(first, second, axis=0)
    light = np.abs(normals[0]) / (np.linalg.norm(normals, axis=0) + 1e-12)
    shaded = sum(colours[:, :3].take(corner, axis=0) for corner in mesh.triangles.T) * (
        255 / 3 * (0.55 + 0.45 * light[:, None])
    )
    faces = np.full((len(light) + 1, 3), 255, np.uint8)  # the last is the background
    faces[:-1] = shaded.astype(np.uint8).take(far_to_near, axis=0)
    # Points spread over each triangle paint it, the nearest last. Matplotlib's own polygons take
    # twenty times as long.
    flat = np.stack([facing * y, z]).take(far_to_near, axis=2)
    sides_mm = np.linalg.norm([first, second, second - first], axis=1)
    low, pixel_mm = flat.min(axis=(1, 2)), float(np.percentile(sides_mm, 95)) / _STEPS
    corners = (flat - low[:, None, None]) / pixel_mm + 0.5
    width, height = corners.max(axis=(1, 2)).astype(int) + 2
    nearest, order = np.full(height * width, -1), np.arange(len(light))
    for a in range(_STEPS + 1):
        for b in range(_STEPS + 1 - a):
            weights = np.array([a, b, _STEPS - a - b], np.float32) / _STEPS
            across, up = np.einsum("k,ikt->it", weights, corners).astype(np.intp)
            np.maximum.at(nearest, up * width + across, order)
    pixels = faces.take(nearest.reshape(height, width)[::-1], axis=0)
    return SurfaceView(pixels, low, pixel_mm)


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
        """Pillow's own writer tries every filter on every row, and takes four times as long."""
        width, height = self._image.size
        pixels = np.asarray(self._image).reshape(height, 3 * width)
        rows = np.empty((height, 1 + 3 * width), np.uint8)
        rows[:, 0], rows[0, 1:] = _PNG_FILTER_UP, pixels[0]
        np.subtract(pixels[1:], pixels[:-1], out=rows[1:, 1:])
        header = struct.pack(">IIBB3x", width, height, 8, _PNG_RGB)
        chunks = b"IHDR" + header, b"IDAT" + isal_zlib.compress(rows.data, 1), b"IEND"
        return _PNG_SIGNATURE + b"".join(
            struct.pack(">I", len(chunk) - 4) + chunk + struct.pack(">I", isal_zlib.crc32(chunk))
            for chunk in chunks
        )
