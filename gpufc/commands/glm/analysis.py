"""One call of `glm`: testing each atlas and variant in turn, and then publishing them all."""

import logging
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path

from gpufc.commands.common import designs, remarks
from gpufc.commands.common.options import StrPath
from gpufc.commands.common.publishing import publishing, record_results
from gpufc.commands.common.tangents import TANGENT
from gpufc.commands.glm import sample as samples
from gpufc.commands.glm import wording
from gpufc.commands.glm.measures import Measure, Values, external_maps
from gpufc.commands.glm.model import Model, Setup
from gpufc.commands.glm.outputs import TABLES, SetOutputs
from gpufc.commands.glm.testing import Tester
from gpufc.io.images.gifti import read_mesh
from gpufc.io.tables.participants import PeopleTable
from gpufc.report.methods import cited
from gpufc.report.page import Section, SmallPrint, Table
from gpufc.scan.data.geometry import CORTEX
from gpufc.store.cohort_records import RECORD, CohortResult, merge_table
from gpufc.store.derivatives import Row
from gpufc.store.results.sets import ResultSet

_MOST_FIGURES = 12
_NOT_SHOWN = ("file", "permutations", "correction")
log = logging.getLogger("gpufc")


@dataclass
class GlmAnalysis:
    model: Model
    tester: Tester
    measure: Measure
    table: PeopleTable | None
    maps: str | None  # the column of other tools' maps
    fd_column: str | None
    surfaces: Mapping[str, StrPath | None]  # by hemisphere
    _done: list[SetOutputs] = field(default_factory=list)
    _methods: str = ""

    @property
    def folder(self) -> Path:
        return self.tester.folder

    def run(self, result_set: ResultSet) -> None:
        model, permutations = self.model, self.tester.permutations
        names, groupings = [*model.formula.columns, *model.groupings], model.groupings
        if self.maps and self.table:
            sample = samples.of_table(self.table, [*names, self.maps], groupings)
            maps = external_maps(self.table.path, sample, self.maps)
            parts = iter([self.measure.summed_up(result_set, maps)])
        else:
            sample = samples.of_results(result_set, self.table, names, groupings, self.fd_column)
            parts = self.measure.values(result_set, sample)
        setup = Setup(model, sample)
        outputs = SetOutputs(result_set, self.folder, self.measure.key, setup)
        self._introduce(outputs)
        outputs.tables["loadings"] = [outputs.key() | row for row in sample.loadings]
        settings: Row = {"formula": model.formula.text}
        if permutations:
            settings |= {"permutations": permutations.count, "correction": model.correction}
        self._done.append(outputs)
        for values in map(self._with_meshes, parts):
            found = self.tester.run(values, setup)
            outputs.add(values, found, settings, len(self._rows("summary")) < _MOST_FIGURES)
            count = permutations.count if permutations else 0
            self._methods = wording.methods(setup, self.measure.key, found, count)
        design = setup.design_table()
        outputs.files.append(
            designs.write_design(self.folder, result_set, self.measure.key, design)
        )
        caption = f"{result_set.label}: how each measure of quality correlates with its components"
        outputs.blocks.append(Table(caption, sample.loadings))
        for text in outputs.warnings:
            log.warning(text)

    def _introduce(self, outputs: SetOutputs) -> None:
        """Say what is fitted, unless that has been said; and note what stands against it."""
        setup, permutations = outputs.setup, self.tester.permutations
        described = setup.described()
        if not self._done or described != self._done[-1].setup.described():
            log.info("Testing %s, in %s.", setup.meaning, outputs.result_set.label)
            for sentence in described:
                log.info(sentence)
        outputs.blocks.append(SmallPrint(" ".join(described)))
        outputs.warnings += [*setup.warnings, *setup.sample.warnings]
        if (left := self.model.formula.left_side) and self.table and self.table.table.find(left):
            outputs.warnings.append(
                f"'{left} ~' is not used: `glm` always explains the {self.measure.key} values. "
                f"Make {left} a term, or explain it with `gpufc predict --target {left}`."
            )
        if self.measure.name == TANGENT and not setup.term.columns:
            outputs.warnings.append(
                "Tangent space has its origin at these people's mean, so a test of the mean can "
                "find nothing. Test --measure fisherz or partial."
            )
        if permutations:
            outputs.warnings += remarks.few_permutations(
                permutations.count, setup.exchange().distinct
            )
        if permutations and setup.dependence.levels:
            outputs.warnings.append(
                "t, p and q are the mixed model's. The permutations' columns are of its fixed "
                "terms alone, with sandwich errors and the wild bootstrap of each "
                f"{setup.cluster_name}."
            )

    def _with_meshes(self, values: Values) -> Values:
        if values.brain is None:
            return values
        given = {
            side: read_mesh(str(path), CORTEX[side]) for side, path in self.surfaces.items() if path
        }
        return replace(values, brain=values.brain._replace(meshes=values.brain.meshes | given))

    def _rows(self, table: str) -> list[Row]:
        return [row for outputs in self._done for row in outputs.tables[table]]

    def publish(self, title: str, settings: Mapping[str, object]) -> list[Row]:
        """Write the shared tables, the record and the report. Return the rows of summary.tsv."""
        measure, results = self.measure.key, []
        section = Section(f"{self.folder.name}-{measure}", title, methods=self._methods)
        for outputs in self._done:
            result_set, people = outputs.result_set, outputs.setup.sample.people
            results.append(CohortResult(result_set, settings, people, measure, outputs.files))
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
