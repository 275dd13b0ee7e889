"""The figures of `gpufc predict` and `gpufc glm`."""

import numpy as np

from gpufc.cohort.folds import scores
from gpufc.report.figures import BLUE, DIVERGING, GREY, RED, canvas, draw_matrix, panels, png
from gpufc.report.page import Figure
from gpufc.store.results.sets import ResultSet

_DRAWN_EDGES = 100


def prediction(
    result_set: ResultSet,
    name: str,
    target: str,
    observed: np.ndarray,
    predicted: np.ndarray,
    score: str,
    achieved: float,
    null: np.ndarray,
) -> Figure:
    with panels(1 + bool(len(null)), 3.0, 2.8) as (figure, axes):
        alpha, found = min(0.85, 12 / len(observed) ** 0.5), scores(observed, predicted)
        axes[0].plot(
            observed, predicted, "o", color=BLUE, markersize=4, markeredgewidth=0, alpha=alpha
        )
        axes[0].axline((observed.mean(),) * 2, slope=1, color=GREY, linewidth=0.7, linestyle="--")
        title = f"{result_set.label}\nr = {found['r']:.2f}, MAE = {found['mae']:.3g}"
        axes[0].set(title=title, xlabel=f"Observed {target}", ylabel=f"Predicted {target}")
        caption = "Each person, predicted by models that never saw them."
        for ax in axes[1:]:
            ax.hist(null[np.isfinite(null)], 30, color=GREY, label="Permuted")
            ax.axvline(achieved, color=RED, label="Observed")
            ax.set(title=f"{len(null):,} permutations", xlabel=score, ylabel="Count")
            ax.legend()
        return Figure(f"{name}_{result_set.atlas}_{result_set.variant}", caption, png(figure))


def edges(
    result_set: ResultSet,
    name: str,
    numbers: np.ndarray,
    values: np.ndarray,
    unit: str,
    caption: str,
) -> Figure:
    """Draw some edges in their matrix and, where the parcels have places, on a glass brain."""
    places, networks = result_set.typical("centroids_mm"), result_set.parcels.networks
    ends, matrix = (
        np.array(np.triu_indices(len(places), 1))[:, numbers],
        np.zeros((len(places),) * 2),
    )
    matrix[ends[0], ends[1]] = matrix[ends[1], ends[0]] = values
    known, limit = (
        np.isfinite(places).all(axis=1),
        np.abs(values[np.isfinite(values)]).max(initial=1e-12),
    )
    drawn = np.nan_to_num(matrix[np.ix_(known, known)], posinf=limit, neginf=-limit)
    drawn *= np.abs(drawn) >= np.sort(np.abs(values))[-_DRAWN_EDGES:][0]
    with canvas(9.5 if drawn.any() else 3.8, 2.9) as figure:
        *brain, square = np.atleast_1d(
            figure.subplots(1, 1 + bool(drawn.any()), width_ratios=[2.8, 1][not drawn.any() :])
        )
        figure.colorbar(
            draw_matrix(square, matrix, networks, limit), ax=square, label=unit, shrink=0.7
        )
        if brain:
            from nilearn.plotting import plot_connectome

            figure.draw_without_rendering()
            figure.set_layout_engine("none")  # nilearn places its own axes within these
            style = {
                "edge_cmap": DIVERGING,
                "edge_vmin": -limit,
                "edge_vmax": limit,
                "edge_kwargs": {"linewidth": 1.1},
            }
            sizes = 2 + 60 * np.count_nonzero(drawn, axis=1) / np.count_nonzero(drawn, axis=1).max()
            plot_connectome(
                drawn,
                places[known],
                node_color="#3a4350",
                node_size=sizes,
                axes=brain[0],
                figure=figure,
                colorbar=False,
                **style,
            )
        return Figure(
            f"{name}_{result_set.atlas}_{result_set.variant}_edges",
            f"{result_set.label}: {caption}.",
            png(figure),
        )
