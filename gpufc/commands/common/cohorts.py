"""What the commands on OUT share: the device, the people's values, and their covariates."""

import logging
import os
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from gpufc.backend import machine
from gpufc.commands import load_command
from gpufc.commands.common.options import Missing, Names, as_list
from gpufc.engine import company
from gpufc.engine.compute.devices import announce, choose_for_job, opened
from gpufc.engine.compute.resources import ComputeOptions, TaskResources, whole_process
from gpufc.errors import InputError, check_choice, join_some
from gpufc.io.signatures import content_digest
from gpufc.io.tables.participant_columns import complete
from gpufc.io.tables.participants import Occasion, PeopleTable
from gpufc.scan.data.workspace import Frames
from gpufc.store.results.membership import result_sets
from gpufc.store.results.result_store import ResultStore
from gpufc.store.results.sets import ResultSet, common_people, mean_of
from gpufc.store.scratch import FrameAllocator

RUN_MEASURES = ("mean_fd", "frames_kept", "dof")  # that a formula may name without a table
log = logging.getLogger("gpufc")


def choose_sets(
    store: ResultStore,
    array: str,
    atlas: Names | None = None,
    variant: Names | None = None,
    task: Names | None = None,
    space: str | None = None,
    session: Names | None = None,
) -> list[ResultSet]:
    """Return the sets that hold an array, and that the options ask for."""
    company.join(store.out)  # so that what it reads is not removed meanwhile
    every = result_sets(store, as_list(task), space, sessions=as_list(session))
    every = [each for each in every if array in load_command(each.command).arrays]
    if not (sets := [each for each in every if each.has(array) or each.awaited]):
        for result_set in every:
            _say_who_is_missing(result_set)
        chosen = " with that task, session and space" if task or space or session else ""
        what = "connectome" if array == "series" else f"'{array}'"
        raise InputError(
            f"No run in {store.out}{chosen} has a finished {what}. See its runs.tsv, or run the "
            "command that computes it."
        )
    if not atlas:
        sets = [each for each in sets if not load_command(each.command).only_when_named] or sets
    for option, asked in (("atlas", as_list(atlas)), ("variant", as_list(variant))):
        for name in asked:
            check_choice(option, name, dict.fromkeys(getattr(each, option) for each in sets))
        sets = [each for each in sets if not asked or getattr(each, option) in asked]
    for result_set in every:
        if result_set in sets or not (result_set.entries or atlas or variant):
            _say_who_is_missing(result_set)
    return sets


def _say_who_is_missing(result_set: ResultSet) -> None:
    result_set.check_complete()
    for remark in result_set.remarks():
        log.warning(remark)


def table_setting(path: object) -> dict[str, str] | None:
    """Describe a table for a record: by its content, since a copy of it makes no other model."""
    if path is None:
        return None
    return {"File": os.path.basename(str(path)), "Digest": content_digest(str(path))}


def local_share(device: str) -> TaskResources:
    """Choose the device of a command that computes in its own process, and give it all of it."""
    choice = opened(device, choose_for_job(device, "float64", most_gpus=1))
    announce(choice)
    return whole_process(choice.device)


def cohort_allocator(compute: ComputeOptions, is_alone: bool = False) -> FrameAllocator:
    """Hold little in memory, as blocks and workers need the rest; or half, if there are neither
    workers nor large blocks."""
    memory = compute.memory_bytes or min(machine.memory_bytes(), 2**31)
    return FrameAllocator(memory // (2 if is_alone else 8))


def stack_rows(
    allocate: Callable[[int, int], Frames], shape: tuple[int, int], rows: Iterable[np.ndarray]
) -> Frames:
    frames = allocate(*shape)
    for row in rows:
        frames.append(row.reshape(1, -1))
    return frames


def _people_in_all(sets: Sequence[ResultSet]) -> list[str]:
    """Return the people whom all sets keep, and name the others."""
    people = common_people(sets)
    if not people:
        labels = join_some(result_set.label for result_set in sets)
        raise InputError(
            f"No one has results in all of {labels}. Choose among them with --atlas and --variant."
        )
    if others := sorted(
        {subject for result_set in sets for subject in result_set.people} - set(people)
    ):
        log.warning(
            "Left out %d people whom not every variant keeps: %s.",
            len(others),
            join_some(others, 20),
        )
    return people


class Cohort(NamedTuple):
    """The people who have all the columns that were asked for, and those columns."""

    subjects: list[str]
    columns: dict[str, np.ndarray]

    def motion(self, result_set: ResultSet, column: str | None = None) -> np.ndarray:
        """Return each person's mean FD, from a column or else from their runs."""
        if column:
            return self.numbers(column)
        return np.array(
            [mean_of(result_set.people[subject], "mean_fd") for subject in self.subjects]
        )

    def numbers(self, name: str) -> np.ndarray:
        if (values := self.columns[name]).dtype == object:
            raise InputError(
                f"The column '{name}' must hold numbers, and has {join_some(np.unique(values), 3)}."
            )
        return values

    def edges(
        self, result_set: ResultSet, kind: str, allocate: Callable[[int, int], Frames]
    ) -> Frames:
        shape = len(self.subjects), result_set.check(kind)
        return stack_rows(
            allocate, shape, (result_set.edges(result_set.people[s], kind) for s in self.subjects)
        )


def open_table(participants: object, missing: Missing, names: Sequence[str]) -> PeopleTable | None:
    """Open --participants, from which the columns `names` will be read."""
    if participants is None and missing is not None:
        raise InputError("--missing is for a table of people. Give that with --participants.")
    if participants is None:
        return None
    return PeopleTable(str(participants), as_list(missing), names)


def occasions_of(results: Iterable[Mapping[str, str]]) -> set[Occasion]:
    """Take the entities of some results, or of some runs."""
    return {Occasion(each["sub"], each.get("ses", ""), each.get("task", "")) for each in results}


def gather_cohort(
    sets: Sequence[ResultSet],
    table: PeopleTable | None,
    names: Sequence[str],
    optional: Collection[str] = (),
    groupings: Collection[str] = (),
) -> Cohort:
    """Read some columns for the people whom all sets keep, as `read_columns` does."""
    subjects = _people_in_all(sets)
    units = [
        occasions_of(entry.entities for each in sets for entry in each.people[subject])
        for subject in subjects
    ]
    columns, kept = read_columns(table, units, names, optional, groupings)
    return Cohort([subjects[place] for place in kept], columns)


def read_columns(
    table: PeopleTable | None,
    units: Sequence[Collection[Occasion]],
    names: Sequence[str],
    optional: Collection[str] = (),
    groupings: Collection[str] = (),
) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """Return some columns, and the places of the units that have them all.

    Those in `optional` are left to the caller if the table lacks them. `groupings`, such as
    families and sites, are never averaged over a unit's sessions.
    """
    if table is None:
        if needed := [name for name in names if name not in optional]:
            raise InputError(
                f"'{needed[0]}' is a column of a table. Give that with --participants."
            )
        return {}, np.arange(len(units))
    people = table.matched(units)
    wanted = [name for name in dict.fromkeys(names) if name not in optional or people.has(name)]
    columns, kept = complete(people, wanted, groupings)
    if not kept.any():
        raise InputError(
            f"No one with results has all of {join_some(names)} in {table.path}. Fill them in."
        )
    return columns, np.flatnonzero(kept)
