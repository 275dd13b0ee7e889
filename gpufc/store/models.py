"""A saved SVR model: a NumPy archive of plain arrays and one JSON text. Nothing is pickled.

Version 1 has no `width`, `labels`, `training` or `select_once`.
"""

import zipfile
from dataclasses import dataclass, field
from os import PathLike
from pathlib import Path
from typing import NamedTuple

import numpy as np
import orjson

from gpufc.errors import InputError
from gpufc.io.images.stream import damaged, file_status
from gpufc.store.atomic import atomic_file

FORMAT, VERSION = "gpufc-model", 2
ARRAYS = ("edges", "mean", "scale", "support", "dual")
_NOT_IN_JSON = ("arrays", "centroids_mm", "training")
# zipfile raises RuntimeError for a flipped bit that claims encryption or unknown compression.
_DAMAGE = (OSError, EOFError, ValueError, LookupError, TypeError, RuntimeError, zipfile.BadZipFile)


class Training(NamedTuple):
    """The people whom a model was fitted to."""

    subjects: np.ndarray
    values: np.ndarray  # 2 x people: observed, and predicted in cross-validation
    marker_edges: np.ndarray  # a few edges, by which their scans are known again
    markers: np.ndarray  # people x those edges
    typical: np.ndarray  # their mean of each of the model's edges


@dataclass(frozen=True, eq=False)
class SavedModel:
    """`edges` count the pairs of parcels as ``np.triu_indices(parcels, 1)`` does."""

    target: str
    atlas: str
    variant: str
    kind: str
    parcels: list[str]
    kernel: str
    intercept: float
    centroids_mm: np.ndarray
    arrays: dict[str, np.ndarray]
    width: float = 4.0
    labels: list[str] = field(default_factory=list)  # of a classifier: below 0, and above it
    training: Training | None = None
    select_once: bool = False  # so that the training people's predictions are inflated


def write_model(path: Path, model: SavedModel) -> None:
    assert model.training
    facts = {name: value for name, value in vars(model).items() if name not in _NOT_IN_JSON}
    text = orjson.dumps({"format": FORMAT, "version": VERSION, **facts})
    arrays: dict = model.arrays | model.training._asdict()
    arrays |= {"centroids_mm": model.centroids_mm, "json": np.frombuffer(text, np.uint8)}
    with atomic_file(path) as partial:
        np.savez(partial, **arrays)


def read_model(path: str | PathLike[str]) -> SavedModel:
    file_status(path := str(path))
    try:
        with np.load(path, allow_pickle=False) as archive:
            facts = orjson.loads(archive["json"].tobytes())
            stated = facts.pop("format"), facts.pop("version")
            if stated in ((FORMAT, 1), (FORMAT, VERSION)):
                if stated[1] > 1:
                    facts["training"] = Training(*(archive[name] for name in Training._fields))
                arrays = {name: archive[name] for name in ARRAYS}
                model = SavedModel(**facts, centroids_mm=archive["centroids_mm"], arrays=arrays)
                _check(model)
                return model
    except _DAMAGE:
        raise damaged(path, "it is not a whole model of `gpufc predict`") from None
    raise InputError(
        f"{path} has the format {stated}, and this gpufc reads {FORMAT} up to {VERSION}. Upgrade "
        "gpufc."
    )


def _check(model: SavedModel) -> None:
    (edges, mean, scale, support, dual), n = model.arrays.values(), len(model.parcels)
    shapes = [(x.shape, edges.shape) for x in (mean, scale)]  # as found, and as wanted
    shapes.append((support.shape, edges.shape + dual.shape))
    edge_lists = [edges]
    if model.training:
        subjects, values, marker_edges, markers, typical = model.training
        shapes += (values.shape, (2, *subjects.shape)), (typical.shape, edges.shape)
        shapes.append((markers.shape, subjects.shape + marker_edges.shape))
        edge_lists.append(marker_edges)
    are_edges = (
        x.dtype.kind == "i" and 0 <= x.min() <= x.max() < n * (n - 1) // 2 for x in edge_lists
    )
    if any(found != wanted for found, wanted in shapes) or not all(are_edges):
        raise ValueError
