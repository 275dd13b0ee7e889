"""`gpufc glm`: one linear model for every edge, node measure, displacement or map value."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from gpufc.cohort import formulas
from gpufc.cohort.linear import LinearTest, linear_test
from gpufc.cohort.rows import CohortMatrix, shared_columns
from gpufc.commands.common import cohorts
from gpufc.commands.common.map_files import map_ending
from gpufc.commands.common.options import ComputeOptions, OneOrMany, StrPath, as_list
from gpufc.commands.graph import source_digest
from gpufc.commands.report_runs import add_sections
from gpufc.engine.faults import writing_to
from gpufc.errors import InputError, check_choice
from gpufc.io.images.writing import write_maps
from gpufc.io.names import folder_word, safe_label
from gpufc.report import findings
from gpufc.report.map_figures import brain_maps
from gpufc.report.page import Section, Table
from gpufc.scan.measures.connectomes import KINDS
from gpufc.scan.measures.graphs import MEASURES
from gpufc.store.atomic import atomic_file, write_bytes
from gpufc.store.derivatives import table_bytes, write_table
from gpufc.store.results.result_store import Entry
from gpufc.store.results.sets import MAPS, ResultSet, choose_sets, defined_mean, mean_of, open_store

_MEASURES = (
    *KINDS,
    *MEASURES,
    "displacement_mm",
    "heterogeneity",
    "delay",
    "lag",
    "weighted_lag",
    "seed_maps",
)
_QUALITY = ("mean_fd", "frames_kept", "dof", "tsnr", "coverage")
_ALPHA = 0.05


def glm(
    out: StrPath,
    *,
    participants: StrPath | None = None,
    formula: str,
    test: str,
    measure: str = "fisherz",
    atlas: OneOrMany | None = None,
    variant: OneOrMany | None = None,
    task: OneOrMany | None = None,
    device: str = "auto",
    memory: str | int | None = None,
) -> pd.DataFrame:
    """Test one term of a formula in each atlas and variant, as ``gpufc glm`` does.

    Each argument is the option of the same name. Returns the table of summary.tsv, whose column
    `file` has the path of each full result.
    """
    check_choice("measure", measure, _MEASURES)
    allocate, store = (
        cohorts.allocator(ComputeOptions.parse(device, None, memory, None)),
        open_store(out),
    )
    sets = choose_sets(store, measure, as_list(atlas), as_list(variant), as_list(task))
    names = formulas.variables(formula)
    own = {name for name in names if name in _QUALITY or formulas.QUALITY_COMPONENT.fullmatch(name)}
    backend, folder = (
        cohorts.local_backend(device),
        store.out / "group" / f"glm-{folder_word(test)}",
    )
    rows, blocks = [], list[Any]()
    for one in sets:
        cohort = cohorts.gather_cohort([one], participants, names, own)
        groups = [one.people[subject] for subject in cohort.subjects]
        columns = _quality(one, groups, own - cohort.columns.keys()) | cohort.columns
        nuisance, tested, labels = formulas.design(formula, columns, len(groups), test)
        for label, span in _parts(one, measure):
            with writing_to(store.out):
                width = len(_values(one, groups[0], measure, span))
                source = cohorts.stack(
                    allocate, (len(groups), width), (_values(one, g, measure, span) for g in groups)
                )
                found = linear_test(
                    CohortMatrix(backend, source, shared_columns(source)), nuisance, tested
                )
                stem = (
                    folder
                    / f"atlas-{one.atlas}{label and '_label-'}{label}_desc-{one.variant}_{measure}"
                )
                file, block = _write(
                    one, measure, found, labels, stem, f"{folder.name}-{measure}{label}"
                )
            counts = {
                "tested": np.isfinite(found.p),
                "p_under_05": found.p < _ALPHA,
                "q_under_05": found.q < _ALPHA,
            }
            rows.append(
                {
                    "atlas": one.atlas,
                    "variant": one.variant,
                    "measure": f"{measure} {label}".strip(),
                    "people": len(groups),
                    "df": found.df[1],
                }
                | {name: int(flags.sum()) for name, flags in counts.items()}
                | {"file": str(file), "formula": formula}
            )
            blocks.append(block)
    with writing_to(store.out):
        write_table(folder / "summary.tsv", rows)
    text = (
        f"The model is {formula}. A value that anyone lacks is not tested; q is Benjamini and "
        "Hochberg's."
    )
    shown = [
        {name: value for name, value in row.items() if name not in ("file", "formula")}
        for row in rows
    ]
    add_sections(
        store,
        Section(
            f"{folder.name}-{measure}",
            f"Testing {test} ({measure})",
            [text, Table(folder.name, shown), *blocks[:12]],
        ),
    )
    return pd.DataFrame(rows)


def _parts(one: ResultSet, measure: str) -> Iterator[tuple[str, slice]]:
    if measure in KINDS:
        yield "", slice(one.check(measure))
    elif measure == "seed_maps":
        yield from ((safe_label(name), slice(n, n + 1)) for n, name in enumerate(one.parcels.names))
    else:
        yield "", slice(None)


def _values(one: ResultSet, entries: Sequence[Entry], measure: str, span: slice) -> np.ndarray:
    for entry in entries if one.command == "graph" else ():
        if (source := _source(one, entry)) is not entry and source_digest(source) != entry.inputs:
            raise InputError(
                f"The connectome of {entry.name} has changed since its graph measures. Run `gpufc "
                "graph` again."
            )
    values = one.values(entries, measure, span)
    return values[np.triu_indices(len(values), 1)] if measure == "delay" else values.ravel()


def _source(one: ResultSet, entry: Entry) -> Entry:
    """Return the entry of the connectome behind a graph's; any other entry is its own source."""
    if one.command != "graph":
        return entry
    others = one.store.entries(entry.name).values()
    return next(
        (
            e
            for e in others
            if e.key[1:] == entry.key[1:] and e.key.command in ("run", "pint", "seed")
        ),
        entry,
    )


def _quality(one: ResultSet, groups: list[list[Entry]], names: set[str]) -> dict[str, np.ndarray]:
    """Return measures of each person's runs, and their principal components qc1, qc2 and so on."""
    if not names:
        return {}

    def measure(entries: list[Entry], name: str) -> float:
        if name in _QUALITY[:3]:
            return mean_of(entries, name)
        stored = (one.store.read(e, name) for e in entries if name in e.arrays)
        return float(defined_mean(defined_mean(values) for values in stored))

    sources = [[_source(one, entry) for entry in group] for group in groups]
    known = {name: np.array([measure(entries, name) for entries in sources]) for name in _QUALITY}
    numbers = {name: int(name[2:]) for name in names - known.keys()}
    if numbers:
        components = formulas.quality_components(
            np.transpose([*known.values()]), max(1, *numbers.values())
        )
        known |= {name: components[:, number - 1] for name, number in numbers.items()}
    for name in names:
        if np.isnan(known[name]).any():
            raise InputError(
                f"Some runs have no {name}. Give it as a column of the table, or leave it out."
            )
    return {name: known[name] for name in names}


def _write(
    one: ResultSet, measure: str, found: LinearTest, labels: list[str], stem: Path, name: str
) -> tuple[Path, Any]:
    statistic = "t" if found.df[0] == 1 else "f"
    betas = ["beta"] if statistic == "t" else [f"beta {label}" for label in labels]
    columns = {statistic: found.statistic, "p": found.p, "q": found.q, "r": found.r} | dict(
        zip(betas, found.beta, strict=True)
    )
    if one.first.geometry and measure in MAPS:
        geometry = one.store.geometry(one.first)
        with atomic_file(path := Path(f"{stem}_{map_ending(geometry)}")) as file:
            write_maps(file, geometry, np.array([*columns.values()], np.float32), list(columns))
        drawn = {
            "Every value": found.statistic,
            "At q < 0.05": found.statistic * (found.q < _ALPHA),
        }
        return path, brain_maps(
            one, name, drawn, statistic, f"The {statistic} of {', '.join(labels)}."
        )
    names, strongest = np.array(one.parcels.names), np.argsort(found.p)[:20]
    nodes = {"node": names, "network": np.array(one.parcels.networks)}
    if edges := measure in (*KINDS, "delay"):
        nodes = dict(
            zip(("node_a", "node_b"), names[np.array(np.triu_indices(len(names), 1))], strict=True)
        )
    table = nodes | columns
    write_bytes(
        path := Path(f"{stem}.tsv"), table_bytes(list(table), zip(*table.values(), strict=True))
    )
    if edges and (significant := np.flatnonzero(found.q < _ALPHA)).size:
        caption = (
            f"{len(significant)} edges have q < 0.05 for {', '.join(labels)}; the strongest are "
            "drawn"
        )
        return path, findings.edges(
            one, name, significant, found.statistic[significant], statistic, caption
        )
    return path, Table(
        f"{one.label}: the lowest p-values",
        [{key: own[k].item() for key, own in table.items()} for k in strongest],
    )
