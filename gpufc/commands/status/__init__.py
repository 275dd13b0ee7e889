"""`gpufc status`: what is finished, stale, failed or unknown in OUT, and why."""

from typing import TYPE_CHECKING

from gpufc.commands.common import options as shared
from gpufc.commands.common.declaration import command
from gpufc.commands.status.findings import STATES, Finding, findings, other_disk
from gpufc.grouping import grouped
from gpufc.store.results.sets import open_store

if TYPE_CHECKING:
    import pandas as pd

_COLUMNS = ("part", "atlas", "variant", "state", "count", "bytes", "reason", "remedy", "names")


@command()
def status(out: shared.Out) -> "pd.DataFrame":
    """Show the state of everything in `out`, as ``gpufc status`` does.

    It looks at the size and times of each input, and reads no scan. It changes nothing.

    Parameters
    ----------
    %(parameters)s

    Returns
    -------
    DataFrame
        A row for each part of OUT, atlas, variant, state and reason. `state` is "finished",
        "excluded", "stale", "failed" or "unknown". `names` lists the results, `count` counts
        them, `bytes` is the disk that they take, and `remedy` is the command that mends them.

    Examples
    --------
    >>> import gpufc
    >>> table = gpufc.status("demo")
    >>> table.query("part == 'means'")[["state", "count"]].to_numpy().tolist()
    [['finished', 64]]
    """
    import pandas as pd

    store = open_store(out)
    found = list(findings(store))
    found += other_disk(store, found)
    parts = list(dict.fromkeys(finding.part for finding in found))

    def place(f: Finding) -> tuple[object, ...]:
        return parts.index(f.part), f.atlas, f.variant, STATES.index(f.state), f.reason, f.remedy

    rows = []
    for alike in grouped(sorted(found, key=place), place):
        size, names = sum(finding.bytes for finding in alike), [finding.name for finding in alike]
        rows.append(alike[0]._asdict() | {"count": len(alike), "bytes": size, "names": names})
    return pd.DataFrame(rows, columns=list(_COLUMNS))
