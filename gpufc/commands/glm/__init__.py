"""`gpufc glm`: one linear model for every edge, node measure, displacement or map value."""

from itertools import chain
from typing import TYPE_CHECKING, Annotated

from gpufc.commands.common import cohorts
from gpufc.commands.common import options as shared
from gpufc.commands.common.declaration import ResultArray, command, testable_arrays
from gpufc.commands.common.options import as_list
from gpufc.commands.common.parameters import Option
from gpufc.commands.common.tangents import TANGENT
from gpufc.engine.commits import create_out
from gpufc.engine.compute.resources import ComputeOptions, whole_process
from gpufc.engine.faults import writing_to
from gpufc.engine.jobs import check_out
from gpufc.errors import InputError, check_choice, check_count, check_size, suggest
from gpufc.io.names import folder_word, safe_label
from gpufc.store.results.result_store import ResultStore
from gpufc.store.results.sets import ResultSet, open_store

if TYPE_CHECKING:
    import pandas as pd

_UNPRINTED = ("file", "formula", "compares", "permutations", "correction", "errors")
_VALUES, _PERMUTING = "What is tested", "Permutations"


@command(reads_connectomes=True, unprinted=_UNPRINTED)
def glm(
    out: shared.Out,
    *,
    participants: shared.Participants = None,
    missing: shared.Missing = None,
    formula: Annotated[
        str, Option("The model, such as 'age + C(sex) + mean_fd', or 'age + (1|family)'.", "F")
    ],
    test: Annotated[str, Option("The term to test.", "TERM")],
    contrast: Annotated[
        str | None,
        Option("Test only this difference of its levels: 'patient - control'.", "'A - B'"),
    ] = None,
    between: Annotated[
        bool, Option("Test people's means, even of a term that changes between sessions.")
    ] = False,
    family: Annotated[
        str | None,
        Option("Allow for people who share this column's value, by sandwich errors.", "COLUMN"),
    ] = None,
    robust: Annotated[
        bool, Option("Allow for people's unequal variances, by sandwich errors.")
    ] = False,
    harmonise: shared.Harmonise = None,
    fd_column: shared.FdColumn = None,
    measure: Annotated[
        str,
        Option("A kind of connectome, or a stored array such as lag.", "NAME", _VALUES),
    ] = shared.DEFAULT_KIND,
    summary: Annotated[
        str | None,
        Option(
            "Test its mean over all values, or over each network: mean or networks.",
            "NAME",
            _VALUES,
        ),
    ] = None,
    by_cost: Annotated[bool, Option("Test a graph measure at each cost.", panel=_VALUES)] = False,
    min_distance: Annotated[
        float | None, Option("Only edges that are longer.", "MM", _VALUES)
    ] = None,
    max_distance: Annotated[
        float | None, Option("Only edges of at most this length.", "MM", _VALUES)
    ] = None,
    maps: Annotated[
        str | None,
        Option("Test the images that this column names, in place of a measure.", "COLUMN", _VALUES),
    ] = None,
    permutations: Annotated[
        int, Option("Shuffles, for family-wise p-values.", "N", _PERMUTING)
    ] = 0,
    correction: Annotated[
        str,
        Option("max, the largest statistic; nbs for edges; or tfce for maps.", "NAME", _PERMUTING),
    ] = "max",
    threshold: Annotated[
        float | None,
        Option(
            "The t or F that an edge must pass for NBS; by default a t of 3.1.", "T", _PERMUTING
        ),
    ] = None,
    blocks: Annotated[
        str | None,
        Option("Permute only among people who share this column's value.", "COLUMN", _PERMUTING),
    ] = None,
    seed: Annotated[int, Option("The seed of the shuffles.", "N", _PERMUTING)] = 0,
    left_surface: Annotated[
        shared.StrPath | None,
        Option("The left mesh for TFCE, if not the first run's.", "PATH", _PERMUTING),
    ] = None,
    right_surface: Annotated[
        shared.StrPath | None, Option("The right one.", "PATH", _PERMUTING)
    ] = None,
    name: shared.ResultName = None,
    atlas: shared.OnlyAtlases = None,
    variant: shared.OnlyVariants = None,
    task: shared.OnlyTasks = None,
    space: shared.OnlySpace = None,
    session: shared.OnlySessions = None,
    device: shared.Device = shared.DEFAULT_DEVICE,
    workers: shared.Workers = None,
    memory: shared.Memory = None,
    scheduler: shared.Scheduler = None,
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

    from gpufc.cohort.inference.familywise import CORRECTIONS
    from gpufc.cohort.inference.notation import Formula
    from gpufc.commands.glm.analysis import GlmAnalysis
    from gpufc.commands.glm.measures import Measure
    from gpufc.commands.glm.model import Model
    from gpufc.commands.glm.permuting import Permutations
    from gpufc.commands.glm.testing import Tester

    check_choice("correction", correction, CORRECTIONS)
    check_choice("summary", summary or "mean", ("mean", "networks"))
    check_count("permutations", permutations, 0)
    check_count("seed", seed, 0)
    check_size("threshold", threshold)
    check_size("min-distance", min_distance, may_be_zero=True)
    check_size("max-distance", max_distance)
    if not permutations and (correction != "max" or blocks):
        raise InputError("--correction and --blocks need permutations. Add --permutations 5000.")
    if threshold and correction != "nbs":
        raise InputError("--threshold is that of NBS. Add --correction nbs, or leave it out.")
    compute = ComputeOptions.parse(device, workers, memory, scheduler)
    model = Model(
        Formula(formula),
        test,
        contrast,
        harmonise,
        blocks,
        correction,
        threshold,
        between,
        family,
        robust,
    )
    chosen = summary, by_cost, min_distance, max_distance
    if maps:
        if not participants or measure != shared.DEFAULT_KIND or atlas or variant:
            raise InputError(
                "--maps names a column of --participants, and takes no --measure, --atlas or "
                "--variant."
            )
        check_out(store := ResultStore(out))
        tested = Measure(safe_label(maps), ResultArray("map"), *chosen)
        sets = [ResultSet(store, "glm", "", "maps")]
    else:
        tested, store = Measure(measure, _array(measure), *chosen), open_store(out)
        stored = "series" if measure == TANGENT else measure
        sets = cohorts.choose_sets(store, stored, atlas, variant, task, space, session)
    folder = store.out / "group" / f"glm-{folder_word(name or test)}"
    tester = Tester(
        # The workers have the GPU, if there are any; the fit itself is a pass or two.
        whole_process("cpu") if permutations else cohorts.local_share(device),
        cohorts.cohort_allocator(compute, is_alone=not permutations),
        Permutations(permutations, seed, compute) if permutations else None,
        folder,
    )
    table = cohorts.open_table(participants, missing, [*model.formula.columns, *model.groupings])
    surfaces = {"L": left_surface, "R": right_surface}
    analysis = GlmAnalysis(model, tester, tested, table, maps, fd_column, surfaces)
    with writing_to(store.out):
        if maps:
            create_out(store)
        for result_set in sets:
            analysis.run(result_set)
    settings = {
        "Formula": formula,
        "Test": test,
        "Tasks": as_list(task),
        "Sessions": as_list(session),
        "Participants": cohorts.table_setting(participants),
    }
    more: dict[str, object] = {
        "Contrast": contrast,
        "Harmonise": harmonise,
        "FdColumn": fd_column,
        "Blocks": blocks,
        "Between": between,
        "Family": family,
        "Robust": robust,
        "Missing": as_list(missing),
    }
    if permutations:
        more |= {
            "Permutations": permutations,
            "Correction": correction,
            "Threshold": threshold,
            "Seed": seed,
        }
    title = f"Testing {test} ({tested.key.replace('_', ' ')})" + (f": {name}" if name else "")
    return pd.DataFrame(analysis.publish(title, settings | {k: v for k, v in more.items() if v}))


def _array(measure: str) -> ResultArray:
    known = chain([(TANGENT, ResultArray("connectome"))], testable_arrays())
    if array := next((array for label, array in known if label == measure), None):
        return array
    raise InputError(
        f"Unknown measure '{measure}'. {suggest(measure, [*dict(testable_arrays()), TANGENT])}"
    )
