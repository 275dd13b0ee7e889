"""The section of `gpufc sweep`."""

from collections import Counter
from collections.abc import Sequence

import numpy as np

from gpufc.report.figures import BLUE, GREY, RED, canvas, panels, png
from gpufc.report.page import Block, Figure, Link, Section, Table
from gpufc.store.derivatives import Row

_HEADINGS = {
    "qcfc_median": "QC-FC",
    "qcfc_chance": "By chance",
    "modularity": "Modularity",
    "idiff": "Idiff",
    "id_accuracy": "ID accuracy",
    "i2c2": "I2C2",
    "icc_median": "ICC",
    "distance_dependence": "Distance dependence",
    "dof_lost": "DoF lost",
    "people": "People",
    "finding_edges": "Edges found",
}
_AXES = {"modularity": "Signal kept (modularity Q)", "idiff": "Reliability (Idiff)"}
_NUMBERED = 5
_MOST_EFFECTS = 40


def _column(rows: Sequence[Row], name: str) -> np.ndarray:
    return np.array([row.get(name, np.nan) for row in rows], float)


def sweep_section(
    rows: list[Row], effects: list[Row], keys: Sequence[str], term: str | None
) -> Section:
    keys = [key for key in ("atlas", "kind", *keys) if len({row[key] for row in rows}) > 1]
    ranked = [row for row in rows if row["rank"]]
    blocks: list[Block] = [_answer(rows, ranked, keys)]
    if np.isfinite(_column(ranked, "qcfc_median")).any():
        blocks.append(_trade_off(ranked))
    blocks += [_effects(effects)] if effects else []
    scores = {n: title for n, title in _HEADINGS.items() if np.isfinite(_column(rows, n)).any()}
    shown = [
        {
            "Rank": row["rank"],
            "Strategy": Link(row["variant"], f"group/sweep/{row['variant']}.toml"),
        }
        | {"Standing": _standing(row)}
        | {key: row[key] for key in keys}
        | {title: row.get(name) for name, title in scores.items()}
        for row in rows
    ]
    blocks += [
        Table("Every pipeline (group/sweep.tsv)", shown, searchable=True),
        "A strategy's name leads to its file. Give that to run as --denoise, with the "
        "pipeline's atlas and kind.",
    ]
    if term and (tested := [r for r in rows if "finding_r" in r and not r["marked"]]):
        blocks += _finding(tested, keys, term)
    notes = Counter(row["notes"] for row in rows if row["notes"])
    remarks = [{"Pipelines": count, "Note": note} for note, count in notes.most_common(20)]
    return Section("sweep", "Sweep of pipelines", [*blocks, Table("Notes", remarks)])


def _standing(row: Row) -> str:
    words = ["leader"] * row["leader"] + ["like the first"] * row["like_best"]
    return f"marked: {row['marked']}" if row["marked"] else ", ".join(words)


def _answer(rows: list[Row], ranked: list[Row], keys: Sequence[str]) -> str:
    if not ranked:
        return f"None of the {len(rows):,} pipelines can be ranked: see the table and its notes."
    best, marked = ranked[0], sum(bool(row["marked"]) for row in rows)
    options = ", ".join(f"{key} = {best[key]}" for key in keys) or best["variant"]
    leaders, alike = (sum(row[flag] for row in ranked) for flag in ("leader", "like_best"))
    return (
        f"Of {len(rows):,} pipelines, the best balanced on {best['people']:,} people is: "
        f"{options}. Leaders, which no other beats on all scores: {leaders:,}. Others that "
        f"resampling the people cannot tell from the first: {alike - 1:,}."
        + f" Marked, and not ranked: {marked:,}."
        * bool(marked)
    )


def _trade_off(ranked: list[Row]) -> Figure:
    names = [name for name in _AXES if np.isfinite(_column(ranked, name)).any()] or ["dof_lost"]
    excess = _column(ranked, "qcfc_median") - _column(ranked, "qcfc_chance")
    leader, alike = _column(ranked, "leader") > 0, _column(ranked, "like_best") > 0
    groups = {
        "Beaten by another": (~leader & ~alike, GREY, 9),
        "Leader": (leader, BLUE, 36),
        "Cannot be told from the first": (alike, RED, 12),
    }
    with panels(len(names), 4.4, 3.1) as (figure, axes):
        for name, ax in zip(names, axes, strict=True):
            values = _column(ranked, name)
            ax.axvline(0, color="k", linewidth=0.6, linestyle=":")
            for label, (flags, colour, size) in groups.items():
                ax.scatter(excess[flags], values[flags], size, colour, linewidths=0, label=label)
            for place in np.flatnonzero(leader & np.isfinite(excess + values))[:_NUMBERED]:
                where = excess[place], values[place]
                ax.annotate(str(place + 1), where, (4, 2), textcoords="offset points")
            ax.set_xlabel("Motion artefact (QC-FC above chance)")
            ax.set_ylabel(_AXES.get(name, "Degrees of freedom lost"))
        figure.legend(*axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=3)
        caption = (
            "Each point is a pipeline, and numbers are ranks. Less artefact and more signal are "
            "better. A pipeline is ranked by its weakest score, so removing the signal does not "
            "win."
        )
        return Figure("sweep", caption, png(figure))


def _effects(effects: list[Row]) -> Figure:
    rows = effects[:_MOST_EFFECTS]
    names = [n for n in _HEADINGS if np.nan_to_num(_column(rows, n)).any()] or ["qcfc_median"]
    labels = [f"{row['option']}: {row['against'][:24]} to {row['value'][:24]}" for row in rows]
    with canvas(9.4, 0.7 + 0.19 * len(rows)) as figure:
        axes = figure.subplots(1, len(names), sharey=True, squeeze=False)[0]
        for name, ax in zip(names, axes, strict=True):
            ax.barh(range(len(rows)), _column(rows, name), color=BLUE)
            ax.axvline(0, color="k", linewidth=0.6)
            ax.locator_params(axis="x", nbins=3)
            ax.set_title(_HEADINGS[name])
        axes[0].set_yticks(range(len(rows)), labels)
        axes[0].invert_yaxis()
        caption = (
            "What each option does: the mean change between pipelines that differ in it alone "
            "(group/sweep_effects.tsv)."
        )
        return Figure("sweep_effects", caption, png(figure))


def _finding(rows: list[Row], keys: Sequence[str], term: str) -> list[Block]:
    rows = sorted(rows, key=lambda row: row["finding_r"])
    r, edges, p = (_column(rows, f"finding_{name}") for name in ("r", "edges", "p"))
    margin = 1.96 / np.sqrt(np.maximum(_column(rows, "finding_df") - 1, 1))
    low, high = (np.tanh(np.arctanh(r.clip(-0.9999, 0.9999)) + step) for step in (-margin, margin))
    options = [(key, value) for key in keys for value in sorted({row[key] for row in rows})]
    options, x, colours = (
        options[:_MOST_EFFECTS],
        np.arange(len(rows)),
        np.where(p < 0.05, RED, GREY),
    )
    heights = [1.8, 1, 0.15 * len(options) + 0.2]
    with canvas(9.4, sum(heights) + 0.5) as figure:
        curve, counts, chosen = figure.subplots(3, sharex=True, height_ratios=heights)
        curve.vlines(x, low, high, colours, linewidth=min(1, 200 / len(x)), alpha=0.4)
        curve.scatter(x, r, 7, colours, linewidths=0)
        curve.axhline(0, color="k", linewidth=0.6)
        curve.set_ylabel("With the mean edge\n(partial r)")
        counts.vlines(x, 0, edges, BLUE, linewidth=min(4, 400 / len(x)))
        counts.set_ylabel("Edges at\nq < 0.05")
        used = np.argwhere([[row[key] == value for key, value in options] for row in rows])
        chosen.scatter(*used.reshape(-1, 2).T, 14, "k", marker="|", linewidths=0.7)
        chosen.set_yticks(range(len(options)), [f"{key} = {value[:24]}" for key, value in options])
        chosen.set(xlabel="Pipelines, in order of the effect", ylim=(len(options), -1), xticks=[])
        caption = f"The specification curve of {term}, with 95 % intervals; red is p < 0.05."
        drawn = Figure("sweep_finding", caption, png(figure))
    text = (
        f"The effect of {term} is found in some edge (q < 0.05) under {int((edges > 0).sum()):,} "
        f"of {len(rows):,} pipelines, and in the mean edge (p < 0.05) under "
        f"{int((p < 0.05).sum()):,}. This shows whether the result is robust. It is no way to "
        "choose a pipeline: the p-value of one that was picked for its result means nothing. The "
        "ranking does not use it."
    )
    return [text, drawn]
