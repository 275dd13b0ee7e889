"""`gpufc glm`: one linear model for every edge, node measure, displacement or map value."""

from itertools import chain
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from gpufc.commands.common import cohorts
from gpufc.commands.common import options as shared
from gpufc.commands.common.declaration import ResultArray, command, testable_arrays
from gpufc.commands.common.options import as_list
from gpufc.commands.common.parameters import Option
from gpufc.commands.common.publishing import publishing, record_results
from gpufc.commands.common.tangents import TANGENT
from gpufc.engine.compute.resources import ComputeOptions
from gpufc.errors import InputError, suggest
from gpufc.io.names import folder_word
from gpufc.report.page import Section, Table
from gpufc.store.cohort_records import RECORD, CohortResult, merge_table
from gpufc.store.derivatives import Row
from gpufc.store.results.sets import open_store

if TYPE_CHECKING:
    import pandas as pd

_UNPRINTED = ("file", "formula")
_MOST_FIGURES = 12


@command(reads_connectomes=True, unprinted=_UNPRINTED)
def glm(
    out: shared.Out,
    *,
    participants: shared.Participants = None,
    formula: Annotated[str, Option("The model, such as 'age + C(sex) + mean_fd'.", "F")],
    test: Annotated[str, Option("The term to test.", "TERM")],
    measure: Annotated[
        str,
        Option("What is modelled: a kind of connectome, or a stored array such as lag.", "NAME"),
    ] = shared.DEFAULT_KIND,
    name: shared.ResultName = None,
    atlas: shared.OnlyAtlases = None,
    variant: shared.OnlyVariants = None,
    task: shared.OnlyTasks = None,
    space: shared.OnlySpace = None,
    session: shared.OnlySessions = None,
    device: shared.Device = shared.DEFAULT_DEVICE,
    memory: shared.Memory = None,
) -> "pd.DataFrame":
    """Test one term of a formula in each atlas and variant, as ``gpufc glm`` does.

    Parameters
    ----------
    %(parameters)s

    Returns
    -------
    DataFrame
        A row of summary.tsv for each test. Its column `file` has the path of the full result.

    Examples
    --------
    >>> import gpufc
    >>> people = "demo/sourcedata/simulated/participants.tsv"
    >>> model = {"formula": "age + sex + mean_fd", "test": "age"}
    >>> table = gpufc.glm("demo", participants=people, variant="9p", **model)
    >>> table[["people", "tested"]]
       people  tested
    0      32     780
    """
    import pandas as pd

    from gpufc.commands.glm.testing import TermTest

    known = chain([(TANGENT, ResultArray("connectome"))], testable_arrays())
    array = next((array for label, array in known if label == measure), None)
    if array is None:
        raise InputError(
            f"Unknown measure '{measure}'. {suggest(measure, [*dict(testable_arrays()), TANGENT])}"
        )
    allocate = cohorts.cohort_allocator(ComputeOptions.parse(device, memory=memory))
    store = open_store(out)
    stored = "series" if measure == TANGENT else measure
    sets = cohorts.choose_sets(store, stored, atlas, variant, task, space, session)
    backend, folder = (
        cohorts.local_backend(device),
        store.out / "group" / f"glm-{folder_word(name or test)}",
    )
    term = TermTest(backend, allocate, folder, participants, formula, test, measure, array)
    settings = {
        "Formula": formula,
        "Test": test,
        "Tasks": as_list(task),
        "Sessions": as_list(session),
        "Participants": cohorts.table_setting(participants),
    }
    title = f"Testing {test} ({measure})" + (f": {name}" if name else "")
    rows, results = list[Row](), []
    section = Section(f"{folder.name}-{measure}", title)
    for result_set in sets:
        of_set, blocks, [people, *_] = zip(*term.run(result_set), strict=True)
        files = [Path(row["file"]) for row in of_set]
        results.append(CohortResult(result_set, settings, people, measure, files))
        room = max(_MOST_FIGURES - len(rows), 0)
        section.parts[f"{result_set.atlas}_{result_set.variant}"] = list(blocks[:room])
        rows += of_set
    keys = {result.key for result in results}
    with publishing(store) as sections:
        merged, replaced = merge_table(folder / "summary.tsv", rows, lambda row: _key(row) in keys)
        record_results(folder / RECORD, results, replaced)
        shown = [
            {column: row[column] for column in row if column != "file"}
            for row in merged
            if _key(row)[2] == measure
        ]
        text = "A value that anyone lacks is not tested; q is Benjamini and Hochberg's."
        section.blocks = [text, Table(folder.name, shown)]
        sections.append(section)
    return pd.DataFrame(rows)


def _key(row: Row) -> tuple[str, str, str]:
    return row["atlas"], row["variant"], row["measure"].partition(" ")[0]
