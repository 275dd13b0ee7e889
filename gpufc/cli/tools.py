"""The commands that take no scans: demo, strategies and doctor."""

from typing import Annotated

import typer

from gpufc.cli import options as o
from gpufc.cli import printing


def demo(out: o.Out, device: o.Device = "auto") -> None:
    """Simulate a small cohort, then run, compare and report."""
    from gpufc.commands.demo import demo

    summary, table, scores = demo(out, device=device)
    printing.conclude(summary)
    age = scores.iloc[0]
    print(f"The planted age effect is predicted with r = {age['r']:.2f} (p = {age['p']:.2f}).")
    printing.comparison(table, out)


def strategies(
    name: Annotated[
        str | None, typer.Argument(metavar="[NAME]", help="A strategy, or a TOML file to check.")
    ] = None,
) -> None:
    """List the denoising strategies, or print one as TOML."""
    from gpufc.io.strategy_files import describe_presets, load_strategies, to_toml

    if name is None:
        printing.table(
            ("Name", "Regressors", "Settings that differ from baseline"), describe_presets()
        )
    else:
        print("\n".join(map(to_toml, load_strategies([name]))), end="")


def doctor(device: o.Device = "auto") -> None:
    """Show the devices and versions, and test every kernel on this machine."""
    from gpufc.commands.doctor import examine

    report = examine(device)
    printing.table(("Component", "Found"), report.facts)
    rows = [
        (
            name,
            c.operation,
            f"{c.error:.1e}",
            f"{c.tolerance:.0e}",
            "ok" if c.passed else f"FAILED {c.detail}",
        )
        for name, checks in report.checks.items()
        for c in checks
    ]
    printing.table(("Device", "Operation", "Error", "Tolerance", "Result"), rows)
    if not report.passed:
        printing.error("A kernel gave wrong numbers. Do not use that device; report this output.")
        raise typer.Exit(1)
