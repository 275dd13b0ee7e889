"""What ran, what was left out, and the cohort's mean connectomes."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np

from gpufc.errors import InputError, join_some
from gpufc.report.drawings import Drawings, colour_limit, heatmap, histogram
from gpufc.report.page import Block, Section, Table
from gpufc.store.results.entries import ScanOutcome, unpack_matrix
from gpufc.store.results.sets import ResultSet, mean_of

_MOST_SETS, _MOST_RUNS, _MOST_VALUES = 12, 200, 2**24


def overview(sets: Sequence[ResultSet]) -> Section:
    rows = [
        row for result_set in sets for entry in result_set.entries.values() for row in entry.rows
    ]
    rows += [row for result_set in sets for row in result_set.problems]
    people, runs = ({row.entities["sub"] for row in rows}, {row.run for row in rows})
    motion = {row.run: row.mean_fd for row in rows if row.mean_fd is not None}
    counts = {
        status: len({row.run for row in rows if row.status == status})
        for status in ("failed", "excluded")
    }
    outcome = " and ".join(f"{n:,} {status}" for status, n in counts.items() if n)
    outcome = (
        outcome.replace("excluded", "were excluded") + " in some variant"
        if outcome
        else "all finished"
    )
    blocks: list[Block] = [
        f"Of {len(runs):,} run(s) of {len(people):,} people, {outcome}. runs.tsv has a row for "
        "each run and variant.",
        Table("Variants", [_variant_row(result_set) for result_set in sets if result_set.statuses]),
        *(remark for result_set in sets for remark in result_set.remarks()),
        Table("Excluded and failed runs", _problems(sets)),
        Table("Notes", _notes(rows)),
        *_connectomes([result_set for result_set in sets if result_set.has("fisherz")]),
    ]
    if len(motion) > 1:
        fd = np.array(list(motion.values()))
        drawn = histogram("Head motion", "Mean FD of a run (mm)", fd, (0, fd.max()))
        blocks.append(Drawings("To see a single run: gpufc report OUT --run NAME", [drawn]))
    return Section(
        "overview", "Overview", blocks if sets else ["This folder has no runs of its own."]
    )


def _variant_row(result_set: ResultSet) -> dict[str, Any]:
    entries = list(result_set.entries.values())
    means = {
        "Frames kept": "frames_kept",
        "Degrees of freedom": "dof",
        "Mean FD (mm)": "mean_fd",
        "Seconds a run": "seconds",
    }
    return (
        {
            "Command": result_set.command,
            "Atlas": result_set.atlas or None,
            "Variant": result_set.variant,
        }
        | {
            status.capitalize(): result_set.statuses[status]
            for status in ("ok", "excluded", "failed")
        }
        | {title: mean_of(entries, name) if entries else np.nan for title, name in means.items()}
    )


def _problems(sets: Sequence[ResultSet]) -> list[dict[str, Any]]:
    variants: dict[tuple[str, str, str], dict[str, None]] = defaultdict(dict)
    for result_set in sets:
        for row in result_set.problems:
            variants[row.status, row.run, row.reason][result_set.variant] = None
    return [
        {"Run": run, "Status": status, "Variants": ", ".join(names), "Reason": reason}
        for (status, run, reason), names in sorted(
            variants.items(), key=lambda p: p[0][0] != "failed"
        )
    ]


def _notes(rows: Sequence[ScanOutcome]) -> list[dict[str, Any]]:
    runs = defaultdict(set)
    for row in rows:
        for note in row.notes:
            runs[note].add(row.run)
    return [{"Runs": len(runs[n]), "Note": n} for n in sorted(runs, key=lambda n: -len(runs[n]))]


def _connectomes(sets: Sequence[ResultSet]) -> list[Block]:
    drawn, blocks = [], list[Block]()
    for result_set in sets[:_MOST_SETS]:
        try:
            edges = result_set.check("fisherz")
            entries = result_set.sample(min(_MOST_RUNS, _MOST_VALUES // (edges + 1)))
            packed = np.array([result_set.store.read(entry, "fisherz") for entry in entries])
        except InputError as error:
            blocks.append(f"{result_set.label} has no group mean: {error}")
            continue
        count = np.isfinite(packed).sum(axis=0)
        mean = np.nansum(packed, axis=0) / np.where(count, count, np.nan)
        values = packed[:, :edges].ravel()
        title = f"{result_set.label} ({len(entries)} of {len(result_set.entries):,} runs)"
        if len(tasks := sorted({e.entities.get("task", "") for e in entries} - {""})) > 1:
            blocks.append(f"The mean of {result_set.label} pools the tasks {join_some(tasks)}.")
        drawn.append(
            (result_set, title, unpack_matrix(mean), values[:: len(values) // 10**5 + 1].copy())
        )
    if drawn:
        limit = colour_limit(np.concatenate([matrix.ravel()[::3] for _, _, matrix, _ in drawn]))
        top = colour_limit(np.concatenate([values for *_, values in drawn]), 99.8)
        more = f" The first {_MOST_SETS} of {len(sets)} are shown." * (len(sets) > _MOST_SETS)
        maps = [
            heatmap(title, m, result_set.parcels.networks, "z", limit)
            for result_set, title, m, _ in drawn
        ]
        spreads = [
            histogram(result_set.label, "Fisher z", values, (-top, top))
            for result_set, *_, values in drawn
        ]
        blocks.append(
            Drawings(
                f"Group-mean Fisher z, by network or else by similarity; grey is undefined.{more}",
                maps,
            )
        )
        blocks.append(
            Drawings(
                "The edges of those runs. Motion and other global signals shift them to the right.",
                spreads,
            )
        )
    return blocks
