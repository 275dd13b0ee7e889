"""The command line. Each command parses, calls its function, and prints."""

import gc
import io
import os
import signal
import sys

import typer

from gpufc.cli import printing
from gpufc.cli.parsing import NO_METAVAR, CommandGroup
from gpufc.errors import GpufcError, StorageError
from gpufc.version import __version__

app = typer.Typer(
    cls=CommandGroup,
    help="Functional connectomes for whole cohorts, on CPUs and GPUs.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)

_LIST_FLAGS = ("--participant-label", "--participant_label")


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"gpufc {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: bool = typer.Option(
        False,
        "--version",
        callback=_show_version,
        is_eager=True,
        metavar=NO_METAVAR,
        help="Print the version.",
    ),
) -> None:
    printing.show_log()


def _spread_labels(words: list[str]) -> list[str]:
    """Repeat the flag in `--participant_label 01 02`, as BIDS Apps write it after OUT."""
    spread: list[str] = []
    after_out = not any(word.startswith("-") for word in words[:3])
    for word in words:
        listing = len(spread) > 4 and spread[-2] in _LIST_FLAGS and not word.startswith("-")
        if listing and after_out and word not in ("participant", "group"):
            spread.append(_LIST_FLAGS[0])
        spread.append(word)
    return spread


def main() -> None:
    """Run the command in `sys.argv`, and exit with its code."""
    if isinstance(sys.stdout, io.TextIOWrapper):  # batch jobs may have an ASCII locale
        sys.stdout.reconfigure(errors="backslashreplace")
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # as SLURM ends a job
    gc.set_threshold(50_000)  # searching modules for cycles, as they load, is a tenth of start-up
    try:
        app(_spread_labels(sys.argv[1:]), prog_name="gpufc")
    except GpufcError as error:
        printing.error(str(error))
        sys.exit(1 if isinstance(error, StorageError) else 2)
    except SystemExit as stop:
        if stop.code == 130:
            printing.error("Interrupted. Finished work is kept: run the same command to go on.")
            os._exit(130)  # without waiting for threads that are in the middle of a scan
        raise
    finally:
        gc.freeze()  # as is searching them again at exit
