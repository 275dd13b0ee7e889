"""Images and DataFrames as arguments. They are saved, as workers and readers take files."""

from __future__ import annotations

import hashlib
import os
import sys
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from gpufc.commands.common.parameters import Parameter
from gpufc.engine.faults import writing_to
from gpufc.errors import InputError
from gpufc.io.names import split_extension
from gpufc.io.tables.manifests import PATH_COLUMNS
from gpufc.io.tables.participants import ID_COLUMNS
from gpufc.store.atomic import PARTIAL

if TYPE_CHECKING:
    from nibabel.filebasedimages import FileBasedImage
    from pandas import DataFrame

_CIFTI_ENDINGS = {
    ("SeriesAxis", "BrainModelAxis"): ".dtseries.nii",
    ("SeriesAxis", "ParcelsAxis"): ".ptseries.nii",
    ("LabelAxis", "BrainModelAxis"): ".dlabel.nii",
}


@contextmanager
def as_files(
    parameters: Sequence[Parameter], arguments: Mapping[str, Any]
) -> Iterator[dict[str, Any]]:
    """Yield a command's arguments with a path for each image and table; a dict gives NAME=PATH."""
    with ExitStack() as stack:

        def convert(value: object, name: str, stem: str) -> object:
            is_image = _is_a(value, "nibabel.filebasedimages", "FileBasedImage")
            if is_image and (path := _file(value)):
                return path
            if is_image or _is_a(value, "pandas", "DataFrame"):
                return _saved(value, name, stem, stack.enter_context(_scratch(arguments)))
            return value

        converted = dict(arguments)
        for parameter in parameters:
            name, value = parameter.name, arguments.get(parameter.name)
            if value is None or not {"SpatialImage", "DataFrame"} & set(parameter.types):
                continue
            if isinstance(value, np.ndarray) and value.dtype.kind in "fiub":
                raise InputError(
                    f"{name} is a bare array. Give a path, a nibabel image or a DataFrame."
                )
            if isinstance(value, Mapping) and "Mapping" in parameter.types:
                value = [f"{key}={convert(item, name, name)}" for key, item in value.items()]
            elif isinstance(value, list | tuple):
                value = [convert(item, name, f"{name}{n}") for n, item in enumerate(value, 1)]
            converted[name] = convert(value, name, "scan" if name == "input" else name)
        yield converted


def _is_a(value: object, module: str, kind: str) -> bool:
    """Without importing the library: none of its objects can exist before it is imported."""
    return module in sys.modules and isinstance(value, getattr(sys.modules[module], kind))


@contextmanager
def _scratch(arguments: Mapping[str, Any]) -> Iterator[Path]:
    """Workers on other machines share OUT with this one, and not its temporary folder."""
    parent = None
    if arguments.get("scheduler") and not arguments.get("dry_run"):
        if "out" not in arguments:
            raise InputError("With a scheduler, ingest takes only files. Save the scan first.")
        with writing_to(parent := Path(arguments["out"]).absolute()):
            parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix=PARTIAL if parent else "gpufc-", dir=parent) as folder:
        yield Path(folder)


def _file(image: Any) -> str | None:
    """Return the file of an image that is as it was loaded, so that its companions are found."""
    import nibabel as nib

    path = image.get_filename()
    if not (path and os.path.isfile(path) and nib.is_proxy(getattr(image, "dataobj", None))):
        return None
    fresh: Any = nib.load(path)
    if isinstance(image, nib.Cifti2Image):
        return path if image.header == fresh.header else None
    unchanged = image.header == fresh.header and np.array_equal(image.affine, fresh.affine)
    return path if unchanged and isinstance(image, nib.Nifti1Image) else None


def _saved(value: Any, name: str, stem: str, folder: Path) -> str:
    """Save a file whose folder and time follow from its content, as resuming goes by those."""
    with writing_to("the scratch folder (TMPDIR)"):
        (unnamed := folder / "new").mkdir()
        save = _save_table if _is_a(value, "pandas", "DataFrame") else _save_image
        path = save(value, name, unnamed / stem)
        with path.open("rb") as file:
            content = hashlib.file_digest(file, "sha256").hexdigest()
        os.utime(path, (int(content[:7], 16),) * 2)
        return str(unnamed.rename(folder / content[:8]) / path.name)


def _save_image(image: FileBasedImage, name: str, stem: Path) -> Path:
    import nibabel as nib
    from nibabel.spatialimages import SpatialImage

    if not isinstance(image, SpatialImage | nib.Cifti2Image):
        raise InputError(
            f"{name} is a {type(image).__name__}, and gpufc takes NIfTI and CIFTI images. For "
            "GIFTI, save both hemispheres and give the path of either."
        )
    if source := image.get_filename():  # its entities say who and where it is
        stem = stem.with_name(split_extension(os.path.basename(source))[0])
    values = np.asanyarray(image.dataobj)
    values = values.astype(np.uint8) if values.dtype == bool else values
    copy: nib.Cifti2Image | nib.Nifti1Image
    if isinstance(image, nib.Cifti2Image):
        axes = tuple(type(image.header.get_axis(axis)).__name__ for axis in (0, 1))
        path = Path(f"{stem}{_CIFTI_ENDINGS.get((axes[0], axes[1]), '.dscalar.nii')}")
        copy = nib.Cifti2Image(values, image.header, dtype=values.dtype)
    elif image.affine is None:
        raise InputError(f"{name} has no affine, so its voxels have no place. Give it one.")
    else:
        path = Path(f"{stem}.nii")
        kind = nib.Nifti2Image if isinstance(image, nib.Nifti2Image) else nib.Nifti1Image
        # The header's own data type could round the values.
        copy = kind(values, image.affine, image.header, dtype=values.dtype)
    copy.to_filename(path)
    return path


def _save_table(table: DataFrame, name: str, stem: Path) -> Path:
    import pandas as pd

    path, named = Path(f"{stem}.tsv"), not isinstance(table.columns, pd.RangeIndex)
    is_series = name == "input" and "bold" not in map(str.lower, map(str, table.columns))
    if is_series and not named:
        np.save(path := Path(f"{stem}.npy"), table.to_numpy(np.float64, na_value=np.nan))
        return path
    if is_series:
        # A header that starts as a comment is never taken for a frame, even if it is all numbers.
        labels = [str(label).removesuffix(".0") for label in table.columns]
        table = table.set_axis([f"#{labels[0]}", *labels[1:]], axis=1)
    elif name in ("motion", "structural"):
        named = all(isinstance(label, str) for label in table.columns)
    else:
        table = _with_index(table, name)
    if name == "input" and not is_series:  # a manifest, whose paths are relative to this process
        for column in (c for c in table if str(c).lower() in PATH_COLUMNS):
            table[column] = table[column].map(_absolute, na_action="ignore")
    if name == "participants":
        for column in table.select_dtypes("category"):
            categories = table[column].cat.categories
            if categories.dtype.kind in "fiu" and str(column).lower() not in ID_COLUMNS:
                names = [f"{column}{code:g}" for code in categories]  # as text, they stay levels
                table[column] = table[column].cat.rename_categories(names)
    table.to_csv(path, sep="\t", index=False, header=named, na_rep="n/a")
    return path


def _with_index(table: DataFrame, name: str) -> DataFrame:
    """Return a copy in which an index that has a name, or that names people, is a column."""
    has_ids = any(str(column).lower() in ID_COLUMNS for column in table.columns)
    if name == "participants" and not has_ids and table.index.dtype.kind == "O":
        table = table.rename_axis(table.index.name or ID_COLUMNS[0])
    kept = all(label is not None and label not in table for label in table.index.names)
    return table.reset_index(drop=not kept)


def _absolute(path: str | os.PathLike[str]) -> str:
    return os.path.abspath(os.path.expanduser(path)) if path else ""
