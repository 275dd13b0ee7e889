"""The figures of `gpufc predict` and `gpufc glm`."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes

from gpufc.cohort.prediction.folds import class_scores, scores
from gpufc.report.figures import BLUE, DIVERGING, GREY, RED, canvas, draw_matrix, panels, png
from gpufc.report.page import Figure
from gpufc.store.results.sets import ResultSet

_DRAWN_EDGES = 100


class Prediction(NamedTuple):
    observed: np.ndarray
    predicted: np.ndarray  # or a classifier's decisions
    score: str  # the column that was permuted
    achieved: float
    null: np.ndarray


class Nodes(NamedTuple):
    """What a figure of edges needs of a result set. It is small enough to send to a worker."""

    name: str  # in a file's name
    label: str
    centroids_mm: np.ndarray
    networks: Sequence[str]

    @classmethod
    def of(cls, result_set: ResultSet) -> "Nodes":
        places, networks = result_set.typical("centroids_mm"), result_set.parcels.networks
        return cls(f"{result_set.atlas}_{result_set.variant}", result_set.label, places, networks)


def prediction(
    result_set: ResultSet,
    name: str,
    target: str,
    labels: Sequence[str],
    found: Prediction,
    mark: str = "",
    caption: str = "",
) -> Figure:
    """Draw the predictions, or with `labels` their ROC curve. A `mark` stands within the figure."""
    with panels(1 + bool(len(found.null)), 3.0, 2.8) as (figure, axes):
        summary = _roc(axes[0], labels, found) if labels else _scatter(axes[0], target, found)
        axes[0].set_title(f"{result_set.label}\n{summary}")
        if mark:
            figure.suptitle(mark.capitalize(), color=RED, fontweight="bold")
        for ax in axes[1:]:
            ax.hist(found.null[np.isfinite(found.null)], 30, color=GREY, label="Permuted")
            ax.axvline(found.achieved, color=RED, label="Observed")
            score = "r" if found.score == "r" else found.score.upper()
            ax.set(title=f"{len(found.null):,} permutations", xlabel=score, ylabel="Count")
            ax.legend()
        how = f"with {mark}" if mark else "predicted by models that never saw them"
        caption = caption or f"Each person, {how}."
        return Figure(f"{name}_{result_set.atlas}_{result_set.variant}", caption, png(figure))


def _scatter(axes: Axes, target: str, found: Prediction) -> str:
    observed, predicted = found[:2]
    alpha, score = min(0.85, 12 / len(observed) ** 0.5), scores(observed, predicted)
    axes.plot(observed, predicted, "o", color=BLUE, markersize=4, markeredgewidth=0, alpha=alpha)
    axes.axline((observed.mean(),) * 2, slope=1, color=GREY, linewidth=0.7, linestyle="--")
    axes.set(xlabel=f"Observed {target}", ylabel=f"Predicted {target}")
    return f"r = {score['r']:.2f}, MAE = {score['mae']:.3g}"


def _roc(axes: Axes, labels: Sequence[str], found: Prediction) -> str:
    from sklearn.metrics import roc_curve

    score = class_scores(found.observed, found.predicted)
    axes.plot(*roc_curve(found.observed > 0, found.predicted)[:2], color=BLUE)
    axes.plot(1 - score["specificity"], score["sensitivity"], "o", color=RED, markersize=4)
    axes.plot([0, 1], [0, 1], color=GREY, linewidth=0.7, linestyle="--")
    axes.set(
        xlabel=f"Share of {labels[0]} taken for {labels[1]}", ylabel=f"Share of {labels[1]} found"
    )
    return f"AUC = {score['auc']:.2f}, balanced accuracy = {score['balanced_accuracy']:.2f}"


def edges(
    nodes: Nodes,
    name: str,
    ends: np.ndarray,
    values: np.ndarray,
    unit: str,
    caption: str,
) -> Figure:
    """Draw some edges in their matrix and, where the parcels have places, on a glass brain."""
    places, networks = nodes.centroids_mm, nodes.networks
    matrix = np.zeros((len(places),) * 2)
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
        return Figure(f"{name}_{nodes.name}_edges", f"{nodes.label}: {caption}.", png(figure))


def haufe_weights(
    nodes: Nodes,
    name: str,
    ends: np.ndarray,
    values: np.ndarray,
    by_network: tuple[Sequence[str], np.ndarray],
) -> Figure:
    """Draw each edge's weight and, if there are networks, the mean between each two."""
    (networks, means), matrix = by_network, np.full((len(nodes.networks),) * 2, np.nan)
    matrix[ends[0], ends[1]] = matrix[ends[1], ends[0]] = values
    limit = float(np.percentile(np.abs(values), 99)) or 1.0
    with panels(1 + bool(networks), 3.9, 3.3) as (figure, axes):
        image = draw_matrix(axes[0], matrix, nodes.networks if networks else None, limit)
        figure.colorbar(image, ax=axes[0], label="Haufe weight", shrink=0.7)
        axes[0].set(title="Each edge", xlabel="" if networks else "Parcels, in the atlas's order")
        for ax in axes[1:]:
            most = np.nanmax(np.abs(means)) or 1.0
            image = ax.imshow(means, DIVERGING, vmin=-most, vmax=most)
            places, labels = range(len(networks)), [network[:20] for network in networks]
            ax.set_yticks(places, labels)
            ax.set_xticks(places, labels, rotation=45, ha="right", rotation_mode="anchor")
            ax.tick_params(length=0, labelsize=8 if len(networks) < 18 else 5)
            ax.spines[:].set_visible(True)
            ax.set_title("The mean between networks")
            figure.colorbar(image, ax=ax, label="Haufe weight", shrink=0.7)
        caption = (
            f"{nodes.label}: each edge's covariance with the prediction, in the training people "
            "(Haufe et al. 2014). Red edges are stronger where the prediction is higher."
        )
        return Figure(f"{name}_{nodes.name}_haufe", caption, png(figure))
