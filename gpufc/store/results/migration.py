"""Earlier versions of results.zarr, turned into today's records as they are read.

Version 2 knew a file by its name, size and time. That `stamp_mark` stays one of the file's marks,
so what was finished stays so. Version 1 had one such digest for all of a result's files, which
becomes the role `ALL_FILES`. It also had no means, and no origins of names: whether an atlas or the
like made one of its entries can be told only by working out that entry's settings again.
"""

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from gpufc.io.signatures import file_signature
from gpufc.scan.data.parcellation import Parcels
from gpufc.scan.denoising.strategy import Strategy
from gpufc.store.derivatives import file_name, result_stem
from gpufc.store.results.currency import (
    ALL_FILES,
    ATLAS,
    NAME,
    SCAN,
    SOURCE,
    STORED_SCAN,
    Knowledge,
    digest,
)
from gpufc.store.results.entries import Entry, EntryKey, source_digest
from gpufc.store.results.settings import settings_digest

_STAMP_LENGTH = 8


def stamp_mark(path: str) -> str:
    return digest(file_signature(path))[:_STAMP_LENGTH]


def _run_record(name: str, files: Mapping[str, str]) -> dict[str, str]:
    """Sidecars had their file's name as their role, and a store's run had the role of a scan."""
    record, sidecars = {NAME: name}, 0
    for role, mark in files.items():
        if "." in role:
            role, sidecars = f"sidecar {sidecars}", sidecars + 1
        record[STORED_SCAN if role == SCAN and len(mark) > _STAMP_LENGTH else role] = mark
    return record


def upgrade_means(stored: dict[str, Any], run: str) -> None:
    """Change the attributes of means of version 2. Those that it saw to be outdated are empty."""
    stored["input_files"] = _run_record(run, stored["input_files"])
    if stored.pop("outdated"):
        stored["atlases"] = {}


def upgrade_entry(entry: Entry, earlier: Mapping[EntryKey, Entry], out: Path) -> None:
    """Change an entry of version 1 or 2, given those that were current before it."""
    if entry.key.command == "graph" and not entry.created:
        _complete_graph(entry, earlier, out)
    if entry.status == "failed" and not entry.created and (old := earlier.get(entry.key)):
        entry.outdates = source_digest(old) != source_digest(entry)
    files = entry.input_files
    if entry.derived_from:
        entry.input_files = {SOURCE: entry.inputs}
    elif not files:
        entry.input_files = {ALL_FILES: entry.inputs}
    elif entry.rows:
        entry.input_files = {}
        for number, row in enumerate(entry.rows):
            start = f"{number} "
            own = {r.removeprefix(start): mark for r, mark in files.items() if r.startswith(start)}
            entry.input_files |= {start + r: m for r, m in _run_record(row.run, own).items()}
        if origin := entry.origins.get("atlas"):
            entry.input_files[ATLAS] = origin.content


def _complete_graph(entry: Entry, others: Collection[EntryKey], out: Path) -> None:
    """One of version 1 names neither its source nor its two tables."""
    _, atlas, variant = entry.key
    sources = (name for name in ("run", "pint", "seed") if (name, atlas, variant) in others)
    entry.derived_from = next(sources, "" if variant == "structural" else "run")
    names = (
        file_name({"atlas": atlas, "stat": "graph"}, variant, ending)
        for ending in ("nodes.tsv", "networks.tsv")
    )
    files = [f"{result_stem(entry.entities)}_{name}" for name in names]
    entry.files = files if any((out / file).exists() for file in files) else []


def _has_settings(entry: Entry, *facts: object) -> bool:
    stated = entry.info.get("Strategy")
    return not stated or entry.settings == settings_digest(Strategy(**stated), *facts)


def is_of_atlas(content: str, parcels: Parcels, entry: Entry) -> bool:
    if "Aggregate" not in entry.info:
        return entry.parcels in (None, digest(parcels))
    return _has_settings(entry, content, entry.info["Aggregate"], entry.info.get("Level"))


def is_of_seeds(described: object, entry: Entry) -> bool:
    return _has_settings(entry, described)


def is_of_lag_regions(signatures: Sequence[object], max_lag: float, entry: Entry) -> bool:
    return _has_settings(entry, float(entry.info.get("MaxLag", max_lag)), *signatures)


def file_of_subject(entry: Entry, path: str, now: Knowledge) -> tuple[str, bool]:
    """Return the file that gave an entry its subject, and whether it is that at `path`.

    Only the path of a scan was recorded, and only once the scan had finished.
    """
    recorded = next(iter(entry.info.get("Sources", ())), "" if entry.rows else path)
    return recorded, ALL_FILES in now and entry.input_files.get(ALL_FILES) in now[ALL_FILES].marks


def renamed_since_version_1(
    entries: Mapping[str, Entry], scan_of: Callable[[Entry], str]
) -> Iterator[str]:
    """Yield the results whose scan version 1 named in a way that has since been corrected."""
    newer = {scan_of(entry) for entry in entries.values() if entry.created} - {""}
    return (name for name, e in entries.items() if not e.created and scan_of(e) in newer)


def unrecorded_group(folder: Path, atlas: str, variant: str, sources: str) -> dict[str, Any]:
    """Return the record of a group mean of version 1, whose files are known by their names."""
    files = folder.glob(f"*-{atlas}_*stat-*_desc-{variant}_*")
    described = {"Atlas": atlas, "Variant": variant, "Settings": {}, "Sources": sources}
    return described | {"Files": [path.name for path in files]}
