"""From a formula and the people's columns to a design."""

import re
from collections.abc import Callable, Collection, Iterable, Mapping
from typing import TypeVar

import numpy as np

from gpufc.cohort.linear import check_design
from gpufc.errors import InputError, suggest

Value = TypeVar("Value")
QUALITY_COMPONENT = re.compile(r"qc(\d+)")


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

    return sorted(_explained(formula, lambda: Formula(_right_side(formula)).required_variables))


def design(
    formula: str, columns: Mapping[str, np.ndarray], people: int, test: str
) -> tuple[np.ndarray, np.ndarray, list[str]]:
    """Return the other terms' columns, the tested term's, and the names of those."""
    import pandas as pd
    from formulaic import model_matrix

    table = pd.DataFrame(columns, index=range(people))
    table = table.astype(
        {name: "category" for name, values in columns.items() if values.dtype == object}
    )
    matrix = _explained(
        formula, lambda: model_matrix(_right_side(formula), table, na_action="raise", context={})
    )
    spans = {str(term): span for term, span in matrix.model_spec.term_indices.items()}
    terms = ["the intercept" if name == "1" else name for name, span in spans.items() for _ in span]
    values, tested = np.asarray(matrix, np.float64), list(spans[_term(test, spans)])
    if not tested or not np.isfinite(values).all():
        raise InputError(
            f"In '{formula}', '{test}' has one level, or a term is not finite. Check the table."
        )
    check_design(values, terms)
    return np.delete(values, tested, axis=1), values[:, tested], list(matrix.columns[tested])


def _term(asked: str, terms: Collection[str]) -> str:
    def bare(term: str) -> frozenset[str]:
        plain = re.sub(r"C\(([^,()]+)(,[^:]*)?\)", r"\1", re.sub(r"[\s`]", "", term))
        return frozenset(plain.lower().replace("intercept", "1").split(":"))

    if not (fits := [term for term in terms if bare(term) == bare(asked)]):
        raise InputError(f"The formula has no term '{asked}' to test. {suggest(asked, terms)}")
    return fits[0]


def quality_components(measures: np.ndarray, count: int) -> np.ndarray:
    """Return the first principal components of those of people x measures that vary."""
    usable = measures[:, np.isfinite(measures).all(axis=0)]
    usable = usable[:, np.ptp(usable, axis=0) > 1e-9 * np.abs(usable).max(axis=0)]
    if usable.shape[1] < count:
        raise InputError(
            f"Only {usable.shape[1]} run-quality measure(s) vary, so there is no qc{count}."
        )
    u, s, vt = np.linalg.svd(
        (usable - usable.mean(axis=0)) / usable.std(axis=0), full_matrices=False
    )
    return (u * s * np.where(vt[:, 0] < 0, -1, 1))[:, :count]


def dummy_coded(columns: Iterable[np.ndarray], people: int) -> np.ndarray:
    """Return covariates as numbers, with a column for each level of a category but the first."""
    parts = [np.empty((people, 0))]
    for values in columns:
        is_text = values.dtype == object
        parts.append(values[:, None] == np.unique(values)[1:] if is_text else values[:, None])
    return np.hstack(parts).astype(np.float64)
