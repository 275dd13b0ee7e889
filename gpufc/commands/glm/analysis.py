"""One call of `glm`: testing each atlas and variant in turn, and then publishing them all."""

import logging
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path

from gpufc.cohort.inference import formulas
from gpufc.commands.common.options import StrPath
from gpufc.commands.common.publishing import publishing, record_results
from gpufc.commands.glm import sample as samples
from gpufc.commands.glm import wording
from gpufc.commands.glm.measures import Measure, Values, external_maps
from gpufc.commands.glm.outputs import TABLES, SetOutputs
from gpufc.commands.glm.testing import Tester
from gpufc.io.images.gifti import read_mesh
from gpufc.report.methods import cited
from gpufc.report.page import Section, Table
from gpufc.scan.data.geometry import CORTEX
from gpufc.store.cohort_records import RECORD, CohortResult, merge_table
from gpufc.store.derivatives import Row
from gpufc.store.results.sets import ResultSet

_MOST_FIGURES = 12
_NOT_SHOWN = ("file", "permutations", "correction")
log = logging.getLogger("gpufc")


@dataclass
class GlmAnalysis:
    tester: Tester
    measure: Measure
    folder: Path
    participants: object
    maps: str | None  # the column of other tools' maps
    fd_column: str | None
    surfaces: Mapping[str, StrPath | None]  # by hemisphere
    _done: list[tuple[SetOutputs, list[str]]] = field(default_factory=list)  # with their people
    _methods: str = ""

    def run(self, result_set: ResultSet) -> None:
        model, permutations = self.tester.model, self.tester.permutations
        names = [*formulas.variables(model.formula), *filter(None, [model.harmonise, model.blocks])]
        if self.maps:
            sample = samples.of_table(self.participants, [*names, self.maps])
            maps = external_maps(str(self.participants), sample, self.maps)
            parts = iter([self.measure.summed_up(result_set, maps)])
        else:
            sample = samples.of_results(result_set, self.participants, names, self.fd_column)
            parts = self.measure.values(result_set, sample)
        term = model.term(sample)
        if not self._done:
            log.info("Testing %s.", term.meaning)
        outputs = SetOutputs(result_set, self.folder, self.measure.key, term, sample.subjects)
        outputs.warnings += [*filter(None, [term.caveat]), *sample.warnings]
        if sample.person is not None and term.design.person is None:
            outputs.warnings += sample.uneven_sessions()
        outputs.tables["loadings"] = [outputs.key() | row for row in sample.loadings]
        settings: Row = {"formula": model.formula}
        settings |= (
            {"permutations": permutations.count, "correction": model.correction}
            if permutations
            else {}
        )
        self._done.append((outputs, sample.people))
        for values in map(self._with_meshes, parts):
            found = self.tester.run(values, sample, term)
            outputs.add(values, found, settings, len(self._rows("summary")) < _MOST_FIGURES)
            count = permutations.count if permutations else 0
            self._methods = wording.methods(model, self.measure.key, term, found, count)
        caption = f"{result_set.label}: how each measure of quality correlates with its components"
        outputs.blocks.append(Table(caption, sample.loadings))
        for text in outputs.warnings:
            log.warning(text)

    def _with_meshes(self, values: Values) -> Values:
        if values.brain is None:
            return values
        given = {
            side: read_mesh(str(path), CORTEX[side]) for side, path in self.surfaces.items() if path
        }
        return replace(values, brain=values.brain._replace(meshes=values.brain.meshes | given))

    def _rows(self, table: str) -> list[Row]:
        return [row for outputs, _ in self._done for row in outputs.tables[table]]

    def publish(self, title: str, settings: Mapping[str, object]) -> list[Row]:
        """Write the shared tables, the record and the report. Return the rows of summary.tsv."""
        measure, results = self.measure.key, []
        section = Section(f"{self.folder.name}-{measure}", title, methods=self._methods)
        for outputs, people in self._done:
            result_set, files = (
                outputs.result_set,
                [Path(row["file"]) for row in outputs.tables["summary"]],
            )
            results.append(CohortResult(result_set, settings, people, measure, files))
            section.parts[f"{result_set.atlas}_{result_set.variant}"] = [
                *outputs.warnings,
                *outputs.blocks,
            ]
        keys = {result.key for result in results}
        with publishing(results[0].source.store) as sections:
            [(merged, replaced), *_] = [
                merge_table(
                    self.folder / f"{name}.tsv", self._rows(name), lambda row: _key(row) in keys
                )
                for name in TABLES
            ]
            record_results(self.folder / RECORD, results, replaced)
            rows = [row for row in merged if _key(row)[2] == measure]
            shown = [{name: row[name] for name in row if name not in _NOT_SHOWN} for row in rows]
            section.blocks = [
                wording.conclusion(rows),
                Table(f"{self.folder.name}/summary.tsv", shown),
            ]
            section.references = cited(self._methods)
            sections.append(section)
        return self._rows("summary")


def _key(row: Row) -> tuple[str, str, str]:
    atlas = "" if row["atlas"] in (None, "n/a") else row["atlas"]  # other tools' maps have none
    return atlas, row["variant"], row["measure"].partition(" ")[0]
