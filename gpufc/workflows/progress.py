"""The progress bar: live on a terminal, and a line at each tenth in a log."""

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import count

log = logging.getLogger("gpufc")


@contextmanager
def bar(label: str, total: int) -> Iterator[Callable[[], None]]:
    """Yield a function to call each time that one of `total` tasks ends."""
    from rich import progress
    from rich.console import Console

    console = Console(stderr=True)
    if not console.is_terminal:
        counter = count(1)

        def report() -> None:
            done = next(counter)
            if done * 10 // total > (done - 1) * 10 // total:
                log.info("%s: %d of %d", label, done, total)

        yield report
        return
    columns = (
        progress.TextColumn(label),
        progress.BarColumn(),
        progress.MofNCompleteColumn(),
        progress.TimeElapsedColumn(),
        progress.TimeRemainingColumn(),
    )
    with progress.Progress(*columns, console=console, refresh_per_second=4) as display:
        task = display.add_task(label, total=total)
        yield lambda: display.advance(task)
