"""The section of `gpufc compare`."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from gpufc.cohort.identity import Fingerprint
from gpufc.report.figures import BLUE, GREY, MOST_PANELS, RED, panels, png
from gpufc.report.methods import cited, in_words
from gpufc.report.page import Block, Figure, Section, Table

_HEADINGS = {
    "atlas": "Atlas",
    "variant": "Variant",
    "qcfc_median": "QC-FC, median |r|",
    "qcfc_chance": "By chance",
    "modularity": "Modularity",
    "qcfc_share": "Share at p < 0.05",
    "qcfc_share_fdr": "After FDR",
    "distance_dependence": "Distance dependence",
    "dof_lost": "DoF lost",
    "runs_excluded": "Runs excluded",
    "id_accuracy": "ID accuracy",
    "idiff": "Idiff",
    "distinctiveness": "Distinctiveness",
    "i2c2": "I2C2",
    "icc_median": "ICC, median",
    "tfc_fd": "Typicality with FD",
    "variance_explained": "Variance explained",
    "seconds": "Seconds a run",
}


@dataclass
class VariantScores:
    """One atlas and variant: its row of compare.tsv, and what the figures and tests need."""

    label: str
    row: dict[str, Any]
    people: dict[str, dict[str, float]] = field(default_factory=dict)  # by measure, then subject
    qcfc: np.ndarray | None = None  # of a sample of edges
    lengths: np.ndarray | None = None  # of the same edges
    fingerprint: Fingerprint | None = None
    edge_tables: dict[str, Callable[[], bytes]] = field(default_factory=dict)  # by score
    remarks: list[str] = field(default_factory=list)


def comparison(
    scored: Sequence[VariantScores],
    anova: list[dict[str, Any]],
    pairs: list[dict[str, Any]],
    covariates: Sequence[str],
) -> Section:
    rows = [{title: variant.row[name] for name, title in _HEADINGS.items()} for variant in scored]
    notes = [
        {"Variant": variant.label, "Reason": variant.row["notes"]}
        for variant in scored
        if variant.row["notes"]
    ]
    blocks: list[Block] = [
        _conclusion(scored),
        f"Measured on the {max(variant.row['people'] for variant in scored):,} people whom all "
        "variants keep. A good variant has QC-FC and distance dependence "
        "near chance, keeps the networks' modularity, identifies people well, and loses few "
        "degrees of freedom.",
        Table("Variants (group/compare.tsv)", rows),
        Table("Why a measure is n/a", notes),
        *(remark for variant in scored for remark in variant.remarks),
    ]
    shown = scored[:MOST_PANELS]
    for draw, ready in (
        (_qcfc, [variant for variant in shown if variant.qcfc is not None]),
        (
            _distances,
            [variant for variant in shown if np.isfinite(variant.row["distance_dependence"])],
        ),
        (_identifiability, [variant for variant in shown if variant.fingerprint]),
        (_typicality, [variant for variant in shown if np.isfinite(variant.row["tfc_fd"])]),
    ):
        blocks += [draw(ready)] if ready else []
    blocks += [Table("Repeated-measures ANOVA (group/compare_anova.tsv)", anova)]
    blocks += [Table("Paired t-tests (group/compare_pairs.tsv)", pairs)]
    text = _methods(scored, covariates, bool(anova))
    return Section("compare", "Comparing variants", blocks, methods=text, references=cited(text))


def _conclusion(scored: Sequence[VariantScores]) -> str:
    """The variants come in order of QC-FC."""
    first, parts = scored[0], []
    if np.isfinite(first.row["qcfc_median"]):
        least = "has the least motion artefact, with" if len(scored) > 1 else "has"
        parts.append(
            f"{first.label} {least} a median QC-FC of {first.row['qcfc_median']:.3f}, where "
            f"chance gives {first.row['qcfc_chance']:.3f}"
        )
    if identified := [variant for variant in scored if variant.fingerprint]:
        best = max(identified, key=lambda variant: variant.row["idiff"])
        parts.append(
            f"{best.label} {'tells people apart best, and ' * (len(scored) > 1)}identifies "
            f"{best.row['id_accuracy']:.0%} of the people"
        )
    return (
        "; ".join(parts) + "."
        if parts
        else "Without motion or second sessions, no variant can be ranked."
    )


def _methods(scored: Sequence[VariantScores], covariates: Sequence[str], has_anova: bool) -> str:
    people = max(variant.row["people"] for variant in scored)
    text = f"Variants were compared on the {people:,} people whom all of them kept."
    if any(variant.qcfc is not None for variant in scored):
        adjusted = f", adjusted for {in_words(covariates)}" if covariates else ""
        text += (
            " QC-FC was each edge's correlation with mean framewise displacement across people"
            f"{adjusted} (Ciric et al. 2017)."
        )
    if any(variant.fingerprint for variant in scored):
        text += (
            " People were identified across their first two sessions by Spearman's correlation "
            "(Finn et al. 2015), and reliability was measured by Idiff (Amico and Goñi 2018) and "
            "I2C2 (Shou et al. 2013). Each edge's was its ICC(2,1) (Shrout and Fleiss 1979)."
        )
    tests = (
        " Differences were tested by repeated-measures ANOVA and Bonferroni-corrected paired "
        "t-tests."
    )
    return text + tests * has_anova


def _qcfc(scored: Sequence[VariantScores]) -> Figure:
    from scipy.stats import beta

    with panels(len(scored), 2.3, 2.0, sharex=True, sharey=True) as (figure, axes):
        for variant, ax in zip(scored, axes, strict=True):
            ax.hist(
                np.asarray(variant.qcfc), 50, range=(-1, 1), density=True, color=BLUE, alpha=0.8
            )
            r, half = np.linspace(-0.99, 0.99, 199), max(variant.row["people"] / 2 - 1, 1)
            ax.plot(r, beta.pdf(r, half, half, -1, 2), color="k", linewidth=0.8)
            ax.set(
                title=f"{variant.label}\nmedian |r| = {variant.row['qcfc_median']:.3f}",
                yticks=[],
                xlabel="QC-FC (r)",
            )
            ax.spines["left"].set_visible(False)
        caption = (
            "Each edge's correlation with mean FD across people. The line is what chance alone "
            "gives."
        )
        return Figure("qcfc", caption, png(figure))


def _distances(scored: Sequence[VariantScores]) -> Figure:
    with panels(len(scored), 2.3, 2.2, sharex=True, sharey=True) as (figure, axes):
        for variant, ax in zip(scored, axes, strict=True):
            assert variant.lengths is not None and variant.qcfc is not None
            x, y = (
                values[np.isfinite(variant.lengths)] for values in (variant.lengths, variant.qcfc)
            )
            alpha = min(0.5, 25 / np.sqrt(len(x)))
            ax.plot(x, y, ".", color=BLUE, markersize=2.5, markeredgewidth=0, alpha=alpha)
            ax.axhline(0, color=GREY, linewidth=0.6)
            ax.plot(*np.polynomial.Polynomial.fit(x, y, 1).linspace(2), color=RED)
            rho = variant.row["distance_dependence"]
            ax.set(title=f"{variant.label}\nSpearman r = {rho:.2f}", xlabel="Distance (mm)")
        axes[0].set_ylabel("QC-FC (r)")
        return Figure(
            "distance", "QC-FC against the distance between the parcels' centroids.", png(figure)
        )


def _identifiability(scored: Sequence[VariantScores]) -> Figure:
    matrices = [variant.fingerprint.similarity for variant in scored if variant.fingerprint]
    low, high = min(map(np.min, matrices)), max(map(np.max, matrices))
    with panels(len(scored), 2.3, 2.7) as (figure, axes):
        for variant, matrix, ax in zip(scored, matrices, axes, strict=True):
            extent = 0.5, len(matrix) + 0.5, len(matrix) + 0.5, 0.5
            image = ax.imshow(matrix, "viridis", vmin=low, vmax=high, extent=extent)
            title = (
                f"{variant.label}\n{variant.row['id_accuracy']:.0%} identified, Idiff "
                f"{variant.row['idiff']:.1f}"
            )
            ax.set(title=title, xlabel="Person, second session")
        axes[0].set_ylabel("Person, first session")
        figure.colorbar(image, ax=axes, shrink=0.7, label="Spearman r")
        caption = (
            f"Similarity between sessions for {len(matrix)} people; each one's own is on the "
            "diagonal."
        )
        return Figure("identifiability", caption, png(figure))


def _typicality(scored: Sequence[VariantScores]) -> Figure:
    with panels(len(scored), 2.3, 2.1, sharex=True, sharey=True) as (figure, axes):
        for variant, ax in zip(scored, axes, strict=True):
            fd, typical = (
                list(variant.people[name].values()) for name in ("mean_fd", "typicality")
            )
            ax.plot(
                fd,
                typical,
                "o",
                color=BLUE,
                markersize=3,
                markeredgewidth=0,
                alpha=min(0.8, 12 / len(fd) ** 0.5),
            )
            ax.set(
                title=f"{variant.label}\nSpearman r = {variant.row['tfc_fd']:.2f}",
                xlabel="Mean FD (mm)",
            )
        axes[0].set_ylabel("Typicality (r)")
        return Figure(
            "typicality",
            "Each person's correlation with the group mean, against their motion.",
            png(figure),
        )
