"""From a formula and the people's columns to a matrix of regressors."""

import re
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from gpufc.cohort.inference.notation import Formula
from gpufc.errors import InputError, suggest
from gpufc.grouping import label_order

QUALITY_COMPONENT = re.compile(r"qc([1-9]\d*)")
INTERCEPT = "the intercept"


class Factor(NamedTuple):
    name: str  # as it is written
    levels: list[str]  # none for a number
    codes: np.ndarray  # levels x columns, in a main effect beside an intercept
    columns: list[str]  # that it is made of

    @property
    def reference(self) -> str | None:
        """The level that treatment coding sets the others against."""
        pairs = zip(self.levels, self.codes, strict=True)
        return next((level for level, row in pairs if not row.any()), None)


class ModelMatrix(NamedTuple):
    values: np.ndarray  # rows x regressors
    regressors: np.ndarray  # their names
    terms: np.ndarray  # the term of each
    factors: dict[str, list[Factor]]  # of each term; the intercept has none

    formula: Formula
    written: dict[str, str]  # each term, with the formula's stand-ins

    def term(self, asked: str) -> str:
        """Find a term, however its categories and centring are written."""
        is_column = asked.casefold() in map(str.casefold, self.formula.columns)
        wanted = _bare(self.formula.with_stand_ins(f"`{asked}`" if is_column else asked))
        terms = [term for term, written in self.written.items() if _bare(written) == wanted]
        if not terms:
            known = [term.replace(INTERCEPT, "intercept") for term in self.factors]
            raise InputError(f"The formula has no term '{asked}' to test. {suggest(asked, known)}")
        return terms[0]


def _bare(term: str) -> frozenset[str]:
    tight = re.sub(r"\s", "", term).replace("^", "**")
    plain = re.sub(r"\b(?:C|center|scale)\(([^,()]+)(,[^:]*)?\)", r"\1", tight).lower()
    return frozenset(re.sub("^(the)?intercept$", "1", plain).split(":"))


def model_matrix(formula: Formula, columns: Mapping[str, np.ndarray], rows: int) -> ModelMatrix:
    import formulaic
    import pandas as pd

    table = pd.DataFrame(index=range(rows))
    for name in formula.fixed_columns:
        x, stand_in = columns[name], formula.stand_in(formula.columns.index(name))
        is_text = x.dtype == object
        table[stand_in] = pd.Categorical(x, sorted(set(x), key=label_order)) if is_text else x
    matrix = formula.explained(
        lambda: formulaic.model_matrix(formula.fixed, table, na_action="raise", context={})
    )
    spec, factors, terms, written = matrix.model_spec, {}, [], {}
    for term, span in spec.term_indices.items():
        name = INTERCEPT if str(term) == "1" else formula.with_names(str(term))
        own = () if name == INTERCEPT else term.factors
        factors[name] = [_factor(formula, f.expr, spec.factor_contrasts.get(f)) for f in own]
        terms += [name] * len(span)
        written[name] = str(term)
    constant = "(Intercept)" if "Intercept" in formula.columns else "Intercept"
    regressors = np.array(
        [constant if x == "Intercept" else formula.with_names(x) for x in matrix.columns]
    )
    return ModelMatrix(
        np.asarray(matrix, float), regressors, np.array(terms), factors, formula, written
    )


def _factor(formula: Formula, written: str, coding: Any) -> Factor:
    name, columns = formula.with_names(written), formula.columns_in(written)
    if coding is None:
        return Factor(name, [], np.empty((0, 0)), columns)
    codes = np.asarray(coding.get_coding_matrix(reduced_rank=True), float)
    return Factor(name, [level_name(level) for level in coding.levels], codes, columns)


def level_name(level: object) -> str:
    return f"{level:.15g}" if isinstance(level, float) else str(level)


def quality_components(
    measures: Mapping[str, np.ndarray], count: int
) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """Return the first principal components of those measures that everyone has, and that vary.

    With them come the loadings: each such measure's correlation with each component.
    """
    usable = {name: x for name, x in measures.items() if np.ptp(x) > 1e-9 * np.abs(x).max()}
    if len(usable) < count:
        raise InputError(
            f"Only {len(usable)} run-quality measure(s) vary, so there is no qc{count}."
        )
    x = np.transpose([*usable.values()])
    u, s, vt = np.linalg.svd((x - x.mean(axis=0)) / x.std(axis=0), full_matrices=False)
    s *= np.where(vt[:, 0] < 0, -1, 1)
    return (u * s)[:, :count], dict(zip(usable, (vt.T * s)[:, :count] / len(x) ** 0.5, strict=True))


def coded_columns(columns: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Return covariates as numbers, with a column for each level of a category but the first."""
    coded: dict[str, np.ndarray] = {}
    for name, values in columns.items():
        if values.dtype == object:
            coded |= {f"{name}[T.{x}]": 1.0 * (values == x) for x in np.unique(values)[1:]}
        else:
            coded[name] = values
    return coded


def dummy_coded(columns: Iterable[np.ndarray], people: int) -> np.ndarray:
    """Return `coded_columns` as people x regressors."""
    coded = coded_columns({str(number): values for number, values in enumerate(columns)})
    return np.column_stack([np.empty((people, 0)), *coded.values()]).astype(np.float64)
