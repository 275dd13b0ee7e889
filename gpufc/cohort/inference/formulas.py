"""From a formula and the people's columns to a matrix of regressors."""

import re
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple, TypeVar

import numpy as np

from gpufc.errors import InputError, suggest
from gpufc.grouping import label_order

Value = TypeVar("Value")
QUALITY_COMPONENT = re.compile(r"qc([1-9]\d*)")
INTERCEPT = "the intercept"
# formulaic does not list the variables within these as required.
_STATEFUL = re.compile(r"\b(center|scale|standardize|poly|bs|cc|cr|cs)\(")


def _explained(formula: str, step: Callable[[], Value]) -> Value:
    try:
        return step()
    except Exception as error:  # formulaic evaluates the terms, which can raise anything
        cause = re.sub(r"\x1b\[[\d;]*m", "", str(error)).strip().partition("\n")[0].rstrip(".")
        raise InputError(
            f"The formula '{formula}' cannot be used: {cause}. Write it as 'age + C(sex) + "
            "mean_fd', with backticks around a name that has spaces."
        ) from None


def _right_side(formula: str) -> str:
    return formula.rpartition("~")[2]


def variables(formula: str) -> list[str]:
    from formulaic import Formula

    plain = _STATEFUL.sub("C(", _right_side(formula))
    return sorted(map(str, _explained(formula, lambda: Formula(plain).required_variables)))


class Factor(NamedTuple):
    name: str  # as it is written
    levels: list[str]  # none for a number
    codes: np.ndarray  # levels x columns, in a main effect beside an intercept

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

    def term(self, asked: str) -> str:
        """Find a term, however its categories and centring are written."""
        terms = [term for term in self.factors if _bare(term) == _bare(asked)]
        if not terms:
            known = [term.replace(INTERCEPT, "intercept") for term in self.factors]
            raise InputError(f"The formula has no term '{asked}' to test. {suggest(asked, known)}")
        return terms[0]


def _bare(term: str) -> frozenset[str]:
    tight = re.sub(r"[\s`]", "", term)
    plain = re.sub(r"\b(?:C|center|scale)\(([^,()]+)(,[^:]*)?\)", r"\1", tight).lower()
    return frozenset(re.sub("^(the)?intercept$", "1", plain).split(":"))


def model_matrix(formula: str, columns: Mapping[str, np.ndarray], rows: int) -> ModelMatrix:
    import formulaic
    import pandas as pd

    table = pd.DataFrame(columns, index=range(rows))
    for name, x in columns.items():
        if x.dtype == object:
            table[name] = pd.Categorical(x, sorted(set(x), key=label_order))
    matrix = _explained(
        formula,
        lambda: formulaic.model_matrix(_right_side(formula), table, na_action="raise", context={}),
    )
    spec, factors, terms = matrix.model_spec, {}, []
    for term, span in spec.term_indices.items():
        name = INTERCEPT if str(term) == "1" else str(term)
        own = () if name == INTERCEPT else term.factors
        factors[name] = [_factor(f.expr, spec.factor_contrasts.get(f)) for f in own]
        terms += [name] * len(span)
    return ModelMatrix(
        np.asarray(matrix, float), np.array(matrix.columns), np.array(terms), factors
    )


def _factor(name: str, coding: Any) -> Factor:
    if coding is None:
        return Factor(name, [], np.empty((0, 0)))
    levels = [level_name(level) for level in coding.levels]
    return Factor(name, levels, np.asarray(coding.get_coding_matrix(reduced_rank=True), float))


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


def dummy_coded(columns: Iterable[np.ndarray], people: int) -> np.ndarray:
    """Return covariates as numbers, with a column for each level of a category but the first."""
    parts = [np.empty((people, 0))]
    for values in columns:
        is_text = values.dtype == object
        parts.append(values[:, None] == np.unique(values)[1:] if is_text else values[:, None])
    return np.hstack(parts).astype(np.float64)
