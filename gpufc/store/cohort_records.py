"""The cohort's results in OUT/group: what each was computed from, and tables that several share.

A record is a JSON file with a list "Results". Each item has an Atlas, a Variant and a Kind, which
identify it, and its Settings, People, Runs, Strategy and Files. Sources is the mark of the results
that it was made from, which are those of its Scope.
"""

import csv
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import orjson

from gpufc.store import atomic
from gpufc.store.derivatives import (
    MISSING,
    Row,
    columns_bytes,
    json_bytes,
    table_bytes,
    write_table,
)
from gpufc.store.results.currency import GONE, SOURCE, Known, judge
from gpufc.store.results.sets import ResultSet, Scope
from gpufc.version import __version__

RECORD = "cohort.json"
EDGE_SCORES = ("qcfc", "icc")  # of `compare`, each with a folder of tables
_TEXT_COLUMNS = ("atlas", "variant", "subject", "formula", "measure", "compares", "held_out")


@dataclass
class CohortResult:
    """One analysis of one atlas and variant."""

    source: ResultSet
    settings: Mapping[str, object]
    people: Sequence[str]
    kind: str = ""  # what else tells it from others in its folder: a measure or a model
    files: Sequence[Path] = field(default_factory=list)  # that are its own
    command_line: str = ""  # that would make it again

    @property
    def key(self) -> tuple[str, str, str]:
        return self.source.atlas, self.source.variant, self.kind

    def described(self) -> dict[str, Any]:
        described = {
            **dict(zip(("Atlas", "Variant", "Kind"), self.key, strict=True)),
            "Settings": self.settings,
            "People": list(self.people),
            "Runs": [entry.name for s in self.people for entry in self.source.people.get(s, ())],
            "Strategy": self.source.info.get("Strategy"),
            "Scope": self.source.scope._asdict(),
            "Sources": self.source.digest,
            "Files": sorted({path.name for path in self.files}),
            "Command": self.command_line,
            "GeneratedBy": [{"Name": "gpufc", "Version": __version__}],
        }
        return orjson.loads(orjson.dumps(described, default=str, option=orjson.OPT_SERIALIZE_NUMPY))


def read_record(path: Path) -> dict[tuple[str, str, str], dict[str, Any]]:
    """Return the items of a record by their key; none if it is absent or cannot be read."""
    with suppress(OSError, ValueError, LookupError, TypeError):
        items = orjson.loads(path.read_bytes())["Results"]
        return {(item["Atlas"], item["Variant"], item["Kind"]): item for item in items}
    return {}


def scope_of(item: Mapping[str, Any]) -> Scope:
    """Earlier versions had it among the settings, in a spelling for each command."""
    stated = item.get("Scope") or {
        key.lower().rstrip("s"): v for key, v in item["Settings"].items()
    }
    return Scope(
        tuple(stated.get("task") or ()), stated.get("space"), tuple(stated.get("session") or ())
    )


def is_stale(item: Mapping[str, Any], sets: Iterable[ResultSet]) -> bool:
    """Judge an item by the sets that OUT has now, within its scope."""
    own = [s.digest for s in sets if (s.atlas, s.variant) == (item["Atlas"], item["Variant"])]
    now = {SOURCE: Known(tuple(own)) if own else GONE}
    return judge({SOURCE: item["Sources"]}, now, is_request=True).is_stale  # "" if withdrawn


def write_record(path: Path, items: Iterable[Mapping[str, Any]]) -> None:
    atomic.write_bytes(path, json_bytes({"Results": list(items)}))


def record_paths(out: Path) -> list[Path]:
    return [*sorted(out.glob(f"group/*/{RECORD}")), *out.glob("group/compare.json")]


def update_record(path: Path, results: Sequence[CohortResult]) -> list[CohortResult]:
    """Record some results, and return those that replace one of other settings.

    The files of a replaced result go, unless they have just been written again.
    """
    items, replacing = read_record(path), []
    for result in results:
        old, new = items.get(result.key), result.described()
        if old and old["Settings"] != new["Settings"]:
            replacing.append(result)
        for name in set(old["Files"] if old else ()) - set(new["Files"]):
            atomic.remove(path.with_name(Path(name).name))
        items[result.key] = new
    write_record(path, items.values())
    return replacing


def merge_table(
    path: Path, rows: Sequence[Row], is_replaced: Callable[[Row], bool]
) -> tuple[list[Row], list[Row]]:
    """Write rows to a table, and keep its others. Return all its rows, and those that went."""
    old: list[Row] = []
    with suppress(FileNotFoundError), path.open(encoding="utf-8", newline="") as file:
        old = list(csv.DictReader(file, delimiter="\t"))
    kept = [row for row in old if not is_replaced(row)]
    write_table(path, [*rows, *kept])
    return [*rows, *map(_typed, kept)], [row for row in old if is_replaced(row)]


def merge_long_table(
    path: Path, parts: Sequence[Mapping[str, np.ndarray]], is_replaced: Callable[[Row], bool]
) -> None:
    """Do as `merge_table` does with parts that have the same columns, and hold no rows."""
    header = list(parts[0])
    with atomic.atomic_file(path) as partial, partial.open("wb") as new:
        new.write(table_bytes(header, []))
        for part in parts:
            new.write(columns_bytes(part).partition(b"\n")[2])
        with suppress(FileNotFoundError), path.open(encoding="utf-8", newline="") as file:
            kept = (row for row in csv.DictReader(file, delimiter="\t") if not is_replaced(row))
            cells = (map(row.get, header) for row in kept)
            new.write(table_bytes(header, cells).partition(b"\n")[2])


def _typed(row: Row) -> Row:
    def value(name: str, cell: str) -> object:
        for kind in () if name in _TEXT_COLUMNS else (int, float):
            with suppress(ValueError):
                return kind(cell)
        return None if cell == MISSING else cell

    return {name: value(name, cell) for name, cell in row.items()}
