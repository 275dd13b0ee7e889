"""Reading atlases: label images and probability maps, with their names."""

import hashlib
import os
import threading
from collections.abc import Hashable, Mapping, Sequence
from contextlib import suppress
from functools import lru_cache

import numpy as np
import orjson
from scipy.sparse import csc_array

from gpufc.errors import InputError, join_some
from gpufc.io import limits
from gpufc.io.atlases.atlas import Atlas
from gpufc.io.atlases.label_names import (
    ParcelName,
    find_label_files,
    image_stem,
    label_files_beside,
    make_parcels,
    read_label_names,
    with_numbers,
)
from gpufc.io.atlases.name_checks import compare_names
from gpufc.io.images import Image, open_image
from gpufc.io.images.label_stacks import check_stack
from gpufc.io.images.labels import is_probabilistic, read_labels, read_probabilities
from gpufc.io.images.stream import file_status
from gpufc.io.names import hemispheres, image_files, safe_label, template_of
from gpufc.io.signatures import file_signature
from gpufc.scan.data.geometry import fingerprint

_loading = threading.Lock()


def load_atlas(
    spec: str | os.PathLike[str], *, labels: str | os.PathLike[str] | None = None
) -> Atlas:
    """Read the atlas at ``PATH`` or ``NAME=PATH``, or return it as it was read before.

    Parcels are named from `labels`, or else from a file beside the atlas, or the dlabel's table.
    """
    name, path = split_spec(os.fspath(spec))
    file_status(path)
    files = find_label_files(path) if labels is None else with_numbers(os.path.abspath(labels))
    for file in (*hemispheres(path), *files):
        file_status(file)
    unused: tuple[str, ...] = ()
    with suppress(InputError):  # names that are given need no search of the folder
        unused = tuple(file for file in label_files_beside(path) if file not in files)
    state = tuple(map(file_signature, (*image_files(path), *files, *unused)))
    with _loading:
        return _load(name, path, files, unused, state)


def split_spec(spec: str) -> tuple[str, str]:
    """Return an atlas's name, and its absolute path."""
    name, equals, path = spec.partition("=")
    if not equals or os.sep in name or os.path.lexists(spec):
        path, stem = spec, image_stem(spec)
        entities = dict(part.partition("-")[::2] for part in stem.split("_"))
        name = entities.get("atlas") or entities.get("seg") or stem
    if not any(letter.isalnum() for letter in name):
        raise InputError(f"The atlas {spec} has no name of letters or digits. Give NAME=PATH.")
    return safe_label(name), os.path.abspath(os.path.expanduser(path))


@lru_cache(16)
def _load(
    name: str, path: str, files: tuple[str, ...], unused: tuple[str, ...], _state: Hashable
) -> Atlas:
    image = open_image(path)
    notes: list[str] = []
    names: dict[int, ParcelName] = {}
    probabilistic = is_probabilistic(image)
    if probabilistic:
        probabilities = read_probabilities(image)
        notes = check_stack(image, probabilities)
        weights = csc_array(probabilities)
        present = list(range(1, image.frames + 1))
    else:
        maps, notes = read_labels(image)
        names = _table_names(image, maps)
        values = maps[0]
        present = np.unique(values[values > 0]).tolist()
        if len(maps) > 1:
            notes.append(
                f"{path} has {len(maps)} maps, and the first is used. "
                "`wb_command -cifti-merge` extracts another."
            )
    if not present or (probabilistic and not weights.nnz):
        raise InputError(
            f"{path} has no labels: all its values are 0. Check the step that made it."
        )
    labels = sorted({*present, *names})
    limits.check_limit(path, len(labels), limits.PARCELS, "labels")
    if files:
        listed, doubts = read_label_names(files, labels, path)
        notes += doubts
        notes += compare_names(files[0], _texts(listed), f"the table in {path}", _texts(names))
        for other in unused:
            notes += _compare_file(files[0], listed, other, labels, path)
        names |= listed
        if image.kind == "volume" and len(listed) > 2 * len(present):
            notes.append(
                f"{files[0]} names {len(listed)} labels, most of which {path} lacks; "
                f"only the {len(present)} that it has are parcels."
            )
        elif image.kind == "volume" and not probabilistic:
            labels = sorted({*labels, *listed})
    texts = _texts(names)
    if not names:
        notes.append(
            f"{path} has no label names beside it, so its parcels are named by number. To name "
            f"them, add {image_stem(path)}.tsv with the columns 'index' and 'name'."
        )
    elif unnamed := [label for label in labels if not texts.get(label)]:
        notes.append(f"The labels {join_some(unnamed)} of {path} have no names, and go by number.")
    parcels = make_parcels(labels, names)
    if not probabilistic:
        starts = np.concatenate([[0], np.cumsum(values > 0)]).astype(np.int32)
        rows = np.searchsorted(labels, values[values > 0]).astype(np.int32)
        weights = csc_array((np.ones(len(rows)), rows, starts), (len(labels), len(values)))
    digest = hashlib.sha256(fingerprint(image.geometry) + orjson.dumps(parcels))
    for part in (weights.indptr.astype(np.int32), weights.indices.astype(np.int32), weights.data):
        digest.update(part.data)
    return Atlas(
        name=name,
        path=path,
        template=template_of(path),
        digest=digest.hexdigest()[:16],
        parcels=parcels,
        notes=(*image.notes, *notes),
        geometry=image.geometry,
        _weights=weights,
    )


def _texts(names: Mapping[int, ParcelName]) -> dict[int, str]:
    return {label: name.text for label, name in names.items()}


def _compare_file(
    used: str, names: Mapping[int, ParcelName], other: str, labels: Sequence[int], atlas: str
) -> list[str]:
    try:
        other_names, _ = read_label_names(with_numbers(other), labels, atlas)
    except InputError:
        return [f"{other} does not fit the labels of {atlas}, whose names come from {used}."]
    return compare_names(used, _texts(names), other, _texts(other_names))


def _table_names(image: Image, maps: np.ndarray) -> dict[int, ParcelName]:
    """Return the names of a dlabel's first map, and set what it leaves unassigned to 0."""
    if not image.label_tables:
        return {}
    table = dict(image.label_tables[0])
    present = set(np.unique(maps[0]).tolist())
    # Workbench can give all of a file's maps the union of their tables.
    for other, values in zip(image.label_tables[1:], maps[1:], strict=True):
        for label in set(np.unique(values).tolist()) - present:
            if label in table and table[label] == other.get(label):
                del table[label]
    unassigned = [label for label, text in table.items() if text == "???"]
    maps[0, np.isin(maps[0], unassigned)] = 0
    return {
        label: ParcelName(text or "")
        for label, text in table.items()
        if label > 0 and text != "???"
    }
