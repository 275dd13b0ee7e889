"""What a command says of itself, once. The command line, `glm` and the report look it up."""

import inspect
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import wraps
from typing import Any, Literal, NamedTuple, ParamSpec, TypeAlias, TypeVar

from gpufc.backend import off_device
from gpufc.backend.faults import device_faults
from gpufc.commands import COMMANDS, load_command
from gpufc.commands.common.in_memory import as_files
from gpufc.commands.common.parameters import Parameter, command_line, parameters_of
from gpufc.engine.company import as_job
from gpufc.engine.compute.devices import one_command
from gpufc.errors import suggest
from gpufc.report.page import Block
from gpufc.store.results.entries import Entry
from gpufc.store.results.sets import ResultSet

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")
# Writes the group's files for one atlas and variant, and yields what the report shows of them.
GroupResults: TypeAlias = Callable[[ResultSet], Iterable[Block]]


class ResultArray(NamedTuple):
    """An array that a command stores for each result.

    ========== ==================================================================
    connectome A symmetric matrix, packed by `pack_matrix`
    pairs      A square matrix, of which the upper triangle is tested
    nodes      A value for each parcel
    map        A value for each of `elements`; for each parcel, if it has no grid
    maps       Such a map for each parcel
    other      Anything else
    ========== ==================================================================
    """

    layout: Literal["connectome", "pairs", "nodes", "map", "maps", "other"] = "other"
    testable: bool = False  # by `glm`

    def is_map(self, entry: Entry) -> bool:
        return self.layout in ("map", "maps") and entry.geometry is not None


@dataclass(frozen=True)
class Command:
    """The keywords of `command`, with the function and its parameters."""

    function: Callable[..., Any]
    parameters: list[Parameter]
    arrays: Mapping[str, ResultArray] = field(default_factory=dict)
    title: str = ""  # of its section in the report
    group_results: GroupResults | None = None
    settings: tuple[str, ...] = ()  # the keys of its sidecars that its group results record
    # Its sentence for the methods text, or a function of its sets that yields some.
    methods: str | Callable[[Sequence[ResultSet]], Iterable[str]] = ""
    references: Mapping[str, str] = field(default_factory=dict)  # journals, by "Author year"
    reads_connectomes: bool = False  # so that new ones make its section old
    only_when_named: bool = False  # its connectomes join cohort analyses only through --atlas
    unprinted: tuple[str, ...] = ()  # columns of its table that the command line leaves out


def command(
    **declared: Any,
) -> Callable[[Callable[Arguments, Result]], Callable[Arguments, Result]]:
    """Declare a function as a command; see `Command` for the keywords.

    Its parameters become its options, and take the place of ``%(parameters)s`` in its docstring.
    Images and DataFrames reach it as files.
    """

    def decorate(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
        parameters = parameters_of(function)
        names = [parameter.name for parameter in parameters]
        # The docstring gives the types in words, where `help()` would spell out every union.
        untyped = [p.signature.replace(annotation=inspect.Parameter.empty) for p in parameters]
        signature = inspect.signature(function).replace(parameters=untyped)

        @wraps(function)
        def called(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
            for name in kwargs.keys() - names:
                raise TypeError(f"Unexpected keyword argument '{name}'. {suggest(name, names)}")
            bound = signature.bind(*args, **kwargs).arguments
            given = {name: off_device(value) for name, value in bound.items()}
            with (
                as_files(parameters, given) as arguments,
                as_job(command_line(function.__name__, parameters, arguments)),
                device_faults(),
                one_command(),
            ):
                return function(**arguments)  # type: ignore[call-arg]

        listing = "\n".join(parameter.docstring() for parameter in parameters)
        called.__doc__ = (inspect.getdoc(function) or "").replace("%(parameters)s", listing)
        vars(called).update(
            __signature__=signature, declaration=Command(called, parameters, **declared)
        )
        return called

    return decorate


def testable_arrays() -> Iterator[tuple[str, ResultArray]]:
    """Yield the arrays that `glm` can test, importing each command only when it is reached."""
    for name in COMMANDS:
        yield from (item for item in load_command(name).arrays.items() if item[1].testable)
