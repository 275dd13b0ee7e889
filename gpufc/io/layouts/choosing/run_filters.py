"""Which of the runs that were found are taken."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

from gpufc.io.names import match_label, safe_label
from gpufc.io.runs import SPATIAL_ENTITIES, Run


def select(
    runs: list[Run], participants: Sequence[str], tasks: Sequence[str], where: str
) -> list[Run]:
    """Keep the runs that were asked for. A label that no run has is an error."""
    runs = with_label(runs, "sub", "participant", participants, where)
    return with_label(
        runs, "task", "task", tasks, where + " (for these participants)" * bool(participants)
    )


def with_label(runs: list[Run], key: str, what: str, asked: Sequence[str], where: str) -> list[Run]:
    labels = {label for run in runs if (label := run.entity(key))}
    wanted = {match_label(text, labels, key, what, where) for text in asked}
    return [run for run in runs if not asked or run.entity(key) in wanted]


def select_folders(
    subjects: Mapping[str, str], participants: Sequence[str], where: str
) -> list[str]:
    """Return the folders asked for, of those whose subjects are given.

    A subject selects all of that person's visits, and the whole name of a folder selects one.
    """
    if not participants:
        return sorted(subjects)
    visits = {
        safe_label(name).lower(): name for name in subjects if not name.endswith(subjects[name])
    }
    labels, asked = set(subjects.values()), set()
    for participant in participants:
        if visit := visits.get(safe_label(str(participant).removeprefix("sub-")).lower()):
            asked.add(visit)
        else:
            label = match_label(participant, labels, "sub", "participant", where)
            asked.update(name for name, subject in subjects.items() if subject == label)
    return sorted(asked)


def with_parts(runs: Sequence[Run]) -> list[Run]:
    """Mark as a concatenation each run whose name is that of others without "run" or "dir"."""
    marked = []
    for run in runs:
        whole = _acquisition(run)
        parts = tuple(
            other.bold
            for other in runs
            if other.atlas_name == run.atlas_name
            and whole < (part := _acquisition(other))
            and all(key in ("run", "dir") for key, _ in part - whole)
        )
        marked.append(replace(run, parts=parts))
    return marked


def without_concatenations(runs: Sequence[Run]) -> list[Run]:
    """Leave out each concatenation that has a part among the runs, so no frame counts twice."""
    scans = {run.bold for run in runs}
    notes: dict[str, dict[str, None]] = {}
    kept = []
    for run in runs:
        if scans.isdisjoint(run.parts):
            kept.append(run)
            continue
        name = "_".join(
            f"{key}-{value}" for key, value in run.entities if key not in ("sub", *SPATIAL_ENTITIES)
        )
        note = (
            f"The concatenation {name} is left out, since runs that it joins are read on their "
            "own. To use it instead, list it in a manifest."
        )
        for part in run.parts:
            notes.setdefault(part, {})[note] = None
    return [
        replace(run, notes=(*run.notes, *notes[run.bold])) if run.bold in notes else run
        for run in kept
    ]


def _acquisition(run: Run) -> set[tuple[str, str]]:
    return {pair for pair in run.entities if pair[0] not in SPATIAL_ENTITIES}
