"""`gpufc graph`: graph measures of the connectomes in OUT, or of structural matrices."""

import logging
import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from gpufc.commands.common import map_files
from gpufc.commands.common.options import ComputeOptions, OneOrMany, StrPath, as_list
from gpufc.commands.report_runs import conclude
from gpufc.engine.faults import writing_to
from gpufc.engine.reading import recording_outcome
from gpufc.engine.resources import TaskResources
from gpufc.engine.scheduling import WorkerDied, execute
from gpufc.engine.summary import Summary
from gpufc.errors import InputError, join_some
from gpufc.io.atlases.atlas_files import load_atlas
from gpufc.io.layouts.single_scan import run_entities, stated_entities
from gpufc.io.names import safe_label, split_extension
from gpufc.io.signatures import file_signature
from gpufc.io.tables.structural import read_structural
from gpufc.scan.data.parcellation import Parcels
from gpufc.scan.measures.graphs import COSTS, MEASURES, check_costs, graph_measures
from gpufc.store import derivatives
from gpufc.store.atomic import write_bytes
from gpufc.store.results.result_store import (
    Entry,
    EntryKey,
    ResultStore,
    RunRecord,
    digest,
    unpack_matrix,
)
from gpufc.store.results.sets import ResultSet, choose_sets, defined_mean, open_store

log = logging.getLogger("gpufc")


class _Matrix(NamedTuple):
    """One graph to measure: an entry of the store, or a file with its atlas."""

    entities: dict[str, str]
    key: EntryKey
    inputs: str
    entry: Entry | None = None
    path: str = ""
    atlas: str | None = None

    @property
    def name(self) -> str:
        return "_".join(f"{key}-{value}" for key, value in self.entities.items())

    def row(self) -> RunRecord:
        return RunRecord(self.name, self.entities)


def graph(
    out: StrPath,
    *,
    atlas: OneOrMany | None = None,
    variant: OneOrMany | None = None,
    task: OneOrMany | None = None,
    kind: str = "fisherz",
    cost: Sequence[float] = COSTS,
    efficiency: str = "wang",
    structural: OneOrMany | None = None,
    structural_atlas: OneOrMany | None = None,
    tables: bool = True,
    workers: int | None = None,
    memory: str | int | None = None,
    scheduler: str | None = None,
) -> Summary:
    """Compute graph measures over a range of costs, as ``gpufc graph`` does.

    Each argument is the option of the same name. Fisher z is turned back into r first.
    """
    check_costs(costs := sorted(set(map(float, np.atleast_1d(cost)))), efficiency)
    compute = ComputeOptions.parse("cpu", workers, memory, scheduler)
    if structural:
        derivatives.check_out((store := ResultStore(out)).out)
        matrices = _structural(as_list(structural), as_list(structural_atlas))
    else:
        store, matrices = open_store(out), []
        for one in choose_sets(store, "series", as_list(atlas), as_list(variant), as_list(task)):
            one.check(kind)
            key = EntryKey("graph", one.atlas, one.variant)
            matrices += (
                _Matrix(e.entities, key, source_digest(e), e) for e in one.entries.values()
            )
    work, summary = _Measure(store, kind, tuple(costs), efficiency, tables), Summary(store.out)
    todo = []
    for matrix in matrices:
        if work.done(matrix):
            summary.add([(str(matrix.key), matrix.row())], skipped=True)
        else:
            todo.append(matrix)
    with execute(work, todo, compute) as results, writing_to(store.out):
        store.create()
        derivatives.describe_dataset(store.out)
        for matrix, row in results:
            if isinstance(row, WorkerDied):
                row = replace(matrix.row(), status="failed", reason=row.reason)
            summary.add([(str(matrix.key), row)])
    conclude(store, partial(map_files.group_section, "graph", "Graphs", _group))
    return summary


def source_digest(entry: Entry) -> str:
    """Return what a graph's entry records of the connectome that it was made from."""
    return digest([entry.inputs, entry.settings])


def _structural(paths: list[str], atlases: list[str]) -> list[_Matrix]:
    if len(atlases) not in (0, 1, len(paths)):
        raise InputError(
            f"Give one --structural-atlas, or one for each of the {len(paths)} matrices."
        )
    if not atlases:
        log.warning(
            "Without --structural-atlas, the counts are not normalised by distance and volume."
        )
    key, matrices = (
        EntryKey("graph", load_atlas(atlases[0]).name if atlases else "nodes", "structural"),
        [],
    )
    for path, atlas in zip(
        map(os.path.abspath, paths), (atlases or [""]) * len(paths), strict=False
    ):
        entities = run_entities(stated_entities(name := os.path.basename(path)))
        entities = entities if "sub" in entities else {"sub": safe_label(split_extension(name)[0])}
        inputs = digest([file_signature(path), atlas and load_atlas(atlas).digest])
        matrices.append(
            _Matrix(entities, key, inputs, None, path, atlas and load_atlas(atlas).path)
        )
    if len({matrix.name for matrix in matrices}) < len(matrices):
        raise InputError(
            f"The names of {join_some(paths)} do not tell them apart. Start each with sub-ID."
        )
    return matrices


@dataclass(frozen=True)
class _Measure:
    store: ResultStore
    kind: str
    costs: tuple[float, ...]
    efficiency: str
    tables: bool

    @property
    def settings(self) -> str:
        return digest([self.kind, self.costs, self.efficiency])

    def done(self, matrix: _Matrix) -> bool:
        old = self.store.entries(matrix.name).get(matrix.key)
        if old is None or (old.inputs, old.settings) != (matrix.inputs, self.settings):
            return False
        return not self.tables or all(
            self.store.file(file).exists() for file in self._files(matrix)
        )

    def _files(self, matrix: _Matrix) -> list[str]:
        stem = derivatives.result_stem(list(matrix.entities.items()))
        stem += f"_atlas-{matrix.key.atlas}_stat-graph_desc-{matrix.key.variant}"
        return [f"{stem}_nodes.tsv", f"{stem}_networks.tsv"]

    def _read(self, matrix: _Matrix) -> tuple[np.ndarray, Parcels]:
        if matrix.entry is None:
            return read_structural(matrix.path, load_atlas(matrix.atlas) if matrix.atlas else None)
        weights = unpack_matrix(self.store.read(matrix.entry, self.kind)).astype(np.float64)
        return np.tanh(weights) if self.kind == "fisherz" else weights, self.store.parcels(
            str(matrix.entry.parcels)
        )

    def __call__(self, matrix: _Matrix, _: TaskResources) -> RunRecord:
        with (
            recording_outcome([row := matrix.row()], matrix.path or matrix.name),
            writing_to(self.store.out),
        ):
            weights, parcels = self._read(matrix)
            values = graph_measures(weights, self.costs, self.efficiency)
            info = {"Costs": self.costs, "Efficiency": self.efficiency}
            entry = Entry(
                matrix.key,
                "ok",
                matrix.inputs,
                self.settings,
                [],
                info,
                self.store.add_parcels(parcels),
            )
            arrays = dict(zip(MEASURES, values.mean(axis=1), strict=True)) | {"by_cost": values}
            files = [self.store.file(file) for file in self._files(matrix)]
            for file in files:
                file.unlink(missing_ok=True)
            self.store.commit(matrix.name, matrix.entities, [(entry, arrays)])
            for file, content in zip(
                files, _tables(values, self.costs, parcels) if self.tables else (), strict=False
            ):
                write_bytes(file, content)
        return row


def by_network(values: np.ndarray, networks: Sequence[str]) -> dict[str, np.ndarray]:
    """Return the mean over the last axis for each network, and for all nodes."""
    nodes = np.moveaxis(values, -1, 0)
    means = {
        name: defined_mean(nodes[np.equal(networks, name)])
        for name in dict.fromkeys(networks)
        if name
    }
    return means | {"all": defined_mean(nodes)}


def _tables(values: np.ndarray, costs: Sequence[float], parcels: Parcels) -> Iterator[bytes]:
    """Yield the table of nodes, then of networks, from measures x costs x nodes."""
    values, labels = (
        np.concatenate([values, values.mean(axis=1, keepdims=True)], axis=1),
        [*costs, "mean"],
    )
    nodes = zip(parcels.names, parcels.networks, values.T, strict=True)
    rows = (
        (name, network, cost, *row)
        for name, network, own in nodes
        for cost, row in zip(labels, own, strict=True)
    )
    yield derivatives.table_bytes(("node", "network", "cost", *MEASURES), rows)
    networks = by_network(values, parcels.networks).items()
    means = (
        (name, cost, *row)
        for name, own in networks
        for cost, row in zip(labels, own.T, strict=True)
    )
    yield derivatives.table_bytes(("network", "cost", *MEASURES), means)


def _group(one: ResultSet) -> Iterator[Any]:
    from gpufc.report.graph_figures import over_costs

    values, costs = one.group_mean("by_cost"), one.info["Costs"]
    for ending, content in zip(
        ("nodes.tsv", "networks.tsv"), _tables(values, costs, one.parcels), strict=True
    ):
        write_bytes(map_files.group_file(one, ending, atlas=one.atlas, stat="graph"), content)
    yield over_costs(one, costs, by_network(values, one.parcels.networks))
