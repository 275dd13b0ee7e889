"""Writing what `glm` has found: its files, its rows of the shared tables, and its figure."""

from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from gpufc.commands.common.map_files import map_ending
from gpufc.commands.common.remarks import lacking_people, name_people, who_lacks
from gpufc.commands.glm.measures import Values
from gpufc.commands.glm.model import Setup
from gpufc.commands.glm.testing import Finding
from gpufc.commands.glm.wording import doubts
from gpufc.io.images.writing import write_maps
from gpufc.report import findings
from gpufc.report.map_figures import draw_maps
from gpufc.report.page import Block, SmallPrint, Table
from gpufc.store.atomic import atomic_file, write_bytes
from gpufc.store.derivatives import Row, columns_bytes, file_name
from gpufc.store.results.sets import ResultSet

TABLES = ("summary", "components", "missing", "loadings")
_ALPHA = 0.05
_LOWEST_SHOWN = 10
_SHOWN = (
    "t",
    "f",
    "p",
    "q",
    "p_fwe",
    "q_perm",
    "beta",
    "beta_low",
    "beta_high",
    "d",
    "eta2_partial",
    "n",
)


@dataclass
class SetOutputs:
    """Those of one atlas and variant."""

    result_set: ResultSet
    folder: Path
    measure: str
    setup: Setup
    files: list[Path] = field(default_factory=list)
    tables: dict[str, list[Row]] = field(default_factory=lambda: {name: [] for name in TABLES})
    warnings: list[str] = field(default_factory=list)
    blocks: list[Block] = field(default_factory=list)

    def key(self, label: str = "") -> Row:
        measure = f"{self.measure} {label}".strip()
        return {
            "atlas": self.result_set.atlas,
            "variant": self.result_set.variant,
            "measure": measure,
        }

    def add(self, values: Values, found: Finding, settings: Row, is_drawn: bool) -> None:
        key, columns = self.key(values.label), found.columns
        is_tested = np.isfinite(found.test.p)
        row = key | {
            "people": self.setup.people,
            "df": found.test.df[1],
            "tested": int(is_tested.sum()),
        }
        for name in ("p", "q", "q_perm", "p_fwe"):
            if name in columns:
                row[f"{name}_under_05"] = int((columns[name] < _ALPHA).sum())
        row |= {"fewest_n": int(found.test.n[is_tested].min(initial=self.setup.people))}
        self.files.append(path := self._write(values, columns))
        row |= {"file": str(path), "compares": self.setup.meaning}
        dependence = self.setup.dependence
        clusters = dependence.person if dependence.clusters is None else dependence.clusters
        fitted = {"rows": len(clusters), "clusters": dependence.count(clusters)}
        self.tables["summary"].append(row | settings | fitted | {"errors": dependence.method})
        self._remark(values, found)
        self.warnings += doubts(
            f"{self.result_set.label} {values.label}".strip(), self.measure, found
        )
        components = [key | each for each in _components(found, values)]
        self.tables["components"] += components
        if is_drawn:
            self.blocks += self._drawn(values, found)
            shown = [{name: each[name] for name in each if name not in key} for each in components]
            self.blocks.append(
                Table(f"{self.result_set.label}: NBS components", shown[:_LOWEST_SHOWN])
            )

    def _write(self, values: Values, columns: dict[str, np.ndarray]) -> Path:
        entities = {"atlas": self.result_set.atlas, "label": values.label}
        stem = self.folder / file_name(entities, self.result_set.variant, self.measure)
        if values.brain is None:
            write_bytes(path := Path(f"{stem}.tsv"), columns_bytes(values.names | columns))
            return path
        geometry = values.brain.geometry
        with atomic_file(path := Path(f"{stem}_{map_ending(geometry)}")) as file:
            write_maps(file, geometry, np.array([*columns.values()], np.float32), list(columns))
        self.blocks.append(f"The maps in {path.name} are, in order: {', '.join(columns)}.")
        return path

    def _remark(self, values: Values, found: Finding) -> None:
        label, gaps = f"{self.result_set.label} {values.label}".strip(), found.gaps
        if gaps:
            ends = None if values.ends is None else values.ends[:, found.present]
            who = who_lacks(
                gaps,
                self.setup.subjects,
                self.result_set.parcels.names if ends is not None else (),
                ends,
            )
            said = (
                f"{label}: {np.count_nonzero(gaps.patterns):,} {values.noun} are missing in someone"
            )
            self.warnings.append(
                SmallPrint(f"{said}, and are tested on those who have them. {who}")
            )
        lacking = lacking_people(self.setup.subjects, gaps.of_people())
        if any(values.lacking):
            lacking += lacking_people(self.setup.sample.subjects, np.array(values.lacking))
            said = (
                f"{label}: each person's means are of the values that they have, so a group that "
                "lacks others can seem to differ."
            )
            self.warnings.append(SmallPrint(f"{said} {name_people(lacking)}"))
        rows = ({"subject": subject, "lacks": count} for subject, count in lacking.items())
        self.tables["missing"] += (self.key(values.label) | row for row in rows)
        considered = found.present.sum() if values.brain else len(found.present)
        if untested := considered - np.isfinite(found.test.p).sum():
            self.warnings.append(
                f"{label}: {untested:,} {values.noun} have no test, as too few people have them, "
                "or they do not vary."
            )

    def _drawn(self, values: Values, found: Finding) -> list[Block]:
        columns, statistic = found.columns, next(iter(found.columns))
        corrected = "p_fwe" if "p_fwe" in columns else "q"
        level = "family-wise p < 0.05" if corrected == "p_fwe" else "q < 0.05"
        passing, name = (
            columns[corrected] < _ALPHA,
            f"{self.folder.name}-{self.measure}{values.label}",
        )
        result_set, blocks = self.result_set, list[Block]()
        if values.brain:
            maps = {
                "Every value": found.test.statistic,
                f"At {level}": found.test.statistic * passing,
            }
            caption = (
                f"{result_set.label} {values.label}".strip()
                + f". The {statistic} of {self.setup.meaning}."
            )
            name = f"{name}_{result_set.atlas}_{result_set.variant}"
            return [draw_maps(values.brain, name, maps, statistic, caption)]
        if values.noun == "edges" and passing.any():
            assert values.ends is not None
            have = "lie in components with" if "component" in columns else "have"
            caption = (
                f"{passing.sum():,} edges {have} {level} for {self.setup.meaning}; the brain has "
                "the strongest"
            )
            drawn = values.ends[:, passing], found.test.statistic[passing]
            blocks.append(
                findings.edges(findings.Nodes.of(result_set), name, *drawn, statistic, caption)
            )
        table = values.names | {name: columns[name] for name in _SHOWN if name in columns}
        lowest = np.argsort(found.test.p)[:_LOWEST_SHOWN]
        rows = [{name: column[k].item() for name, column in table.items()} for k in lowest]
        return [*blocks, Table(f"{result_set.label}: the lowest p-values", rows)]


def _components(found: Finding, values: Values) -> list[Row]:
    if "component" not in found.columns or values.ends is None:
        return []
    numbers, rows = np.nan_to_num(found.columns["component"]), []
    for number in range(1, int(numbers.max()) + 1):
        edges = np.flatnonzero(numbers == number)
        sign = "positive" if found.test.statistic[edges[0]] > 0 else "negative"
        sizes = {"edges": len(edges), "nodes": len(np.unique(values.ends[:, edges]))}
        rows.append(
            {
                "component": number,
                "sign": sign,
                **sizes,
                "p_fwe": float(found.columns["p_fwe"][edges[0]]),
            }
        )
    return rows
