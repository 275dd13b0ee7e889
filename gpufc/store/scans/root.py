"""A store as a whole: making it, telling it from other folders, and listing its runs."""

import re
from collections.abc import Sequence
from os import PathLike

from gpufc.errors import InputError, join_some
from gpufc.io.runs import Run
from gpufc.store.scans.schema import FORMAT, FORMS, VERSION
from gpufc.store.zarr.location import METADATA, Location

RUN_NAME = re.compile(r"sub-[A-Za-z0-9+]+(_[A-Za-z0-9]+-[A-Za-z0-9+]+)*")


def is_scan_store(path: str | PathLike[str]) -> bool:
    """Tell whether a path is a scan store, of whatever version."""
    try:
        return Location.of(path).metadata()["attributes"]["format"] == FORMAT
    except (OSError, ValueError, LookupError, TypeError):
        return False


def open_root(path: str | PathLike[str]) -> Location:
    """Return a store's root, and refuse a store that this version cannot read."""
    root = Location.of(path)
    if not is_scan_store(path):
        raise InputError(
            f"{root.path} is not a scan store, or its {METADATA} cannot be read. "
            "Make one with `gpufc ingest`."
        )
    if (version := root.metadata()["attributes"].get("version")) != VERSION:
        raise InputError(
            f"{root.path} has format version {version}, and this gpufc reads version {VERSION}. "
            "Upgrade gpufc."
        )
    return root


def create_scan_store(path: str | PathLike[str]) -> None:
    """Make an empty store, unless there is one. Several jobs may do so at once."""
    root = Location.of(path)
    try:
        # Listed before the test, since a job that is making the store writes its root first.
        names = root.children()
    except NotADirectoryError:
        raise InputError(f"{root.path} is a file. Choose a new folder for the store.") from None
    if not is_scan_store(path):
        if names:
            raise InputError(
                f"{root.path} is not a scan store, and holds other things ({join_some(names, 3)}). "
                "Choose a new or empty folder."
            )
        root.write_metadata("group", attributes={"format": FORMAT, "version": VERSION})
    open_root(path)
    for form in FORMS:
        try:
            (root / form / METADATA).size()
        except FileNotFoundError:
            (root / form).write_metadata("group", attributes={})


def stored_runs(path: str | PathLike[str]) -> list[Run]:
    """Return a store's runs, in order of name."""
    root, runs = open_root(path), []
    listing = [(name, form) for form in FORMS for name in (root / form).finished()]
    for name, form in sorted(listing):
        if RUN_NAME.fullmatch(name):
            entities = tuple(pair.partition("-")[::2] for pair in name.split("_"))
            runs.append(Run(entities, root.path, form, stored=True))
    return runs


def sweep_scans(path: str | PathLike[str], runs: Sequence[Run]) -> None:
    """Remove what killed jobs left of these runs, which no other job may be writing."""
    root = open_root(path)
    for form in FORMS:
        (root / form).sweep(run.name for run in runs)
