"""A saved SVR model: a NumPy archive of plain arrays and one JSON text. Nothing is pickled."""

import zipfile
from dataclasses import dataclass
from os import PathLike
from pathlib import Path

import numpy as np
import orjson

from gpufc.errors import InputError
from gpufc.io.images.stream import damaged, file_status
from gpufc.store.atomic import atomic_file

FORMAT, VERSION = "gpufc-model", 1
ARRAYS = ("edges", "mean", "scale", "support", "dual")
# zipfile raises RuntimeError for a flipped bit that claims encryption or unknown compression.
_DAMAGE = (OSError, EOFError, ValueError, LookupError, TypeError, RuntimeError, zipfile.BadZipFile)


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


def write_model(path: Path, model: SavedModel) -> None:
    facts = {
        name: value for name, value in vars(model).items() if name not in ("arrays", "centroids_mm")
    }
    text = orjson.dumps({"format": FORMAT, "version": VERSION, **facts})
    arrays: dict = model.arrays | {
        "centroids_mm": model.centroids_mm,
        "json": np.frombuffer(text, np.uint8),
    }
    with atomic_file(path) as partial:
        np.savez(partial, **arrays)


def read_model(path: str | PathLike[str]) -> SavedModel:
    file_status(path := str(path))
    try:
        with np.load(path, allow_pickle=False) as archive:
            facts = orjson.loads(archive["json"].tobytes())
            if (stated := (facts.pop("format"), facts.pop("version"))) == (FORMAT, VERSION):
                arrays = {name: archive[name] for name in ARRAYS}
                model = SavedModel(**facts, centroids_mm=archive["centroids_mm"], arrays=arrays)
                _check(model)
                return model
    except _DAMAGE:
        raise damaged(path, "it is not a whole model of `gpufc predict`") from None
    raise InputError(
        f"{path} has the format {stated}, and this gpufc reads {FORMAT} {VERSION}. Upgrade gpufc."
    )


def _check(model: SavedModel) -> None:
    (edges, mean, scale, support, dual), n = model.arrays.values(), len(model.parcels)
    fitting = edges.shape == mean.shape == scale.shape and support.shape == (
        *edges.shape,
        *dual.shape,
    )
    if not (
        fitting and edges.dtype.kind == "i" and 0 <= edges.min() <= edges.max() < n * (n - 1) // 2
    ):
        raise ValueError
