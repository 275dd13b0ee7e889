"""What the commands print. Results go to standard output, and remarks to standard error."""

from __future__ import annotations

import logging
import sys
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import typer

if TYPE_CHECKING:
    import pandas as pd

    from gpufc.commands.doctor import DoctorReport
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
    if not console.is_terminal:
        console = Console(markup=False, width=160)
    console.print(grid)


def _first_rows(rows: pd.DataFrame, count: int) -> None:
    cells = rows.astype(object)
    table(list(cells), cells.where(cells.notna(), "n/a").head(count).to_numpy())


def _first_remarks(lines: list[str], colour: str | None) -> None:
    for line in lines[:_SHOWN]:
        typer.secho(line, fg=colour, err=True)
    if len(lines) > _SHOWN:
        typer.echo("... and more like these.", err=True)


def show(name: str, result: Any, arguments: dict[str, Any], unprinted: Sequence[str]) -> None:
    """Print what a command returned."""
    from gpufc.engine.summary import Summary

    out = Path(arguments.get("out", ""))
    if name in _OWN_FORMS:
        _OWN_FORMS[name](result, out)
    elif isinstance(result, Summary):
        conclude(result, arguments.get("dry_run", False))
    elif isinstance(result, Path):
        print(f"Wrote {result}")
    else:
        filled = result.columns[result.notna().any()]
        frame(result, out, [column for column in filled if column not in unprinted])


def conclude(summary: Summary, dry_run: bool = False) -> None:
    """Print a command's outcome, and exit with 1 if a run failed."""
    if dry_run:
        _list_plan(summary)
        return
    _first_remarks(
        [f"Warning ({n} run{'s' * (n > 1)}): {note}" for note, n in summary.notes.most_common()],
        None,
    )
    for status, colour in (("excluded", "yellow"), ("failed", "red")):
        problems = [
            f"{s.capitalize()}: {run}: {why}" for s, run, why in summary.problems if s == status
        ]
        _first_remarks(problems, colour)
    before = f" ({summary.skipped} done before, and skipped)" if summary.skipped else ""
    print(f"{summary.ok} ok, {summary.excluded} excluded, {summary.failed} failed{before}.")
    print(f"Results are in {summary.out}")
    if summary.failed:
        raise typer.Exit(1)


def _list_plan(summary: Summary) -> None:
    for scan, results, size in summary.planned:
        source = "stored means" if size == 0 else f"read {size / 1e6:,.1f} MB" if size else "read"
        print(f"{scan}\t{results} result(s)\t{source}")
    results = sum(results for _, results, _ in summary.planned)
    read = sum(size != 0 for _, _, size in summary.planned)
    size = sum(size or 0 for _, _, size in summary.planned)
    print(
        f"To do: {results} result(s) from {len(summary.planned)} scan(s); {read} to read "
        f"({size / 1e9:,.2f} GB). Done before: {summary.skipped}. Nothing was written."
    )


def frame(rows: pd.DataFrame, out: Path, columns: Sequence[str]) -> None:
    """Print some columns of a table of results, and say where the rest is."""
    _first_rows(rows[list(columns or rows)], 40)
    print(f"Tables are in {out / 'group'}, and figures in {out / 'report.html'}")


def comparison(rows: pd.DataFrame, out: Path) -> None:
    _first_remarks(list(dict.fromkeys(filter(None, rows["notes"]))), "yellow")
    frame(rows, out, list(rows)[:9])


def _sweep(rows: pd.DataFrame, out: Path) -> None:
    if "rank" not in rows:
        print("Nothing was written.")
        return
    _first_remarks(list(dict.fromkeys(filter(None, rows["notes"][:3]))), "yellow")
    columns = list(rows)
    scores = ["qcfc_median", "qcfc_chance", "modularity", "idiff", "people"]
    _first_rows(rows[[*columns[: columns.index(scores[0])], *scores]], _SHOWN)
    marked = int((rows["marked"] != "").sum())
    print(f"The first of {len(rows)} pipelines; {marked} are marked. See {out / 'sweep.html'}")
    print(f"To use the first: gpufc run ... --denoise {out}/group/sweep/{rows.variant[0]}.toml")
    if rows.attrs["unread_runs"]:
        raise typer.Exit(1)


def _demo(results: tuple[Summary, pd.DataFrame, pd.DataFrame], out: Path) -> None:
    summary, variants, scores = results
    conclude(summary)
    age = scores.iloc[0]
    print(f"The planted age effect is predicted with r = {age['r']:.2f} (p = {age['p']:.2f}).")
    comparison(variants, out)


def _disk(size: float) -> str:
    return f"{size / 1e9:,.1f} GB" if size >= 1e9 else f"{size / 1e6:,.1f} MB"


def _status(rows: pd.DataFrame, out: Path) -> None:
    from gpufc.errors import join_some

    keys = ["part", "atlas", "variant", "state"]
    totals = rows.groupby(keys, sort=False)[["count", "bytes"]].sum().reset_index()
    cells = (
        (*key, count if key[-1] else "", _disk(size)) for *key, count, size in totals.to_numpy()
    )
    table(("Part", "Atlas", "Variant", "State", "Count", "Disk"), cells)
    problems = rows[rows["remedy"] != ""].to_dict("records")
    for row in problems[: 3 * _SHOWN]:
        label = " ".join(filter(None, (row["part"], row["atlas"], row["variant"])))
        print(f"{label}: {row['count']} {row['state']} ({join_some(row['names'], 3)})")
        print(f"  {row['reason']}\n  To mend: {row['remedy']}")
    if len(problems) > 3 * _SHOWN:
        print(f"... and {len(problems) - 3 * _SHOWN} more. In Python, gpufc.status lists them all.")
    print(f"{out} takes {_disk(rows['bytes'].sum())}." + " Nothing needs mending." * (not problems))


def _removal(rows: pd.DataFrame, out: Path) -> None:
    counts = rows.groupby(["part", "atlas", "variant"], sort=False).size().reset_index()
    table(("Part", "Atlas", "Variant", "Count"), counts.to_numpy())
    if rows.attrs["dry_run"]:
        print(f"All this would be removed from {out}. Nothing was changed.")
    else:
        print(f"All this is removed from {out}. Group means are made again where they can be.")


def _strategies(described: str | list[tuple[str, str, str]], _: Path) -> None:
    if isinstance(described, str):
        print(described, end="")
    else:
        table(("Name", "Regressors", "Settings that differ from baseline"), described)


def _speed_table(seconds: dict[str, dict[str, float]]) -> None:
    """In Markdown, to be pasted into a bug report."""
    rows = [["Operation", *(f"{device}, ms" for device in seconds), "cpu / cuda"]]
    for operation in next(iter(seconds.values())):
        times = [of_device[operation] for of_device in seconds.values()]
        rows.append([operation, *(f"{1e3 * t:,.1f}" for t in times), f"{times[0] / times[-1]:.3g}"])
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    widths = widths if len(seconds) > 1 else widths[:-1]
    for row in [rows[0], ["-" * width for width in widths], *rows[1:]]:
        print("|", " | ".join(map(str.ljust, row, widths)), "|")


def _doctor(report: DoctorReport, _: Path) -> None:
    table(("Component", "Found"), report.facts)
    rows = [
        (
            device,
            check.operation,
            f"{check.error:.1e}",
            f"{check.tolerance:.0e}",
            "ok" if check.passed else f"FAILED {check.detail}",
        )
        for device, checks in report.checks.items()
        for check in checks
    ]
    table(("Device", "Operation", "Error", "Tolerance", "Result"), rows)
    if report.seconds:
        _speed_table(report.seconds)
    if not report.passed:
        error("A kernel gave wrong numbers. Do not use that device; report this output.")
        raise typer.Exit(1)


_OWN_FORMS: dict[str, Callable[[Any, Path], None]] = {
    "compare": comparison,
    "sweep": _sweep,
    "demo": _demo,
    "status": _status,
    "remove": _removal,
    "strategies": _strategies,
    "doctor": _doctor,
}
