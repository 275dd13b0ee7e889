"""`gpufc compare`: rank the atlases and variants in OUT."""

import logging
from collections.abc import Sequence
from functools import partial
from itertools import product
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from gpufc.commands.common import cohorts, remarks
from gpufc.commands.common import options as shared
from gpufc.commands.common.declaration import command
from gpufc.commands.common.options import as_list
from gpufc.commands.common.publishing import publishing, with_command
from gpufc.engine.compute.resources import ComputeOptions
from gpufc.engine.compute.task_memory import within_memory
from gpufc.engine.faults import writing_to
from gpufc.errors import join_some
from gpufc.store.atomic import remove, write_bytes
from gpufc.store.cohort_records import (
    EDGE_SCORES,
    CohortResult,
    is_stale,
    merge_table,
    read_record,
    update_record,
)
from gpufc.store.derivatives import Row, file_name, write_table
from gpufc.store.results.membership import result_sets
from gpufc.store.results.sets import open_store

if TYPE_CHECKING:
    import pandas as pd

log = logging.getLogger("gpufc")


@command(reads_connectomes=True)
def compare(
    out: shared.Out,
    *,
    atlas: shared.OnlyAtlases = None,
    variant: shared.OnlyVariants = None,
    task: shared.OnlyTasks = None,
    space: shared.OnlySpace = None,
    session: shared.OnlySessions = None,
    kind: shared.Kind = shared.DEFAULT_KIND,
    participants: shared.Participants = None,
    missing: shared.Missing = None,
    covariate: shared.QcFcCovariates = None,
    fd_column: shared.FdColumn = None,
    device: shared.Device = shared.DEFAULT_DEVICE,
    memory: shared.Memory = None,
) -> "pd.DataFrame":
    """Compare the atlases and variants in `out`, as ``gpufc compare`` does.

    All are measured on the people whom every one of them keeps.

    Parameters
    ----------
    %(parameters)s

    Returns
    -------
    DataFrame
        A row of group/compare.tsv for each atlas and variant, the lowest QC-FC first.

    Examples
    --------
    >>> import gpufc
    >>> table = gpufc.compare("demo", variant=["baseline", "36p"])
    >>> table.variant.tolist()
    ['36p', 'baseline']
    """
    import pandas as pd

    from gpufc.cohort.inference.formulas import dummy_coded
    from gpufc.commands.compare import scoring
    from gpufc.report.comparison import comparison

    allocate = cohorts.cohort_allocator(ComputeOptions.parse(device, memory=memory))
    store = open_store(out)
    sets = cohorts.choose_sets(store, "series", atlas, variant, task, space, session)
    names = [*as_list(covariate), *as_list(fd_column)]
    cohort = cohorts.gather_cohort(sets, cohorts.open_table(participants, missing, names), names)
    paired = [s for s in cohort.subjects if all(len(each.sessions(s)) > 1 for each in sets)]
    covariates = dummy_coded(
        map(cohort.columns.__getitem__, as_list(covariate)), len(cohort.subjects)
    )
    share = cohorts.local_share(device)
    scorer = scoring.VariantScorer(allocate, kind, cohort, paired, fd_column, covariates)
    with writing_to("the scratch folder (TMPDIR)"):
        scored = [within_memory(partial(scorer.score, result_set), share) for result_set in sets]
    scored[0].remarks += remarks.averaging("QC-FC", [sets[0].people[s] for s in cohort.subjects])
    for remark in (remark for variant in scored for remark in variant.remarks):
        log.warning(remark)
    anova, pairs = scoring.tests_between(sets, scored)
    if not (atlas or variant):
        scored += scoring.unscored(
            result_sets(store, as_list(task), space, sessions=as_list(session))
        )
    scored.sort(key=lambda scores: np.nan_to_num(scores.row["qcfc_median"], nan=2))
    rows = [scores.row for scores in scored]
    settings = {
        "Kind": kind,
        "Tasks": as_list(task),
        "Sessions": as_list(session),
        "Covariates": as_list(covariate),
        "FdColumn": fd_column,
        "ComparedWith": [result_set.label for result_set in sets],
    } | ({} if missing is None else {"Missing": as_list(missing)})
    results = [CohortResult(result_set, settings, cohort.subjects) for result_set in sets]
    keys = {(row["atlas"], row["variant"]) for row in rows}
    with publishing(store) as sections:
        folder = store.out / "group"
        for name, table in {"": rows, "_people": scoring.people_rows(scored)}.items():
            merge_table(
                folder / f"compare{name}.tsv",
                table,
                lambda row: (row["atlas"], row["variant"]) in keys,
            )
        for each, score in product(scored, EDGE_SCORES):
            name = file_name({"atlas": each.row["atlas"]}, each.row["variant"], f"{score}.tsv")
            path, edge_table = folder / score / name, each.edge_tables.get(score)
            write_bytes(path, edge_table()) if edge_table else remove(path)
        _write_tests(folder, results, anova, pairs)
        update_record(folder / "compare.json", with_command(results))
        sections.append(comparison(scored, anova, pairs, as_list(covariate)))
    return pd.DataFrame(rows)


def _write_tests(
    folder: Path, results: Sequence[CohortResult], anova: list[Row], pairs: list[Row]
) -> None:
    """Earlier tests between variants stay, unless they are redone or a variant has changed."""
    recorded = read_record(folder / "compare.json")
    compared = {result.source.label for result in results}
    changed = {
        result.source.label
        for result in results
        if result.key in recorded and is_stale(recorded[result.key], [result.source])
    }

    def is_replaced(row: Row) -> bool:
        pair = {row["a"], row["b"]}
        return pair <= compared or bool(pair & changed)

    merge_table(folder / "compare_pairs.tsv", pairs, is_replaced)
    path = folder / "compare_anova.tsv"
    if changed and not anova and path.exists():
        log.warning("Removed %s, since %s has changed.", path, join_some(sorted(changed)))
    if anova or changed:
        write_table(path, anova)
