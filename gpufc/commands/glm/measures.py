"""What `glm` tests: stored arrays, summaries of them, and maps that other tools have made."""

import os
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.sparse import csr_array
from scipy.spatial.distance import pdist

from gpufc.commands.common.declaration import ResultArray
from gpufc.commands.common.tangents import TANGENT, TangentSpace
from gpufc.commands.glm.sample import Sample
from gpufc.errors import InputError
from gpufc.grouping import grouped
from gpufc.io.images import open_image, read_values
from gpufc.io.images.matching import same_voxels
from gpufc.io.names import safe_label
from gpufc.report.map_figures import Brain
from gpufc.scan.data.geometry import Grid, Regions, fingerprint
from gpufc.scan.measures.graphs import MEASURES as GRAPH_MEASURES
from gpufc.store.results.entries import Entry
from gpufc.store.results.sets import ResultSet


@dataclass(frozen=True, eq=False)
class Values:
    """The values of one file of results."""

    rows: Iterator[np.ndarray]  # one for each of the sample's
    label: str = ""  # which tells it from the other files of its measure
    names: dict[str, np.ndarray] = field(default_factory=dict)  # a table's first columns
    ends: np.ndarray | None = None  # each value's node, or both of its nodes
    brain: Brain | None = None  # of a map
    # Of means, once their rows have been taken: how many of the values behind them each row lacks.
    lacking: list[int] = field(default_factory=list)

    @property
    def noun(self) -> str:
        if self.brain:
            return "voxels" if isinstance(self.brain.geometry, Grid) else "grayordinates"
        return "means" if self.ends is None else "edges" if len(self.ends) == 2 else "values"


@dataclass(frozen=True)
class Measure:
    name: str
    array: ResultArray
    summary: str | None = None
    by_cost: bool = False
    min_distance: float | None = None
    max_distance: float | None = None

    def __post_init__(self) -> None:
        if self.by_cost and self.name not in GRAPH_MEASURES:
            raise InputError(f"--by-cost is for graph measures, not {self.name}. Leave it out.")
        if self._has_distances and self.array.layout not in ("connectome", "pairs"):
            raise InputError(
                f"Distances choose among edges, and {self.name} has none. Leave them out."
            )
        if self.summary and self.array.layout == "pairs":
            raise InputError(
                "A delay's sign depends on the order of its pair, so delays have no mean. Test "
                "--measure lag."
            )

    @property
    def _has_distances(self) -> bool:
        return self.min_distance is not None or self.max_distance is not None

    @property
    def key(self) -> str:
        """Tells its results from those of other summaries of the same array."""
        limits = {"over": self.min_distance, "to": self.max_distance}
        words = [f"{word}{mm:g}mm" for word, mm in limits.items() if mm is not None]
        return "_".join(filter(None, [self.name, *words, self.summary, "costs" * self.by_cost]))

    def values(self, result_set: ResultSet, sample: Sample) -> Iterator[Values]:
        if self.array.layout == "maps":
            for index, name in enumerate(result_set.parcels.names):
                found = self._stored(result_set, sample, slice(index, index + 1))
                yield self.summed_up(result_set, replace(found, label=safe_label(name)))
        elif self.array.layout in ("connectome", "pairs"):
            yield self.summed_up(result_set, self._edges(result_set, sample))
        else:
            yield self.summed_up(result_set, self._stored(result_set, sample, slice(None)))

    def _edges(self, result_set: ResultSet, sample: Sample) -> Values:
        nodes = np.array(result_set.parcels.names)
        ends = np.array(np.triu_indices(len(nodes), 1))
        if self.name == TANGENT:
            rows = iter(TangentSpace(result_set, sample.entries).edges())
        elif self.array.layout == "pairs":
            rows = (x[*ends] for x in _means(result_set.values, sample, self.name, slice(None)))
        else:
            span = slice(result_set.check(self.name))
            rows = _means(result_set.values, sample, self.name, span)
        if not self._has_distances:
            return Values(rows, "", {"node_a": nodes[ends[0]], "node_b": nodes[ends[1]]}, ends)
        mm = pdist(result_set.typical("centroids_mm"))
        kept = (mm > (self.min_distance or -1)) & (mm <= (self.max_distance or np.inf))
        if not kept.any():
            known = mm[np.isfinite(mm)]
            cause = (
                f"its edges are {known.min():.0f} to {known.max():.0f} mm long"
                if len(known)
                else "its parcels have no places. Give `run` the atlas"
            )
            raise InputError(f"No edge of {result_set.label} is at that distance: {cause}.")
        first, second = nodes[ends[:, kept]]
        names = {"node_a": first, "node_b": second, "distance_mm": mm[kept]}
        return Values((row[kept] for row in rows), "", names, ends[:, kept])

    def _stored(self, result_set: ResultSet, sample: Sample, span: slice) -> Values:
        if self.array.is_map(result_set.first):
            rows = (x.ravel() for x in _means(result_set.maps, sample, self.name, span))
            return Values(rows, brain=Brain.of(result_set))
        array, costs, parcels = self.name, [np.nan], result_set.parcels
        if self.by_cost:
            array, costs = "by_cost", result_set.info["Costs"]
            span = slice(index := GRAPH_MEASURES.index(self.name), index + 1)
        rows = (x.ravel() for x in _means(result_set.values, sample, array, span))
        cost, node = np.indices((len(costs), len(parcels.names))).reshape(2, -1)
        names = {"node": np.array(parcels.names)[node], "network": np.array(parcels.networks)[node]}
        names |= {"cost": np.array(costs)[cost]} if self.by_cost else {}
        return Values(rows, "", names, node[None])

    def summed_up(self, result_set: ResultSet, values: Values) -> Values:
        """Take each row's means over the values that it has."""
        if not self.summary:
            return values
        count = values.brain.geometry.size if values.brain else np.size(values.ends, 1)  # type: ignore[arg-type]
        groups = [np.full(count, "all")]
        if self.summary == "networks":
            if values.ends is None or not any(result_set.parcels.networks):
                raise InputError(
                    f"The {self.name} of {result_set.label} has no networks. Use --summary mean, "
                    "or an atlas whose table of labels has a column network."
                )
            of_ends = np.sort(
                np.array([name or "other" for name in result_set.parcels.networks])[values.ends],
                axis=0,
            )
            groups.insert(0, np.array([" & ".join(pair) for pair in of_ends.T]))
        costs = values.names.get("cost", np.zeros(count))
        keys = np.rec.fromarrays([np.concatenate(groups), np.tile(costs, len(groups))])
        distinct, group = np.unique(keys, return_inverse=True)
        members = csr_array((np.ones(len(keys)), (group, np.arange(len(keys)) % count)))

        lacking = list[int]()

        def means() -> Iterator[np.ndarray]:
            anyone_has, counts = np.zeros(count, bool), []
            for row in values.rows:
                anyone_has |= (has := np.isfinite(row))
                counts.append(int(has.sum()))
                lacking[:] = np.subtract(anyone_has.sum(), counts).tolist()
                n = members @ has
                yield members @ np.where(has, row, 0) / np.where(n > 0, n, np.nan)

        names = {"network": distinct["f0"]} | ({"cost": distinct["f1"]} if self.by_cost else {})
        return Values(means(), values.label, names, lacking=lacking)


def _means(
    read: Callable[[list[Entry], str, slice], np.ndarray], sample: Sample, array: str, span: slice
) -> Iterator[np.ndarray]:
    """Yield each row's mean over its runs.

    A value that one of its sessions or tasks lacks is a gap: the others' mean would be of another
    time, or another task, than other people's.
    """
    for entries in sample.entries:
        parts = grouped(entries, lambda entry: tuple(map(entry.entities.get, ("ses", "task"))))
        means = [read(part, array, span) for part in parts]
        yield means[0] if len(parts) == 1 else np.average(means, 0, [*map(len, parts)])


def external_maps(table: str, sample: Sample, column: str) -> Values:
    """Return the maps that a column names, from the table's folder. An exact 0 is no value."""
    folder = os.path.dirname(os.path.abspath(table))
    paths = [os.path.join(folder, os.path.expanduser(str(cell))) for cell in sample.columns[column]]
    images = [*map(open_image, paths)]
    first = images[0].geometry
    for path, image in zip(paths, images, strict=True):
        if image.frames != 1 or isinstance(image.geometry, Regions):
            raise InputError(f"{path} is not one map. Give an image with one frame for each row.")
        if isinstance(first, Grid) and isinstance(image.geometry, Grid):
            is_alike = same_voxels(first, image.geometry)
        else:
            is_alike = fingerprint(first) == fingerprint(image.geometry)
        if not is_alike:
            raise InputError(
                f"{path} is not on the grid of {paths[0]}. Warp every map to one template, as with "
                "`antsApplyTransforms -r TEMPLATE`."
            )
    maps = (read_values(image)[0] for image in images)
    return Values((np.where(x == 0, np.nan, x) for x in maps), brain=Brain(first, {}))
