"""The --participant-label and --task filters."""

from collections.abc import Sequence

from gpufc.io.names import match_label
from gpufc.io.runs import Run


def select(
    runs: list[Run], participants: Sequence[str], tasks: Sequence[str], where: str
) -> list[Run]:
    """Keep the runs that were asked for. A label that no run has is an error."""
    for key, what, asked in (("sub", "participant", participants), ("task", "task", tasks)):
        if asked:
            labels = {label for run in runs if (label := run.entity(key))}
            wanted = {match_label(text, labels, key, what, where) for text in asked}
            runs = [run for run in runs if run.entity(key) in wanted]
            where += " (for these participants)"
    return runs
