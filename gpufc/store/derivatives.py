"""The plain files in OUT: their names, and tables and sidecars in XCP-D's manner."""

import csv
import io
import math
import re
from collections.abc import Iterable, Mapping, Sequence
from functools import lru_cache
from itertools import pairwise
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import orjson

from gpufc.errors import InputError
from gpufc.io.text import read_json
from gpufc.store.atomic import write_bytes
from gpufc.version import __version__

MISSING = "n/a"
Row: TypeAlias = dict[str, Any]  # of a table, by column
_FORMULA = re.compile(r"\s*[-=+@\uff0d\uff1d\uff0b\uff20]\s*\S")  # also in full width
_SIGNED_NUMBER = re.compile(r"(?ai)\s*[-+]((\d+(\.\d*)?|\.\d+)(e[-+]?\d+)?|inf)\s*")


def result_name(entities: Mapping[str, str]) -> str:
    return "_".join(f"{key}-{value}" for key, value in entities.items())


def result_stem(entities: Mapping[str, str]) -> str:
    """Return sub-01/[ses-1/]func/<entities>, to which a file's own ending is added."""
    folders = [f"{key}-{value}" for key, value in entities.items() if key in ("sub", "ses")]
    return "/".join([*folders, "func", result_name(entities)])


def file_name(entities: Mapping[str, str], variant: str, ending: str) -> str:
    """Return a name such as atlas-A_stat-mean_desc-<variant>_<ending>."""
    words = (f"{key}-{value}" for key, value in entities.items() if value)
    return "_".join([*words, f"desc-{variant}", ending])


def json_bytes(value: Any) -> bytes:
    options = orjson.OPT_INDENT_2 | orjson.OPT_SERIALIZE_NUMPY | orjson.OPT_APPEND_NEWLINE
    return orjson.dumps(value, option=options)


def write_sidecar(info: Mapping[str, Any], path: Path) -> None:
    path.write_bytes(json_bytes(info))


def table_bytes(header: Sequence[str], rows: Iterable[Iterable[Any]]) -> bytes:
    """Return a TSV table of text and numbers."""
    text = io.StringIO()
    writer = csv.writer(text, delimiter="\t", lineterminator="\n")
    writer.writerow(_as_text(str(name)) for name in header)
    writer.writerows(map(_cell, row) for row in rows)
    return text.getvalue().encode(errors="replace")


def columns_bytes(columns: Mapping[str, np.ndarray]) -> bytes:
    """Return what `table_bytes` would of arrays of text and numbers, several times as fast."""
    cells = []
    for values in columns.values():
        if values.dtype.kind == "f":
            text = "%.7g\n" * len(values) % tuple(values.tolist())
            cells.append(text.replace("nan", MISSING).encode().split())
        else:
            distinct, places = np.unique(values, return_inverse=True)
            written = table_bytes([""], zip(distinct)).split(b"\n")[1:-1]
            cells.append([written[place] for place in places.tolist()])
    rows = (b"\t".join(row) + b"\n" for row in zip(*cells, strict=True))
    return b"".join([table_bytes(list(columns), []), *rows])


def _cell(value: Any) -> str:
    if isinstance(value, float | np.floating):
        return MISSING if math.isnan(value) else f"{value:.7g}"
    return MISSING if value is None else _as_text(" ".join(str(value).split())) or MISSING


def _as_text(cell: str) -> str:
    """Put an apostrophe before text that a spreadsheet would run as a formula."""
    return f"'{cell}" if _FORMULA.match(cell) and not _SIGNED_NUMBER.fullmatch(cell) else cell


def matrix_bytes(values: np.ndarray, columns: Sequence[str], nodes: Sequence[str] = ()) -> bytes:
    """Return a TSV table of float32 numbers, each with the digits that give it back exactly."""
    # orjson prints an array some ten times faster than Python's formatting does.
    text = orjson.dumps(np.ascontiguousarray(values, np.float32), option=orjson.OPT_SERIALIZE_NUMPY)
    if b"n" in text:
        text = text.replace(b"null", MISSING.encode())
    codes = np.frombuffer(text, np.uint8)
    tabbed = (codes - (codes == ord(",")) * np.uint8(ord(",") - ord("\t"))).data
    ends = np.flatnonzero(codes == ord("]"))[:-1].tolist()
    rows = [tabbed[last + 3 : end] for last, end in pairwise([-1, *ends])]  # after "],[" or "[["
    header, starts = _margins(tuple(columns), tuple(nodes))
    pieces: list[bytes | memoryview] = [header]
    for start, row in zip(starts or [b"\n"] * len(rows), rows, strict=True):
        pieces += start, row
    return b"".join([*pieces, b"\n"])


@lru_cache(32)
def _margins(columns: tuple[str, ...], nodes: tuple[str, ...]) -> tuple[bytes, list[bytes]]:
    """Return a table's header, and what comes before the numbers of each node's row."""
    names = table_bytes(["Node"], zip(nodes)).split(b"\n")[1:-1]
    header = table_bytes(["Node", *columns] if nodes else columns, [])
    return header[:-1], [b"\n%b\t" % name for name in names]


def check_out(out: Path) -> None:
    """Refuse a folder in which results would overwrite someone else's files."""
    if "s3:" in out.parts:
        raise InputError("Results cannot be written to S3; only scan stores can. Give a folder.")
    if out.exists() and not out.is_dir():
        raise InputError(f"{out} is a file. Give a folder for the results.")
    description = out / "dataset_description.json"
    if description.exists():
        makers = read_json(description).get("GeneratedBy")
        if not (isinstance(makers, list) and makers and _is_ours(makers[0])):
            raise InputError(
                f"{out} holds another dataset ({description.name} does not name gpufc). Give a "
                "new folder for the results."
            )


def _is_ours(maker: object) -> bool:
    return isinstance(maker, Mapping) and maker.get("Name") == "gpufc"


def describe_dataset(out: Path) -> None:
    path = out / "dataset_description.json"
    if not path.exists():
        description = {
            "Name": "gpufc: functional connectomes",
            "BIDSVersion": "1.10.0",
            "DatasetType": "derivative",
            "GeneratedBy": [{"Name": "gpufc", "Version": __version__}],
        }
        write_bytes(path, json_bytes(description))


def write_table(path: Path, rows: Sequence[Mapping[str, Any]]) -> None:
    """Write a TSV table with every column that any row has. With no rows, remove the file."""
    if not rows:
        path.unlink(missing_ok=True)
        return
    header = list(dict.fromkeys(name for row in rows for name in row))
    write_bytes(path, table_bytes(header, (map(row.get, header) for row in rows)))
