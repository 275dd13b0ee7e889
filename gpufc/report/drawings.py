"""Matrices and histograms for the page to draw as SVG.

Every job ends with these, and importing Matplotlib alone would cost a tenth of a small one.
"""

import io
import math
from collections.abc import Sequence
from colorsys import hsv_to_rgb
from typing import NamedTuple

import numpy as np

# ColorBrewer's RdBu (Harrower and Brewer 2003), from blue to red.
_COLOURS = "053061 2166ac 4393c3 92c5de d1e5f0 f7f7f7 fddbc7 f4a582 d6604d b2182b 67001f"
_GREY = bytes.fromhex("a0a0a0")
_MOST_PIXELS = 400


class Heatmap(NamedTuple):
    title: str
    png: bytes
    scale: bytes
    limit: str
    unit: str
    networks: list[tuple[str, float, float]]


class Histogram(NamedTuple):
    title: str
    axis: str
    heights: list[float]
    ticks: list[tuple[float, str]]


class Drawings(NamedTuple):
    caption: str
    items: Sequence[Heatmap | Histogram]


def by_similarity(matrix: np.ndarray) -> np.ndarray:
    """Order rows by their angle between the matrix's two main patterns (Friendly 2002)."""
    rows = np.where(np.isfinite(matrix), matrix, 0)[:, :: len(matrix) // 100 + 1].astype(np.float64)
    rows -= rows.mean(axis=1, keepdims=True)
    rows -= rows.mean(axis=0)
    if rows.shape[1] < 3:
        return np.arange(len(rows))
    second, first = (rows @ np.linalg.eigh(rows.T @ rows)[1][:, -2:]).T
    order = np.argsort(angles := np.arctan2(second, first))
    widest_gap = np.diff(angles[order], prepend=angles.max() - 2 * np.pi).argmax()
    return np.roll(order, -widest_gap)


def ordered(
    matrix: np.ndarray, networks: Sequence[str]
) -> tuple[np.ndarray, list[tuple[str, float, float]]]:
    """Return the parcels in order of network, and each network's start and end, from 0 to 1.

    Without networks, the order is `by_similarity`.
    """
    if not any(networks):
        return by_similarity(matrix), []
    index_of = {name: index for index, name in enumerate(dict.fromkeys(networks))}
    indices = [index_of[name] for name in networks]
    ends = np.cumsum([0, *np.bincount(indices)]) / len(networks)
    spans = [(name or "other", ends[index], ends[index + 1]) for name, index in index_of.items()]
    return np.argsort(indices, kind="stable"), spans


def network_colours(networks: Sequence[str]) -> dict[str, tuple[float, float, float]]:
    """Return a distinct red, green and blue for each network."""
    names = list(dict.fromkeys(networks))
    return {name: hsv_to_rgb((0.6 + n / len(names)) % 1, 0.85, 0.8) for n, name in enumerate(names)}


def colour_limit(values: np.ndarray, percentile: float = 98) -> float:
    """Return a round number that most of the absolute values lie below."""
    finite = np.abs(values[np.isfinite(values)])
    if not len(finite):
        return 1
    sample = finite[:: len(finite) // 10**5 + 1]
    return float(f"{np.percentile(sample, percentile):.2g}") or 1


def heatmap(
    title: str, matrix: np.ndarray, networks: Sequence[str], unit: str, limit: float
) -> Heatmap:
    order, spans = ordered(matrix, networks)
    stride = math.ceil(len(order) / _MOST_PIXELS)
    order = order[::stride]
    levels = np.rint(127 + 127 * np.clip(matrix[np.ix_(order, order)] / limit, -1, 1))
    png = _png(np.nan_to_num(levels, nan=255))
    scale = _png(np.arange(254, -1, -1)[:, None])
    return Heatmap(title, png, scale, f"{limit:g}", unit, spans)


def histogram(title: str, axis: str, values: np.ndarray, span: tuple[float, float]) -> Histogram:
    rough_step = (span[1] - span[0] or 1) / 5
    round_steps = 10 ** np.floor(np.log10(rough_step)) * np.array([1, 2, 5, 10])
    step = round_steps[round_steps >= rough_step].min()
    low = np.floor(span[0] / step)
    marks = step * np.arange(low, max(np.ceil(span[1] / step), low + 1) + 1)
    n_bins = 50 if len(values) > 300 else 20
    counts, _ = np.histogram(values[np.isfinite(values)], n_bins, marks[[0, -1]])
    places = np.linspace(0, 1, len(marks))
    ticks = [(place, f"{mark + 0:.3g}") for place, mark in zip(places, marks, strict=True)]
    return Histogram(title, axis, (counts / max(counts.max(), 1)).tolist(), ticks)


def _png(levels: np.ndarray) -> bytes:
    """Return an image of the levels 0 to 254, with 255 in grey."""
    from PIL import Image

    anchors = np.frombuffer(bytes.fromhex(_COLOURS), np.uint8).reshape(-1, 3)
    steps = np.linspace(0, len(anchors) - 1, 255)
    palette = np.transpose(
        [np.interp(steps, range(len(anchors)), channel) for channel in anchors.T]
    )
    image = Image.fromarray(levels.astype(np.uint8))
    image.putpalette(palette.astype(np.uint8).tobytes() + _GREY)
    file = io.BytesIO()
    image.save(file, "PNG", compress_level=1)
    return file.getvalue()
