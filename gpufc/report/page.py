"""report.html: one offline page, put together from the section that each command leaves."""

import base64
import math
import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cache
from html import unescape
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import numpy as np
import orjson

from gpufc.report.drawings import Drawings
from gpufc.report.headings import heading
from gpufc.store.atomic import remove, write_bytes
from gpufc.version import __version__

if TYPE_CHECKING:
    from jinja2 import Environment

_MOST_ROWS = 200
_MOST_ACROSS = 9  # columns; a single row with more is wrapped


class Table(NamedTuple):
    caption: str
    rows: list[dict[str, Any]]  # by the heading of each column
    searchable: bool = False  # by a box above it; then all of its rows are shown


class Link(NamedTuple):
    """A cell that leads to a file."""

    text: str
    path: str  # within OUT


class Figure(NamedTuple):
    name: str  # of its file in group/figures
    caption: str
    png: bytes


class SmallPrint(str):
    """A paragraph that few need to read through, such as a list of names."""


Block: TypeAlias = str | Table | Figure | Drawings


@dataclass
class Section:
    """`name` is that of its command, alone or before a hyphen; or overview or methods."""

    name: str
    title: str
    blocks: list[Block] = field(default_factory=list)
    # These follow, by name. Each stays until it is given again, or the section is withdrawn.
    parts: dict[str, list[Block]] = field(default_factory=dict)
    methods: str = ""  # its paragraph for the methods
    references: dict[str, str] = field(default_factory=dict)  # journals, by "Author year"


def _cell(value: object) -> str:
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if isinstance(value, float | np.floating):
        value = float(value)
        return (
            "n/a" if math.isnan(value) else f"{value:.3g}" if abs(value) < 1000 else f"{value:.0f}"
        )
    return "n/a" if value is None else str(value)


def _filled_columns(rows: Sequence[dict[str, Any]]) -> list[str]:
    return [
        name for name in rows[0] if any(_cell(row.get(name)) not in ("n/a", "") for row in rows)
    ]


@cache
def _templates() -> "Environment":
    from jinja2 import Environment, FileSystemLoader, StrictUndefined

    loader = FileSystemLoader(Path(__file__).with_name("templates"))
    options: dict[str, Any] = {
        "trim_blocks": True,
        "lstrip_blocks": True,
        "undefined": StrictUndefined,
    }
    environment = Environment(loader=loader, autoescape=True, **options)
    environment.filters |= {
        "cell": _cell,
        "heading": heading,
        "filled_columns": _filled_columns,
        "kind": lambda block: type(block).__name__,
        "uri": lambda png: "data:image/png;base64," + base64.b64encode(png).decode(),
    }
    return environment


def mark_connectomes(out: Path, changed: float, left_out: int) -> None:
    """Note when connectomes last changed, so that sections that are older say so."""
    stamp = out / ".report" / "connectomes"
    text = (f"{changed}, with {left_out} left out" if left_out else f"{changed}").encode()
    if changed and not (stamp.exists() and stamp.read_bytes() == text):
        write_bytes(stamp, text)


def _remove_figures(out: Path, part: Path) -> None:
    """Remove the files of a part's figures, which its next version may not have."""
    with suppress(FileNotFoundError):
        for name in re.findall('<figure data-name="(.*?)">', part.read_text("utf-8")):
            remove(out / "group" / "figures" / Path(f"{unescape(name)}.png").name)


def withdraw(out: Path, pattern: str) -> None:
    """Leave the sections whose names match out of the next page."""
    for path in (out / ".report").glob(f"{pattern}.html"):
        for part in path, *path.with_suffix("").glob("*.html"):
            _remove_figures(out, part)
        remove(path)
        remove(path.with_suffix(""))
        remove(path.with_suffix(".json"))


def withdraw_part(out: Path, section: str, part: str) -> None:
    path = out / ".report" / section / f"{part}.html"
    _remove_figures(out, path)
    remove(path)
    if not any(path.parent.glob("*.html")):
        withdraw(out, section)


def _html(title: str, blocks: Sequence[Block]) -> str:
    template = _templates().get_template("section.html")
    return template.render(
        title=title, blocks=blocks, most_rows=_MOST_ROWS, most_across=_MOST_ACROSS
    )


def _write(out: Path, path: Path, title: str, blocks: Sequence[Block]) -> None:
    _remove_figures(out, path)
    write_bytes(path, _html(title, blocks).encode(errors="replace"))
    for block in blocks:
        if isinstance(block, Figure):
            write_bytes(out / "group" / "figures" / f"{block.name}.png", block.png)


def write_alone(out: Path, file: str, section: Section) -> None:
    """Write a page that has one section."""
    part = {"name": section.name, "title": section.title, "stale": False}
    part["html"] = _html(section.title, section.blocks)
    _write_page(out, file, [part])


def _write_page(out: Path, file: str, parts: list[dict[str, Any]]) -> None:
    template = _templates().get_template("page.html")
    page = template.render(name=out.name, parts=parts, version=__version__)
    write_bytes(out / file, page.encode(errors="replace"))


def publish(
    out: Path,
    sections: Sequence[Section],
    commands: Sequence[str],
    reads_connectomes: Callable[[str], bool],
) -> None:
    """Add sections to the report, in place of any of the same names, in the commands' order."""
    folder = out / ".report"
    for section in sections:
        _write(out, folder / f"{section.name}.html", section.title, section.blocks)
        for name, blocks in section.parts.items():
            _write(out, folder / section.name / f"{name}.html", "", blocks)
        if section.methods or section.references:
            credit = orjson.dumps([section.methods, section.references])
            write_bytes(folder / f"{section.name}.json", credit)
    stamp, shown = folder / "connectomes", list[dict[str, Any]]()
    changed = stamp.stat().st_mtime_ns if stamp.exists() else 0
    for kind in ("overview", *commands, "methods"):
        paths = [*folder.glob(f"{kind}.html"), *folder.glob(f"{kind}-*.html")]
        for path in sorted(paths, key=lambda path: path.stem):
            files = [path, *sorted(path.with_suffix("").glob("[!.]*.html"))]
            html = "".join(file.read_text("utf-8") for file in files)
            title = "".join(re.findall("<h2>(.*?)</h2>", html, re.DOTALL)[:1])
            older = kind in commands and min(file.stat().st_mtime_ns for file in files) < changed
            stale = older and reads_connectomes(kind)
            shown.append({"name": path.stem, "title": title, "html": html, "stale": stale})
    if shown and shown[-1]["name"] == "methods":
        shown[-1]["html"] += _credits([folder / f"{part['name']}.json" for part in shown])
    _write_page(out, "report.html", shown)


def _credits(paths: Sequence[Path]) -> str:
    """Return the sections' paragraphs for the methods, and one table of all that is cited."""
    paragraphs, references = list[Block](), dict[str, str]()
    for path in paths:
        with suppress(FileNotFoundError, ValueError):
            paragraph, cited = orjson.loads(path.read_bytes())
            paragraphs += [paragraph] if paragraph else []
            references |= cited
    rows = [{"Work": work, "Published in": references[work]} for work in sorted(references)]
    return _html("", [*paragraphs, Table("References", rows)])
