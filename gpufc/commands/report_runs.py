"""`gpufc report`: single runs in report.html."""

from collections.abc import Sequence
from pathlib import Path
from typing import Annotated

import numpy as np

from gpufc.commands.common import cohorts
from gpufc.commands.common import options as shared
from gpufc.commands.common.declaration import command
from gpufc.commands.common.options import as_list
from gpufc.commands.common.parameters import Option
from gpufc.commands.common.publishing import publishing
from gpufc.errors import InputError, suggest
from gpufc.io.names import names_with
from gpufc.report.page import Section, withdraw
from gpufc.store.results.sets import ResultSet, mean_of, open_store

_MOST_PAGES = 50
_WORST_SHOWN = 3


def _run_pages(sets: Sequence[ResultSet], names: Sequence[str], worst: int) -> list[Section]:
    """Draw the named runs and those that move most, each from the first set that has it."""
    from gpufc.report.run_page import run_page

    entries = {
        name: entry for result_set in reversed(sets) for name, entry in result_set.entries.items()
    }
    by_motion = sorted(
        entries, key=lambda name: -np.nan_to_num(mean_of([entries[name]], "mean_fd"))
    )
    chosen = by_motion[:worst]
    for asked in names:
        if not (fits := names_with(asked, entries)):
            raise InputError(f"No finished run is named '{asked}'. {suggest(asked, entries)}")
        chosen += fits
    if len(chosen := list(dict.fromkeys(chosen))) > _MOST_PAGES:
        raise InputError(
            f"That is {len(chosen)} runs, and a page holds {_MOST_PAGES}. Ask for fewer."
        )
    return [run_page(sets[0].store, entries[name]) for name in chosen]


@command(reads_connectomes=True)
def report_runs(
    out: shared.Out,
    *,
    session: shared.OnlySessions = None,
    run: Annotated[
        shared.Names | None, Option("A run's name, or a part of it such as sub-01.", "NAME")
    ] = None,
    worst: Annotated[
        int | None,
        Option(f"Add the runs that move most; {_WORST_SHOWN} of them if no run is named.", "N"),
    ] = None,
    atlas: Annotated[str | None, Option("The atlas to draw.", "NAME")] = None,
    variant: Annotated[str | None, Option("The variant to draw.", "NAME")] = None,
) -> Path:
    """Show some runs in report.html, in place of those shown before, as ``gpufc report`` does.

    Parameters
    ----------
    %(parameters)s

    Returns
    -------
    Path
        The report.

    Examples
    --------
    >>> import gpufc
    >>> gpufc.report_runs("demo", run="sub-01_ses-1", variant="36p").name
    'report.html'
    """
    store = open_store(out)
    sets = cohorts.choose_sets(store, "series", atlas, variant, session=session)
    if worst is None:
        worst = 0 if run else _WORST_SHOWN
    pages = _run_pages(sets, as_list(run), max(worst, 0))
    with publishing(store) as sections:
        for pattern in ("report-*", "run-*"):  # an OUT may have such pages under either name
            withdraw(store.out, pattern)
        sections += pages
    return store.out / "report.html"
