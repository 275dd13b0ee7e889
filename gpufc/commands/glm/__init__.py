"""`gpufc glm`: one linear model for every edge, node measure, displacement or map value."""

from typing import TYPE_CHECKING, Annotated

from gpufc.commands.common import cohorts
from gpufc.commands.common import options as shared
from gpufc.commands.common.declaration import command, testable_arrays
from gpufc.commands.common.parameters import Option
from gpufc.commands.common.publishing import add_sections
from gpufc.engine.faults import writing_to
from gpufc.engine.resources import ComputeOptions
from gpufc.errors import InputError, suggest
from gpufc.io.names import folder_word
from gpufc.report.page import Block, Section, Table
from gpufc.store.derivatives import write_table
from gpufc.store.results.sets import open_store

if TYPE_CHECKING:
    import pandas as pd

_UNSHOWN = ("file", "formula")
_MOST_FIGURES = 12


@command(reads_connectomes=True, unprinted=_UNSHOWN)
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
    atlas: shared.OnlyAtlases = None,
    variant: shared.OnlyVariants = None,
    task: shared.OnlyTasks = None,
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

    array = next((array for name, array in testable_arrays() if name == measure), None)
    if array is None:
        raise InputError(
            f"Unknown measure '{measure}'. {suggest(measure, dict(testable_arrays()))}"
        )
    allocate = cohorts.cohort_allocator(ComputeOptions.parse(device, memory=memory))
    store = open_store(out)
    sets = cohorts.choose_sets(store, measure, atlas, variant, task)
    backend, folder = (
        cohorts.local_backend(device),
        store.out / "group" / f"glm-{folder_word(test)}",
    )
    term = TermTest(backend, allocate, folder, participants, formula, test, measure, array)
    rows, blocks = zip(*(pair for result_set in sets for pair in term.run(result_set)), strict=True)
    with writing_to(store.out):
        write_table(folder / "summary.tsv", rows)
    text = (
        f"The model is {formula}. A value that anyone lacks is not tested; q is Benjamini and "
        "Hochberg's."
    )
    shown = [{name: row[name] for name in row if name not in _UNSHOWN} for row in rows]
    content: list[Block] = [text, Table(folder.name, shown), *blocks[:_MOST_FIGURES]]
    add_sections(store, Section(f"{folder.name}-{measure}", f"Testing {test} ({measure})", content))
    return pd.DataFrame(rows)
