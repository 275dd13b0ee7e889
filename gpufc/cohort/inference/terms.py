"""The design that tests one term of a formula, and what that test means."""

import re
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from gpufc.cohort.inference.formulas import Factor, ModelMatrix, coded_columns, model_matrix
from gpufc.cohort.inference.linear import Design, check_design, independent_columns
from gpufc.cohort.inference.notation import Formula
from gpufc.cohort.means import person_means
from gpufc.errors import InputError, join_some

_CENTRED = re.compile(r"(center|scale|standardize)\(")
_SITES = "the sites"


@dataclass(frozen=True, eq=False)
class TestedTerm:
    design: Design
    regressors: list[str]  # that are tested
    meaning: str  # such as "dx: patient - control, at age = 0"
    caveat: str  # where that is seldom what was meant
    is_difference: bool  # between two levels, or from 0, so that it has a Cohen's d
    covariates: np.ndarray  # the other terms' columns, in the rows as they were given
    matrix: dict[str, np.ndarray]  # the design by name, as it is before any contrast
    categories: list[str]  # the columns that were taken as such
    columns: list[str]  # that the tested term is made of


def tested_term(
    formula: Formula,
    columns: Mapping[str, np.ndarray],
    rows: int,
    test: str,
    contrast: str | None = None,
    sites: Mapping[str, np.ndarray] | None = None,
    averaged: np.ndarray | None = None,
) -> TestedTerm:
    """Code a formula. The one column in `sites` joins the model, unless it is there already.

    With `averaged`, which says whose each row is and ascends, the design is of people's means.
    """
    matrix = model_matrix(formula, columns, rows)
    term = matrix.term(test)
    is_tested, factors = matrix.terms == term, matrix.factors[term]
    if not is_tested.any() or not np.isfinite(matrix.values).all():
        raise InputError(
            f"In '{formula.text}', '{test}' has one level, or a term is not finite. Check the "
            "table."
        )
    values, names, terms = _with_sites(matrix, sites or {}, is_tested)
    caveats, higher = _unused_columns(matrix), _higher_terms(matrix, term)
    meaning = _meaning(factors, regressors := names[terms == term].tolist())
    if averaged is not None:
        values, is_kept = _of_means(values, averaged, terms == term)
        if not is_kept.all():
            caveats.append(
                f"In people's means, {join_some(names[~is_kept])} follow(s) from the other "
                "columns, and so cannot be fitted. The test is of the mean over the sessions."
            )
        values, names, terms = values[:, is_kept], names[is_kept], terms[is_kept]
        higher = [each for each in higher if each in terms]
    tested, nuisance = values[:, terms == term], values[:, terms != term]
    if contrast:
        tested, rest, difference = _contrast(contrast, term, factors, tested)
        nuisance, regressors = np.hstack([nuisance, rest]), [meaning := f"{term}: {difference}"]
    ordered = [*terms[terms != term], *terms[terms == term]]
    check_design(np.hstack([nuisance, tested]), ordered)
    own = {factor.name for factor in factors}
    others = {f.name: f for each in higher for f in matrix.factors[each] if f.name not in own}
    if len(factors) == 1 and not factors[0].levels:
        power = re.compile(rf"I\({re.escape(term)} *\*\*")
        others |= {term: factors[0]} if any(map(power.match, matrix.factors)) else {}
    place, caveat = _place(test, list(others.values()))
    if len(factors) == 1 and len(factors[0].levels) == len(regressors):
        caveat = (
            f"With no intercept, this tests whether every level of '{test}' is 0, and not whether "
            "they differ."
        )
    else:
        caveats += _missing_terms(matrix, term, np.hstack([nuisance, tested]))
    is_difference = (
        len(regressors) == 1
        and len(factors) < 2
        and all(f.reference or (f.levels and contrast) for f in factors)
    )
    every_factor = [factor for each in matrix.factors.values() for factor in each]
    return TestedTerm(
        Design(nuisance, tested),
        regressors,
        meaning + ", between people" * (averaged is not None) + place,
        " ".join(filter(None, [*caveats, caveat])),
        is_difference,
        matrix.values[:, ~is_tested],
        dict(zip(names.tolist(), values.T, strict=True)),
        list(dict.fromkeys(f.columns[0] for f in every_factor if f.levels and len(f.columns) == 1)),
        [name for factor in factors for name in factor.columns],
    )


def _with_sites(
    matrix: ModelMatrix, sites: Mapping[str, np.ndarray], is_tested: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the regressors, their names and their terms."""
    if not (coded := coded_columns({name: x.astype(object) for name, x in sites.items()})):
        return matrix.values, matrix.regressors, matrix.terms
    dummies = np.column_stack([*coded.values()])
    dummies -= dummies.mean(axis=0)  # so that the intercept stays the mean of everyone
    others = matrix.values[:, ~is_tested]  # a tested term that follows from the sites is refused
    is_new = independent_columns(np.hstack([others, dummies]))[others.shape[1] :]
    return (
        np.hstack([matrix.values, dummies[:, is_new]]),
        np.append(matrix.regressors, np.array([f"center({name})" for name in coded])[is_new]),
        np.append(matrix.terms, [_SITES] * is_new.sum()),
    )


def _unused_columns(matrix: ModelMatrix) -> list[str]:
    used = {name for own in matrix.factors.values() for factor in own for name in factor.columns}
    return [
        f"'{name}' is in no term, since '-' takes terms out. To subtract it, write I(a - b)."
        for name in matrix.formula.fixed_columns
        if name not in used
    ]


def _missing_terms(matrix: ModelMatrix, term: str, design: np.ndarray) -> list[str]:
    """Warn of a test whose meaning changes because a simpler term is absent."""
    if independent_columns(np.column_stack([design, np.ones(len(design))]))[-1]:
        return [
            "The model has no intercept, so any value whose mean is not 0 can seem to go with "
            f"'{term}'. Take the 0 or -1 out of the formula."
        ]
    known = [{factor.name for factor in own} for own in matrix.factors.values()]
    names = [factor.name for factor in matrix.factors[term]]
    if len(names) > 1 and any(set(names) - {name} not in known for name in names):
        return [
            f"Some of the simpler terms within '{term}' are not in the formula, so this tests "
            f"their effects too. To test the interaction alone, write {' * '.join(names)}."
        ]
    return []


def _of_means(
    values: np.ndarray, person: np.ndarray, is_tested: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return each person's mean regressors, and flag those that can still be fitted.

    If all have the same sessions, a mean of those is a constant, and its interaction the term.
    """
    means = np.array([*person_means(values, person)])
    is_kept = np.isclose(values, means[person], 1e-12, 0).all(axis=0) | is_tested
    ordered = np.hstack([means[:, is_kept], means[:, ~is_kept]])
    is_kept[~is_kept] = independent_columns(ordered)[is_kept.sum() :]
    return means, is_kept


def _meaning(factors: list[Factor], regressors: list[str]) -> str:
    if not factors:
        return "the mean"
    columns = np.prod([max(len(factor.levels) - 1, 1) for factor in factors])
    if columns != len(regressors) or any(f.levels and not f.reference for f in factors):
        return join_some(regressors)  # which are coded in some other way
    parts = []
    for factor in factors:
        others = [level for level in factor.levels if level != factor.reference]
        if not others:
            parts.append(f"the slope of {factor.name}")
        else:
            against = " - " if len(others) == 1 else " against "
            parts.append(f"{factor.name}: {join_some(others, 8)}{against}{factor.reference}")
    return parts[0] if len(parts) == 1 else " x ".join(f"({part})" for part in parts)


def _higher_terms(matrix: ModelMatrix, term: str) -> list[str]:
    """Return the terms that have all the factors of one, and more."""
    names = {each: {factor.name for factor in own} for each, own in matrix.factors.items()}
    return [each for each in names if names[each] > names[term]]


def _place(test: str, others: list[Factor]) -> tuple[str, str]:
    """Say at which values of some factors a term is tested; and warn, unless at their middle."""
    places, remedies = [], []
    for factor in others:
        if factor.reference:
            places.append(f"{factor.name} = {factor.reference}")
            name = re.sub(r"^C\(([^,()]+).*", r"\1", factor.name)
            remedies.append(f"C({name}, contr.sum)")
        elif factor.levels:
            places.append(f"the mean over {factor.name}")
        else:
            places.append(f"{factor.name} = 0")
            remedies += [] if _CENTRED.match(factor.name) else [f"center({factor.name})"]
    place = f", at {' and '.join(places)}" if places else ""
    caveat = (
        f"In this formula, '{test}' is tested{place[1:]}. To test it at the mean, write "
        f"{' and '.join(remedies)}."
    )
    return place, caveat if remedies else ""


def _contrast(
    text: str, term: str, factors: list[Factor], columns: np.ndarray
) -> tuple[np.ndarray, np.ndarray, str]:
    """Recode a category: one column for a difference of levels, and the rest of its span."""
    if len(factors) != 1 or not factors[0].levels:
        raise InputError(
            f"--contrast compares the levels of one category, and '{term}' is not one. Write "
            "numeric codes as C(NAME); in an interaction, set the reference by C(NAME, "
            "contr.treatment('LEVEL'))."
        )
    levels, codes = factors[0].levels, factors[0].codes
    codes = np.eye(len(levels)) if columns.shape[1] == len(levels) else codes  # with no intercept
    places = {level.casefold(): place for place, level in enumerate(levels)}
    if term == "session":
        places |= {f"ses-{level}": place for level, place in places.items()}

    def side(names: str) -> list[int]:
        whole = names.strip().casefold()
        found = [
            places.get(name.strip(), -1)
            for name in ([whole] if whole in places else whole.split(","))
        ]
        return found if min(found) >= 0 else []

    for dash in re.finditer("[-\u2212]", text):  # a level may have one too
        first, second = side(text[: dash.start()]), side(text[dash.end() :])
        if first and second and not set(first) & set(second):
            weights = codes[first].mean(axis=0) - codes[second].mean(axis=0)
            rest = np.linalg.svd(weights[None])[2][1:].T
            said = " - ".join(", ".join(levels[k] for k in ks) for ks in (first, second))
            return columns @ weights[:, None] / (weights @ weights), columns @ rest, said
    raise InputError(
        f"--contrast '{text}' is no difference between levels of {term}, which are "
        f"{join_some(levels, 20)}. Write it as '{levels[-1]} - {levels[0]}'; commas list the "
        "levels whose mean is a side."
    )
