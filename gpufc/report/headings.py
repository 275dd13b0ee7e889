"""Plain headings for the columns of the tables in OUT."""

_HEADINGS = {
    **{name: name for name in ("t", "p", "q", "r", "df")},
    **{name: name.upper() for name in ("f", "auc", "rmse", "mae")},
    "a": "First",
    "b": "Second",
    "beta_high": "to",
    "beta_low": "95 % from",
    "between_mm": "Between people (mm)",
    "d": "Cohen's d",
    "df_error": "Error df",
    "displacement_mm": "Displacement (mm)",
    "distance_mm": "Length (mm)",
    "eta2_partial": "Partial η²",
    "features": "Edges",
    "fewest_n": "Fewest people",
    "motion_p": "Its p",
    "motion_r": "Motion, r",
    "n": "People",
    "node_a": "From",
    "node_b": "To",
    "p_bonferroni": "Bonferroni p",
    "p_corrected": "Corrected p",
    "p_fwe": "Family-wise p",
    "p_fwe_under_05": "Family-wise p < 0.05",
    "p_uncorrected": "Uncorrected p",
    "p_under_05": "p < 0.05",
    "q_perm": "Permutation q",
    "q_perm_under_05": "Permutation q < 0.05",
    "q_under_05": "q < 0.05",
    "r2": "R²",
    "select_once": "Caution",
    "within_mm": "Within people (mm)",
}


def heading(column: str) -> str:
    """A name that has a capital is a heading already."""
    if not column.islower():
        return column
    return _HEADINGS.get(column) or column.replace("_", " ").capitalize()
