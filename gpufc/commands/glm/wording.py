"""What is said of a test: its conclusion, any doubts, and its paragraph for the methods."""

from collections.abc import Sequence

from gpufc.commands.glm.model import Setup
from gpufc.commands.glm.testing import Finding
from gpufc.report.methods import in_words
from gpufc.store.derivatives import Row

_FEWEST_DF = 4  # below which the correction for few clusters is unreliable (Tipton 2015)


def conclusion(rows: Sequence[Row]) -> str:
    """Sum up rows of summary.tsv in a sentence."""
    parts, alike = [], [row for row in rows if row.get("compares") == rows[0]["compares"]][:3]
    for row in alike:
        level, count = "a false discovery rate of 5 %", row["q_under_05"]
        if row.get("p_fwe_under_05") is not None:
            level, count = (
                f"a family-wise p under 0.05 ({row['correction']})",
                row["p_fwe_under_05"],
            )
        where = " ".join(
            filter(None, [row["atlas"], row["variant"], row["measure"].partition(" ")[2]])
        )
        passing = f"{count:,}" if count else "none"
        verb = "lie in components that pass" if row.get("correction") == "nbs" else "pass"
        parts.append(f"in {where}, {passing} of {row['tested']:,} values {verb} {level}")
    more = "; the table has the rest" if len(rows) > len(alike) else ""
    return f"For {rows[0]['compares']}: {'; '.join(parts)}{more}."


def doubts(label: str, measure: str, found: Finding) -> list[str]:
    """Return warnings that a test's p-values may mislead."""
    said, df = [], found.test.df[1]
    if found.is_skewed:
        has_shuffles = "p_perm" in found.columns
        said.append(
            f"{label}: {measure} is skewed, so p and q can be far too small, most of all between "
            "unequal groups. "
            + ("Use p_perm, q_perm or p_fwe." if has_shuffles else "Add --permutations 5000.")
        )
    if found.misjudged:
        said.append(
            f"{label}: the people's variance goes with the tested term, as when one group has "
            f"fewer frames. The effect varies {found.misjudged:.2f} times as much as least squares "
            f"assumes, so every p, permuted or not, is too "
            f"{'small' if found.misjudged > 1 else 'large'}. Add --robust."
        )
    if df < _FEWEST_DF:
        said.append(
            f"{label}: the test has only {df:.2g} degrees of freedom, since few people or clusters "
            "bear on it. It can find little, and its p is rough."
        )
    return said


def _fitting(setup: Setup, measure: str, statistic: str) -> str:
    dependence, formula = setup.dependence, setup.model.formula.text
    rows = f" ({dependence.informs.sum():,} rows)" * dependence.has_repeats
    text = (
        f"Each value of {measure} was fitted by the linear {'mixed ' * bool(dependence.levels)}"
        f"model {formula}, in those of {setup.people:,} people{rows} who had it, and tested by "
        f"{statistic} for {setup.meaning}."
    )
    if dependence.levels:
        counts = [f"{x.max() + 1:,} of {name}" for name, x in dependence.levels.items()]
        return (
            f"{text} The random intercepts had groups that numbered {in_words(counts)}. Their "
            "variances came from moments (Parekh et al. 2024), refined to restricted maximum "
            "likelihood, and the degrees of freedom were Satterthwaite's."
        )
    if dependence.clusters is not None:
        return (
            f"{text} Standard errors came from the sandwich estimator (Guillaume et al. 2014), "
            f"with each {setup.cluster_name} as one of {dependence.count(dependence.clusters):,} "
            "clusters, the CR2 correction and Satterthwaite's degrees of freedom (Bell and "
            "McCaffrey 2002; Pustejovsky and Tipton 2018)."
        )
    return text


def methods(setup: Setup, measure: str, found: Finding, permutations: int) -> str:
    model, statistic = setup.model, "t" if found.test.df[0] == 1 else "F"
    text = _fitting(setup, measure, statistic)
    if model.harmonise:
        text += (
            f" Values were first harmonised over {model.harmonise} by ComBat (Johnson et al. 2007; "
            f"Fortin et al. 2018), which kept the other terms' effects, and {model.harmonise} "
            "stayed in the model."
        )
    text += " q controls the false discovery rate (Benjamini and Hochberg 1995)."
    if "p_fwe" not in found.columns:
        return text
    within = " and ".join(filter(None, [model.blocks, model.harmonise]))
    shuffles = "permutations of the residuals" + f" within {within}" * bool(within)
    if found.exchange and found.exchange.flips:
        shuffles = f"sign flips of the residuals of each {model.blocks or 'person'}"
    shuffles += " (Freedman and Lane 1983; Winkler et al. 2014)"
    if setup.dependence.clusters is not None:
        without = ", in the model without its random terms" * bool(setup.dependence.levels)
        shuffles = (
            "samples of the restricted wild bootstrap (Cameron et al. 2008), which flipped the "
            f"residuals of each {setup.cluster_name} and took the sandwich statistic{without}"
        )
    score = {
        "max": "the largest statistic",
        "nbs": f"the most edges in a component of one sign with |{statistic}| over "
        f"{found.threshold or 0:.3g} (NBS; Zalesky et al. 2010)",
        "tfce": "the largest threshold-free cluster enhancement (H = 2; E = 0.5 for voxels and 1 "
        "for vertices; Smith and Nichols 2009)",
    }
    return (
        f"{text} The family-wise error was controlled by {score[model.correction]} in each of "
        f"{permutations:,} {shuffles}."
    )
