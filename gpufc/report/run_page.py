"""One run's section, drawn from what the store holds; the scan is not read again."""

from typing import Any

import numpy as np
from matplotlib.collections import LineCollection

from gpufc.report.figures import BLUE, RED, canvas, draw_matrix, png
from gpufc.report.page import Figure, Section
from gpufc.scan.denoising.censoring import stretches
from gpufc.scan.measures.connectomes import KINDS
from gpufc.scan.measures.snapshot import carpet_parcels
from gpufc.store.results.entries import Entry, unpack_matrix
from gpufc.store.results.result_store import ResultStore


def run_page(store: ResultStore, entry: Entry) -> Section:
    arrays = {label: store.read(entry, label) for label in entry.arrays}
    name, keep = (
        f"{entry.name}_atlas-{entry.key.atlas}_desc-{entry.key.variant}",
        arrays["keep"] > 0,
    )
    notes = dict.fromkeys(note for row in entry.rows for note in row.notes)
    motion = (
        f" Mean FD is {entry.rows[0].mean_fd:.3f} mm." if entry.rows[0].mean_fd is not None else ""
    )
    text = (
        f"Atlas {entry.key.atlas}, variant {entry.key.variant}. {keep.sum()} of {len(keep)} frames "
        "are kept."
    )
    info = store.entries(entry.name)[entry.key].info
    networks = store.parcels(str(entry.parcels)).networks
    figures = [
        Figure(
            f"{name}_time",
            "Motion, and up to 100 z-scored parcels before and after denoising. Frames that were "
            "dropped or censored are red.",
            _over_time(arrays),
        ),
        Figure(
            f"{name}_space",
            "The atlas over the mean image (left is left), each parcel's coverage, and the "
            "connectome.",
            _over_space(arrays, networks, info["Strategy"]["min_coverage"]),
        ),
    ]
    return Section(
        f"report-{entry.name}",
        entry.name.partition("_space-")[0],
        [text + motion, *notes, *figures],
    )


def _carpet(x: np.ndarray, keep: np.ndarray) -> np.ndarray:
    with np.errstate(all="ignore"):
        return ((x - x[keep].mean(axis=0)) / x[keep].std(axis=0)).T


def _over_time(arrays: dict[str, np.ndarray]) -> bytes:
    keep, before, series = arrays["keep"] > 0, arrays["carpet"], arrays["series"]
    after = np.full((len(keep), before.shape[1]), np.nan)
    carpets = {"Before": before, "After": after} if len(before) else {"After": after}
    after[keep] = carpet_parcels(series)
    traces: list[tuple[str, np.ndarray]] = []
    if (motion := arrays.get("motion")) is not None:
        traces += [("Shift (mm)", motion[:, :3]), ("Turn (°)", np.degrees(motion[:, 3:]))]
    traces += [("FD (mm)", arrays["fd"])] if np.isfinite(arrays["fd"]).any() else []
    with canvas(9, 3 + 0.7 * len(traces)) as figure:
        axes: Any = figure.subplots(
            len(traces) + len(carpets),
            sharex=True,
            height_ratios=[1] * len(traces) + [2] * len(carpets),
            squeeze=False,
        )
        axes = axes[:, 0]
        for ax, (label, values) in zip(axes, traces, strict=False):
            lines = ax.plot(values, linewidth=0.7, color="k" if values.ndim == 1 else None)
            ax.set_ylabel(label)
            if values.ndim == 2:
                ax.legend(
                    lines, "xyz", loc="center left", bbox_to_anchor=(1, 0.5), labelspacing=0.1
                )
        for ax, (label, values) in zip(axes[len(traces) :], carpets.items(), strict=True):
            ax.imshow(_carpet(values, keep), "gray", vmin=-2.5, vmax=2.5, aspect="auto")
            ax.set(ylabel=label, yticks=[])
        for ax in axes:
            for start, stop in stretches(~keep):
                ax.axvspan(start - 0.5, stop - 0.5, color=RED, alpha=0.25, linewidth=0)
        axes[-1].set_xlabel("Frame")
        figure.align_ylabels()
        return png(figure)


def _borders(labels: np.ndarray) -> np.ndarray:
    """Return the segments between pixels of different labels."""
    across, down = (np.argwhere(np.diff(labels, axis=axis))[:, None, ::-1] for axis in (1, 0))
    return np.vstack(
        [across + np.array([[0.5, -0.5], [0.5, 0.5]]), down + np.array([[-0.5, 0.5], [0.5, 0.5]])]
    )


def _over_space(
    arrays: dict[str, np.ndarray], networks: tuple[str, ...], min_coverage: float
) -> bytes:
    images = arrays.get("mean_slices", np.empty(0))
    seen = np.isfinite(images).any()
    layout: Any = ["012m", "cccm"] if seen else ["ccm"]
    with canvas(9, 3.4) as figure:
        axes = figure.subplot_mosaic(
            [list(row) for row in layout],
            width_ratios=[1] * (len(layout[0]) - 1) + [1.6 if seen else 1.2],
            height_ratios=[2, 1][: len(layout)],
        )
        for plane in range(3 * seen):
            ax, (low, high) = axes[str(plane)], np.nanpercentile(images, [1, 99])
            ax.imshow(
                images[plane],
                "gray",
                vmin=min(low, 0.5 * high),
                vmax=1.1 * high if high > 0 else None,
            )
            ax.add_collection(
                LineCollection(
                    list(_borders(arrays["label_slices"][plane])), colors="#ffb000", linewidths=0.5
                )
            )
            ax.set(xticks=[], yticks=[], facecolor="k")
        coverage = arrays["coverage"]
        axes["c"].stairs(
            coverage, np.arange(len(coverage) + 1) + 0.5, fill=True, color=BLUE, alpha=0.8
        )
        axes["c"].axhline(min_coverage, color=RED, linewidth=0.8)
        axes["c"].set(
            xlabel="Parcel", ylabel="Coverage", ylim=(0, 1.02), xlim=(0.5, len(coverage) + 0.5)
        )
        kind = next(kind for kind in KINDS if kind in arrays)
        image = draw_matrix(axes["m"], unpack_matrix(arrays[kind]), networks)
        figure.colorbar(
            image, ax=axes["m"], shrink=0.6, label="Fisher z" if kind == "fisherz" else kind
        )
        return png(figure)
