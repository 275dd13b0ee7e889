"""Testing one term in one atlas and variant, and writing what is found."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from gpufc.backend import Backend
from gpufc.cohort import formulas
from gpufc.cohort.linear import LinearTest, linear_test
from gpufc.cohort.means import defined_mean
from gpufc.cohort.rows import ArraySource, CohortMatrix, RowSource, shared_columns
from gpufc.commands.common import cohorts
from gpufc.commands.common.declaration import ResultArray
from gpufc.commands.common.map_files import map_ending
from gpufc.commands.common.tangents import TANGENT, TangentSpace
from gpufc.engine.derived import source_entry
from gpufc.engine.faults import writing_to
from gpufc.errors import InputError
from gpufc.io.images.writing import write_maps
from gpufc.io.names import safe_label
from gpufc.report import findings
from gpufc.report.map_figures import brain_maps
from gpufc.report.page import Block, Table
from gpufc.store.atomic import atomic_file, write_bytes
from gpufc.store.derivatives import Row, file_name, table_bytes
from gpufc.store.results.entries import Entry
from gpufc.store.results.sets import ResultSet, mean_of
from gpufc.store.scratch import FrameAllocator

_OF_RUNS_TABLE = ("mean_fd", "frames_kept", "dof")
_QUALITY = (*_OF_RUNS_TABLE, "tsnr", "coverage")
_OF_EDGES = ("connectome", "pairs")
_ALPHA = 0.05
_LOWEST_SHOWN = 20


@dataclass(frozen=True)
class TermTest:
    backend: Backend
    allocate: FrameAllocator
    folder: Path
    participants: object
    formula: str
    term: str
    measure: str
    array: ResultArray

    def run(self, result_set: ResultSet) -> Iterator[tuple[Row, Block, list[str]]]:
        """Yield a row of summary.tsv, a block of the report and the people; for each map apart."""
        names = formulas.variables(self.formula)
        of_runs = {n for n in names if n in _QUALITY or formulas.QUALITY_COMPONENT.fullmatch(n)}
        cohort = cohorts.gather_cohort([result_set], self.participants, names, of_runs)
        people = [result_set.people[subject] for subject in cohort.subjects]
        columns = _quality(result_set, people, of_runs - cohort.columns.keys()) | cohort.columns
        nuisance, tested, regressors = formulas.design(
            self.formula, columns, len(people), self.term
        )
        for label, span in self._parts(result_set):
            with writing_to(result_set.store.out):
                source = self._source(result_set, cohort.subjects, span)
                matrix = CohortMatrix(self.backend, source, shared_columns(source))
                test = linear_test(matrix, nuisance, tested)
                file, block = self._write(result_set, label, test, regressors)
            row = {
                "atlas": result_set.atlas,
                "variant": result_set.variant,
                "measure": f"{self.measure} {label}".strip(),
                "people": len(people),
                "df": test.df[1],
                "tested": int(np.isfinite(test.p).sum()),
                "p_under_05": int((test.p < _ALPHA).sum()),
                "q_under_05": int((test.q < _ALPHA).sum()),
                "file": str(file),
                "formula": self.formula,
            }
            yield row, block, cohort.subjects

    def _parts(self, result_set: ResultSet) -> Iterator[tuple[str, slice]]:
        if self.array.layout == "connectome" and self.measure != TANGENT:
            yield "", slice(result_set.check(self.measure))
        elif self.array.layout == "maps":
            for index, name in enumerate(result_set.parcels.names):
                yield safe_label(name), slice(index, index + 1)
        else:
            yield "", slice(None)

    def _source(self, result_set: ResultSet, subjects: list[str], span: slice) -> RowSource:
        if self.measure == TANGENT:
            return ArraySource(TangentSpace(result_set, subjects).edges())
        people = [result_set.people[subject] for subject in subjects]
        shape = len(people), len(self._values(result_set, people[0], span))
        values = (self._values(result_set, entries, span) for entries in people)
        return cohorts.stack_rows(self.allocate, shape, values)

    def _values(self, result_set: ResultSet, entries: Sequence[Entry], span: slice) -> np.ndarray:
        read = result_set.maps if self.array.is_map(result_set.first) else result_set.values
        values = read(entries, self.measure, span)
        if self.array.layout == "pairs":
            return values[np.triu_indices(len(values), 1)]
        return values.ravel()

    def _write(
        self, result_set: ResultSet, label: str, test: LinearTest, regressors: list[str]
    ) -> tuple[Path, Block]:
        statistic = "t" if test.df[0] == 1 else "f"
        betas = ["beta"] if statistic == "t" else [f"beta {name}" for name in regressors]
        columns = {statistic: test.statistic, "p": test.p, "q": test.q, "r": test.r}
        columns |= zip(betas, test.beta, strict=True)
        entities = {"atlas": result_set.atlas, "label": label}
        stem = self.folder / file_name(entities, result_set.variant, self.measure)
        figure, tested = f"{self.folder.name}-{self.measure}{label}", ", ".join(regressors)
        if self.array.is_map(result_set.first):
            geometry = result_set.store.geometry(result_set.first)
            with atomic_file(path := Path(f"{stem}_{map_ending(geometry)}")) as file:
                write_maps(file, geometry, np.array([*columns.values()], np.float32), list(columns))
            drawn = {
                "Every value": test.statistic,
                "At q < 0.05": test.statistic * (test.q < _ALPHA),
            }
            caption = f"The {statistic} of {tested}."
            return path, brain_maps(result_set, figure, drawn, statistic, caption)
        names, of_edges = np.array(result_set.parcels.names), self.array.layout in _OF_EDGES
        if of_edges:
            first, second = np.triu_indices(len(names), 1)
            table = {"node_a": names[first], "node_b": names[second]} | columns
        else:
            table = {"node": names, "network": np.array(result_set.parcels.networks)} | columns
        path = Path(f"{stem}.tsv")
        write_bytes(path, table_bytes(list(table), zip(*table.values(), strict=True)))
        if of_edges and (found := np.flatnonzero(test.q < _ALPHA)).size:
            caption = f"{len(found)} edges have q < 0.05 for {tested}; the strongest are drawn"
            values = test.statistic[found]
            return path, findings.edges(result_set, figure, found, values, statistic, caption)
        lowest = np.argsort(test.p)[:_LOWEST_SHOWN]
        rows = [{name: values[k].item() for name, values in table.items()} for k in lowest]
        return path, Table(f"{result_set.label}: the lowest p-values", rows)


def _quality(
    result_set: ResultSet, people: list[list[Entry]], names: set[str]
) -> dict[str, np.ndarray]:
    """Return measures of each person's runs, and their principal components qc1, qc2 and so on."""
    if not names:
        return {}
    store = result_set.store

    def measure(entries: list[Entry], name: str) -> float:
        if name in _OF_RUNS_TABLE:
            return mean_of(entries, name)
        stored = (store.read(entry, name) for entry in entries if name in entry.arrays)
        return float(defined_mean(defined_mean(values) for values in stored))

    sources = [[source_entry(store, entry) for entry in entries] for entries in people]
    known = {name: np.array([measure(entries, name) for entries in sources]) for name in _QUALITY}
    if numbers := {name: int(name[2:]) for name in names - known.keys()}:
        count = max(1, *numbers.values())
        components = formulas.quality_components(np.transpose([*known.values()]), count)
        known |= {name: components[:, number - 1] for name, number in numbers.items()}
    for name in names:
        if np.isnan(known[name]).any():
            raise InputError(
                f"Some runs have no {name}. Give it as a column of the table, or leave it out."
            )
    return {name: known[name] for name in names}
