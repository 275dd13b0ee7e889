"""Which edges a model rests on: its own weights, and Haufe's, by edge and by network."""

from typing import NamedTuple

import numpy as np

from gpufc.commands.predict.outputs import PredictionOutputs
from gpufc.commands.predict.study import PredictionStudy
from gpufc.report import findings
from gpufc.store.atomic import write_bytes
from gpufc.store.derivatives import Row, columns_bytes, file_name
from gpufc.store.results.sets import ResultSet


class EdgeWeights(NamedTuple):
    numbers: np.ndarray  # of the edges that the model could use, as np.triu_indices counts them
    haufe: np.ndarray  # of each of those
    own: np.ndarray  # the model's weights
    kept: np.ndarray | None = None  # the places of the edges that have those, if not all do


def add_weights(
    study: PredictionStudy,
    result_set: ResultSet,
    key: Row,
    weights: EdgeWeights,
    outcome: PredictionOutputs,
) -> None:
    names, networks = np.array(result_set.parcels.names), result_set.parcels.networks
    ends = np.array(np.triu_indices(len(names), 1))[:, weights.numbers]
    of_all = {"node_a": names[ends[0]], "node_b": names[ends[1]], "haufe": weights.haufe}
    listed = of_all
    if weights.kept is not None:
        ending = f"{key['model']}_haufe.tsv"
        path = study.folder / file_name({"atlas": result_set.atlas}, result_set.variant, ending)
        write_bytes(path, columns_bytes(of_all))
        outcome.files[result_set].append(path)
        listed = {name: column[weights.kept] for name, column in of_all.items()}
    part = {name: np.full(len(weights.own), cell or "") for name, cell in key.items()}
    part |= {name: listed[name] for name in ("node_a", "node_b")}
    outcome.weights.append(part | {"weight": weights.own, "haufe": listed["haufe"]})
    groups, counts, means = _by_network(networks, ends, weights.haufe)
    first, second = np.nonzero(np.triu(counts))
    of_pairs = {"edges": counts[first, second], "haufe_mean": means[first, second]}
    outcome.add("networks", key, network_a=groups[first], network_b=groups[second], **of_pairs)
    outcome.figures[result_set].append(
        findings.haufe_weights(
            findings.Nodes.of(result_set),
            f"{study.folder.name}-{key['model']}",
            ends,
            weights.haufe,
            (groups.tolist(), means),
        )
    )


def _by_network(
    networks: tuple[str, ...], ends: np.ndarray, values: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the networks; and, for each two, the number of their edges and the mean value."""
    if not any(networks):
        return np.array([], str), np.zeros((0, 0), int), np.zeros((0, 0))
    groups = list(dict.fromkeys(name or "other" for name in networks))
    place = np.array([groups.index(name or "other") for name in networks])
    pairs, shape = np.sort(place[ends], axis=0), (len(groups),) * 2
    counts, sums = np.zeros(shape, int), np.zeros(shape)
    np.add.at(counts, tuple(pairs), 1)
    np.add.at(sums, tuple(pairs), values)
    counts, sums = (x + np.triu(x, 1).T for x in (counts, sums))
    return np.array(groups), counts, sums / np.where(counts, counts, np.nan)
