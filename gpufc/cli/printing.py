"""What the commands print. Results go to standard output, and remarks to standard error."""

from __future__ import annotations

import logging
import sys
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING

import typer

if TYPE_CHECKING:
    from pathlib import Path

    import pandas as pd

    from gpufc.engine.summary import Summary

_SHOWN = 10


class _Remarks(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        # Looked up each time, since the progress bar stands in for stderr while it is shown.
        prefix = "Warning: " if record.levelno >= logging.WARNING else ""
        print(prefix + record.getMessage(), file=sys.stderr)


def show_log() -> None:
    log = logging.getLogger("gpufc")
    log.setLevel(logging.INFO)
    log.handlers = [_Remarks()]


def error(message: str) -> None:
    typer.secho(f"Error: {message}", fg="red", err=True)


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    from rich import box
    from rich.console import Console
    from rich.table import Column, Table

    grid = Table(*(Column(name, overflow="fold") for name in header), box=box.SIMPLE_HEAD)
    for row in rows:
        grid.add_row(*(f"{cell:.4g}" if isinstance(cell, float) else str(cell) for cell in row))
    console = Console(markup=False, emoji=False, highlight=False)
    console.print(grid) if console.is_terminal else Console(markup=False, width=160).print(grid)


def _some(lines: list[str], colour: str | None) -> None:
    for line in lines[:_SHOWN]:
        typer.secho(line, fg=colour, err=True)
    if len(lines) > _SHOWN:
        typer.echo("... and more like these.", err=True)


def conclude(summary: Summary, dry_run: bool = False) -> None:
    """Print a command's outcome, and exit with 1 if a run failed."""
    if dry_run:
        _list_plan(summary)
        return
    _some(
        [f"Warning ({n} run{'s' * (n > 1)}): {note}" for note, n in summary.notes.most_common()],
        None,
    )
    for status, colour in (("excluded", "yellow"), ("failed", "red")):
        problems = [
            f"{s.capitalize()}: {run}: {why}" for s, run, why in summary.problems if s == status
        ]
        _some(problems, colour)
    before = f" ({summary.skipped} done before, and skipped)" if summary.skipped else ""
    print(f"{summary.ok} ok, {summary.excluded} excluded, {summary.failed} failed{before}.")
    print(f"Results are in {summary.out}")
    if summary.failed:
        raise typer.Exit(1)


def _list_plan(summary: Summary) -> None:
    for scan, results, size in summary.planned:
        print(f"{scan}\t{results} result(s)" + (f"\t{size / 1e6:,.1f} MB" if size else ""))
    results = sum(results for _, results, _ in summary.planned)
    size = sum(size or 0 for _, _, size in summary.planned)
    print(
        f"To do: {results} result(s) from {len(summary.planned)} scan(s), {size / 1e9:,.2f} GB to "
        f"read. Done before: {summary.skipped}. Nothing was written."
    )


def frame(rows: pd.DataFrame, out: Path, columns: Sequence[str] = ()) -> None:
    """Print some columns of a table of results, and say where the rest is."""
    shown = rows[list(columns or rows)].astype(object)
    table(list(shown), shown.where(shown.notna(), "n/a").head(40).to_numpy())
    print(f"Tables are in {out / 'group'}, and figures in {out / 'report.html'}")


def comparison(rows: pd.DataFrame, out: Path) -> None:
    _some(list(dict.fromkeys(filter(None, rows["notes"]))), "yellow")
    frame(rows, out, list(rows)[:9])
