"""The progress bar: live on a terminal, and a line at each tenth in a log."""

import logging
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TypeVar

T = TypeVar("T")
log = logging.getLogger("gpufc")


@contextmanager
def tracked(items: Iterator[T], total: int) -> Iterator[Iterator[T]]:
    """Give the same items, and show how many have passed."""
    if not (sys.stderr and sys.stderr.isatty()):
        yield _logged(items, total)
        return
    from rich import progress
    from rich.console import Console

    columns = (
        progress.BarColumn(),
        progress.MofNCompleteColumn(),
        progress.TimeElapsedColumn(),
        progress.TimeRemainingColumn(),
    )
    console = Console(stderr=True)
    with progress.Progress(*columns, console=console, refresh_per_second=4) as display:
        yield iter(display.track(items, total))


def _logged(items: Iterator[T], total: int) -> Iterator[T]:
    for done, item in enumerate(items, 1):
        yield item
        if done * 10 // total > (done - 1) * 10 // total:
            log.info("%d of %d done", done, total)
