"""What the report says of a model: its conclusion, and its paragraph for the methods."""

from collections.abc import Sequence

from gpufc.cohort.inference.terms import TestedTerm
from gpufc.commands.glm.testing import Finding, Model
from gpufc.store.derivatives import Row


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


def methods(model: Model, measure: str, term: TestedTerm, found: Finding, permutations: int) -> str:
    people, statistic = len(set(found.subjects)), "t" if found.test.df[0] == 1 else "F"
    text = (
        f"Each value of {measure} was fitted by the linear model {model.formula}, in those of "
        f"{people:,} people who had it, and tested by {statistic} for {term.meaning}."
    )
    if term.design.person is not None:
        text += " Each person had their own intercept."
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
    if found.flips:
        shuffles = f"sign flips of the residuals of each {model.blocks or 'person'}"
    score = {
        "max": "the largest statistic",
        "nbs": f"the most edges in a component of one sign with |{statistic}| over "
        f"{found.threshold or 0:.3g} (NBS; Zalesky et al. 2010)",
        "tfce": "the largest threshold-free cluster enhancement (H = 2; E = 0.5 for voxels and 1 "
        "for vertices; Smith and Nichols 2009)",
    }
    return (
        f"{text} The family-wise error was controlled by {score[model.correction]} in each of "
        f"{permutations:,} {shuffles} (Freedman and Lane 1983; Winkler et al. 2014)."
    )
