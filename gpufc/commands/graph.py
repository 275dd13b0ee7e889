"""`gpufc graph`: graph measures of the connectomes in OUT, or of structural matrices."""

import logging
import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import cycle
from typing import Annotated, Any

import numpy as np

from gpufc.cohort.means import mean_by_network
from gpufc.commands.common import cohorts, map_files
from gpufc.commands.common import options as shared
from gpufc.commands.common.declaration import ResultArray, command
from gpufc.commands.common.options import as_list, as_numbers
from gpufc.commands.common.parameters import Option
from gpufc.commands.common.publishing import conclude, withdrawing_if_stopped
from gpufc.engine.commits import ResultData, bytes_writer
from gpufc.engine.compute.resources import ComputeOptions
from gpufc.engine.derived import Derivation, run_derivations
from gpufc.engine.inputs import of_file
from gpufc.engine.jobs import check_out
from gpufc.engine.naming import subject_in, subject_origin
from gpufc.engine.summary import Summary
from gpufc.errors import InputError, join_some
from gpufc.io.atlases.atlas_files import load_atlas
from gpufc.io.layouts.single_scan import run_entities, stated_entities
from gpufc.io.names import safe_label, split_extension
from gpufc.io.tables.structural import read_structural
from gpufc.report.conclusions import extremes
from gpufc.report.page import Block
from gpufc.scan.data.parcellation import Parcels
from gpufc.scan.measures.graphs import COSTS, EFFICIENCIES, MEASURES, check_costs, graph_measures
from gpufc.store import derivatives
from gpufc.store.atomic import write_bytes
from gpufc.store.results.currency import SETTINGS, SOURCE, Knowledge, known_as
from gpufc.store.results.entries import Entry, EntryKey, digest, source_digest, unpack_matrix
from gpufc.store.results.result_store import ResultStore
from gpufc.store.results.sets import ResultSet, open_store

log = logging.getLogger("gpufc")


_TABLES = ("nodes.tsv", "networks.tsv")
_STRUCTURAL = "structural"  # the variant of such graphs
_Graph = tuple[np.ndarray, Parcels]


def _group_results(result_set: ResultSet) -> Iterator[Block]:
    from gpufc.report.graph_figures import at_one_cost, over_costs

    values, costs = result_set.group_mean("by_cost"), result_set.info["Costs"]
    for ending, content in zip(_TABLES, _tables(values, costs, result_set.parcels), strict=True):
        path = map_files.group_file(result_set, ending, atlas=result_set.atlas, stat="graph")
        write_bytes(path, content)
    yield extremes(result_set, MEASURES[0], values[0].mean(axis=0))
    if len(costs) == 1:
        yield at_one_cost(result_set, costs[0], values[:, 0])
    else:
        yield over_costs(result_set, costs, mean_by_network(values, result_set.parcels.networks))


@command(
    arrays={
        **dict.fromkeys(MEASURES, ResultArray("nodes", testable=True)),
        "by_cost": ResultArray(),
    },
    title="Graphs",
    settings=("Kind", "Costs", "Efficiency"),
    group_results=_group_results,
    methods="Weighted graph measures were averaged over costs (Rubinov and Sporns 2010).",
    references={"Rubinov and Sporns 2010": "NeuroImage 52, 1059-1069"},
    reads_connectomes=True,
)
def graph(
    out: shared.Out,
    *,
    atlas: shared.OnlyAtlases = None,
    variant: shared.OnlyVariants = None,
    task: shared.OnlyTasks = None,
    space: shared.OnlySpace = None,
    session: shared.OnlySessions = None,
    kind: shared.Kind = shared.DEFAULT_KIND,
    cost: Annotated[shared.Numbers, Option("A share of the edges to keep.", "SHARE")] = COSTS,
    efficiency: Annotated[
        str, Option("The form of local efficiency: wang or original.", "NAME")
    ] = EFFICIENCIES[0],
    structural: Annotated[
        shared.TableLike | Iterable[shared.TableLike] | None,
        Option("Measure this matrix of streamline counts instead.", "PATH"),
    ] = None,
    structural_atlas: Annotated[
        shared.ImageLike | Iterable[shared.ImageLike] | None,
        Option("The labels that normalise it: one for all, or one each.", "PATH"),
    ] = None,
    tables: shared.Tables = True,
    workers: shared.Workers = None,
    memory: shared.Memory = None,
    scheduler: shared.Scheduler = None,
) -> Summary:
    """Compute graph measures over a range of costs, as ``gpufc graph`` does.

    Fisher z is turned back into r first.

    Parameters
    ----------
    %(parameters)s

    Returns
    -------
    Summary
        How many graphs finished and failed.

    Examples
    --------
    >>> import gpufc
    >>> gpufc.graph("demo", variant="36p", cost=[0.1, 0.2]).ok
    64
    >>> gpufc.open_results("demo").array("sub-01_ses-1", "strength").shape
    (40,)
    """
    check_costs(costs := sorted(as_numbers(cost)), efficiency)
    compute = ComputeOptions.parse("cpu", workers, memory, scheduler)
    measures = _GraphMeasures(kind, tuple(costs), efficiency, tables)
    if structural:
        check_out(store := ResultStore(out))
        derivations = _of_structural(
            measures, store, as_list(structural), as_list(structural_atlas)
        )
    else:
        store = open_store(out)
        sets = cohorts.choose_sets(store, "series", atlas, variant, task, space, session)
        derivations = [graph for each in sets for graph in _of_connectomes(measures, each)]
    with withdrawing_if_stopped(store):
        summary = run_derivations(derivations, store, compute)
        conclude(store, "graph", tasks=as_list(task), space=space, sessions=as_list(session))
    return summary


@dataclass(frozen=True)
class _GraphMeasures:
    kind: str
    costs: tuple[float, ...]
    efficiency: str
    tables: bool

    def derivation(
        self,
        entities: dict[str, str],
        key: EntryKey,
        inputs: Knowledge,
        read: Callable[[], _Graph],
        source: str,
        **more: Any,
    ) -> Derivation:
        now = inputs | known_as({SETTINGS: digest([self.kind, self.costs, self.efficiency])})
        compute = partial(self._compute, entities, key, read)
        return Derivation(entities, key, now, compute, self.tables, source, **more)

    def _compute(
        self, entities: dict[str, str], key: EntryKey, read: Callable[[], _Graph]
    ) -> ResultData:
        weights, parcels = read()
        values = graph_measures(weights, self.costs, self.efficiency)
        arrays = dict(zip(MEASURES, values.mean(axis=1), strict=True)) | {"by_cost": values}
        kind = "streamlines" if key.variant == _STRUCTURAL else self.kind
        info = {"Kind": kind, "Costs": self.costs, "Efficiency": self.efficiency}
        data = ResultData(arrays, info, parcels)
        if self.tables:
            for ending, content in zip(_TABLES, _tables(values, self.costs, parcels), strict=True):
                name = derivatives.file_name(
                    {"atlas": key.atlas, "stat": "graph"}, key.variant, ending
                )
                data.files[f"{derivatives.result_stem(entities)}_{name}"] = bytes_writer(content)
        return data


def _of_connectomes(measures: _GraphMeasures, result_set: ResultSet) -> Iterator[Derivation]:
    result_set.check(measures.kind)
    key = EntryKey("graph", result_set.atlas, result_set.variant)
    for entry in result_set.entries.values():
        read = partial(_read_connectome, result_set.store, entry, measures.kind)
        inputs, command = known_as({SOURCE: source_digest(entry)}), result_set.command
        yield measures.derivation(
            entry.entities, key, inputs, read, entry.name, derived_from=command
        )


def _read_connectome(store: ResultStore, entry: Entry, kind: str) -> _Graph:
    weights = unpack_matrix(store.read(entry, kind)).astype(np.float64)
    return np.tanh(weights) if kind == "fisherz" else weights, store.parcels(str(entry.parcels))


def _of_structural(
    measures: _GraphMeasures, store: ResultStore, paths: list[str], atlases: list[str]
) -> list[Derivation]:
    if len(atlases) not in (0, 1, len(paths)):
        raise InputError(
            f"Give one --structural-atlas, or one for each of the {len(paths)} matrices."
        )
    if not atlases:
        log.warning(
            "Without --structural-atlas, the counts are not normalised by distance and volume."
        )
    key = EntryKey("graph", load_atlas(atlases[0]).name if atlases else "nodes", _STRUCTURAL)
    derivations = []
    for path, spec in zip(map(os.path.abspath, paths), cycle(atlases or [""]), strict=False):
        name, atlas = os.path.basename(path), load_atlas(spec) if spec else None
        entities = run_entities(stated_entities(name))
        inputs, origins = of_file(path, atlas.digest if atlas else ""), {}
        if "sub" not in entities:
            origins["subject"] = subject_origin(safe_label(split_extension(name)[0]), path)
            entities = {"sub": subject_in(store, origins["subject"], inputs)}
        read = partial(_read_counts, path, atlas.path if atlas else None)
        derivations.append(measures.derivation(entities, key, inputs, read, path, origins=origins))
    if len({derivation.record.run for derivation in derivations}) < len(derivations):
        raise InputError(
            f"The names of {join_some(paths)} do not tell them apart. Start each with sub-ID."
        )
    return derivations


def _read_counts(path: str, atlas: str | None) -> _Graph:
    return read_structural(path, load_atlas(atlas) if atlas else None)


def _tables(values: np.ndarray, costs: Sequence[float], parcels: Parcels) -> Iterator[bytes]:
    """Yield the table of nodes, then of networks, from measures x costs x nodes."""
    values = np.concatenate([values, values.mean(axis=1, keepdims=True)], axis=1)
    labels = [*(f"{cost:.7g}" for cost in costs), "mean"]
    nodes = {
        "node": np.repeat(parcels.names, len(labels)),
        "network": np.repeat(parcels.networks, len(labels)),
        "cost": np.tile(labels, len(parcels.names)),
    }
    by_node = (measure.T.ravel() for measure in values)
    yield derivatives.columns_bytes(nodes | dict(zip(MEASURES, by_node, strict=True)))
    networks = (
        (network, cost, *row)
        for network, means in mean_by_network(values, parcels.networks).items()
        for cost, row in zip(labels, means.T, strict=True)
    )
    yield derivatives.table_bytes(("network", "cost", *MEASURES), networks)
