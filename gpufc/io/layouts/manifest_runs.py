"""The runs that a manifest lists."""

import os
from typing import Any

from gpufc.errors import InputError
from gpufc.io.layouts.folders import Entities, Folder, in_order
from gpufc.io.layouts.scan_names import stated_entities
from gpufc.io.layouts.single_scan import form_of, main_file, run_entities
from gpufc.io.names import unpadded
from gpufc.io.runs import Run
from gpufc.io.tables.manifests import read_manifest


def manifest_runs(path: str) -> list[Run]:
    """Return a run for each row. Only sidecars are looked for beside the scans."""
    folders: dict[str, Folder] = {}
    lines: dict[str, int] = {}
    listed: dict[Run, str] = {}
    runs: list[Run] = []
    for row in read_manifest(path):
        bold = main_file(row.bold)
        parent, name = os.path.split(bold)
        stated = stated_entities(name)
        try:
            sidecars = Folder.at(parent, folders).sidecars(name, stated)
        except InputError:
            if os.access(row.bold, os.R_OK):
                raise
            sidecars = ()  # The scan cannot be read either, so its run fails alone.
        entities = _merged(run_entities(stated), row.entities)
        files: dict[str, Any] = row.files
        run = Run(
            entities,
            bold,
            form_of(name),
            sidecars,
            row.tr,
            motion_format=row.motion_format,
            **files,
        )
        if listed.setdefault(run, row.bold) != row.bold:
            continue  # a pair of files, listed by both its halves
        first = lines.setdefault(run.name, row.line)
        if first != row.line:
            raise InputError(
                f"{path}, lines {first} and {row.line}, are both the run {run.name}. Remove the "
                "duplicate, or tell them apart in the column session, task or run."
            )
        runs.append(run)
    return runs


def _merged(stated: Entities, given: Entities) -> tuple[tuple[str, str], ...]:
    """The columns win over the file's name, which restores zeros that a spreadsheet stripped."""
    entities = dict(stated)
    for key, label in given.items():
        if label != unpadded(stated.get(key, "")):
            entities[key] = label
    return in_order(entities)
