"""The design that tests one term of a formula, and what that test means."""

import re
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from gpufc.cohort.inference.formulas import Factor, ModelMatrix, dummy_coded, model_matrix
from gpufc.cohort.inference.linear import Design, check_design, independent_columns
from gpufc.cohort.means import within_people
from gpufc.errors import InputError, join_some

_CENTRED = re.compile(r"(center|scale|standardize)\(")


@dataclass(frozen=True, eq=False)
class TestedTerm:
    design: Design  # with a row for each person, unless `design.person` is given
    regressors: list[str]  # that are tested
    meaning: str  # such as "dx: patient - control, at age = 0"
    caveat: str  # where that is seldom what was meant
    is_difference: bool  # between two levels, or from 0, so that it has a Cohen's d
    covariates: np.ndarray  # the other terms' columns, in the rows as they were given


def tested_term(
    formula: str,
    columns: Mapping[str, np.ndarray],
    rows: int,
    test: str,
    contrast: str | None = None,
    person: np.ndarray | None = None,
    sites: np.ndarray | None = None,
    between: bool = False,
) -> TestedTerm:
    """Code a formula. `person` says whose each row is, where people have several; it ascends.

    `sites` join the model, unless it has them already. With `between`, people's means are tested.
    """
    matrix = model_matrix(formula, columns, rows)
    term = matrix.term(test)
    is_tested, factors = matrix.terms == term, matrix.factors[term]
    if not is_tested.any() or not np.isfinite(matrix.values).all():
        raise InputError(
            f"In '{formula}', '{test}' has one level, or a term is not finite. Check the table."
        )
    tested, regressors = matrix.values[:, is_tested], matrix.regressors[is_tested].tolist()
    nuisance, terms = matrix.values[:, ~is_tested], matrix.terms[~is_tested]
    covariates, meaning = nuisance, _meaning(factors, regressors)
    if contrast:
        tested, rest, difference = _contrast(contrast, term, factors, tested)
        nuisance, terms = np.hstack([nuisance, rest]), np.append(terms, [term] * rest.shape[1])
        regressors = [meaning := f"{term}: {difference}"]
    if sites is not None:
        dummies = dummy_coded([sites.astype(object)], rows)
        dummies -= dummies.mean(axis=0)  # so that the intercept stays the mean of everyone
        dummies = dummies[:, independent_columns(np.hstack([nuisance, dummies]))[len(terms) :]]
        nuisance, terms = (
            np.hstack([nuisance, dummies]),
            np.append(terms, ["the sites"] * dummies.shape[1]),
        )
    higher = _higher_terms(matrix, term)
    design = Design(nuisance, tested)
    if person is not None:
        design, is_kept = _of_sessions(design, person, np.isin(terms, higher), between)
        meaning += ", within people" if design.person is not None else ", between people"
        terms = terms[is_kept]
        higher = [each for each in higher if each in terms or design.person is not None]
    check_design(np.hstack([design.nuisance, design.tested]), [*terms, *[term] * len(regressors)])
    others = {
        f.name: f
        for each in higher
        for f in matrix.factors[each]
        if f.name not in {g.name for g in factors}
    }
    if len(factors) == 1 and not factors[0].levels:
        power = re.compile(rf"I\({re.escape(term)} *\*\*")
        others |= {term: factors[0]} if any(map(power.match, matrix.factors)) else {}
    place, caveat = _place(test, list(others.values()))
    if len(factors) == 1 and len(factors[0].levels) == len(regressors):
        caveat = (
            f"With no intercept, this tests whether every level of '{test}' is 0, and not whether "
            "they differ."
        )
    if len(factors) == 1 and design.person is not None:
        caveat = f"{caveat} {_few_changes(test, design.person, design.tested)}".strip()
    is_difference = (
        len(regressors) == 1
        and len(factors) < 2
        and all(f.reference or (f.levels and contrast) for f in factors)
    )
    return TestedTerm(design, regressors, meaning + place, caveat, is_difference, covariates)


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


def _few_changes(test: str, person: np.ndarray, changes: np.ndarray) -> str:
    changing = len(np.unique(person[np.abs(changes).max(axis=1) > 1e-9 * np.abs(changes).max()]))
    if 2 * changing > (repeated := np.count_nonzero(np.bincount(person) > 1)):
        return ""
    return (
        f"'{test}' changes between the sessions of only {changing} of {repeated} people, and the "
        "test rests on those alone. To compare people with each other, give --between."
    )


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
    [(_, levels, codes)] = factors
    codes = np.eye(len(levels)) if columns.shape[1] == len(levels) else codes  # with no intercept
    places = {level.casefold(): place for place, level in enumerate(levels)}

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


def _of_sessions(
    design: Design, person: np.ndarray, is_higher: np.ndarray, between: bool
) -> tuple[Design, np.ndarray]:
    """Test a term that changes within people there, and any other on each person's mean.

    Return that design, and which of the nuisance regressors it has.
    """
    both, others = np.hstack([design.nuisance, design.tested]), design.nuisance.shape[1]
    changes = np.array([*within_people(both, person, centred=True)])
    changes[:, np.abs(changes).max(axis=0) <= 1e-12 * np.abs(both).max(axis=0)] = 0
    varies = np.count_nonzero(changes, axis=0) > 0
    if varies[others:].any() and not between:
        if not varies[others:].all():
            raise InputError(
                "Some levels of the tested term change within people, and some do not. Compare two "
                "of them with --contrast."
            )
        is_kept = independent_columns(changes[:, :others])  # each person's intercept takes the rest
        return Design(changes[:, :others][:, is_kept], changes[:, others:], person), is_kept
    means, varies = np.array([*within_people(both, person, centred=False)]), varies[:others]
    # If all have the same sessions, a mean of those is a constant, and its interaction the term.
    is_kept = ~varies
    candidates = np.flatnonzero(varies & ~is_higher)
    ordered = np.hstack([means[:, :others][:, is_kept], means[:, candidates]])
    is_kept[candidates] = independent_columns(ordered)[is_kept.sum() :]
    return Design(means[:, :others][:, is_kept], means[:, others:]), is_kept
