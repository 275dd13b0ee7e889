"""What the commands on OUT share: the device, the people's values, and their covariates."""

import logging
from collections.abc import Callable, Collection, Iterable, Sequence
from typing import NamedTuple

import numpy as np

from gpufc.backend import Backend, choose_device, get_backend, machine
from gpufc.commands.common.options import ComputeOptions, StrPath
from gpufc.errors import InputError, join_some
from gpufc.io.tables.participants import complete, read_participants
from gpufc.scan.data.voxels import Frames
from gpufc.store.results.sets import ResultSet, common_people, mean_of
from gpufc.store.scratch import FrameAllocator

log = logging.getLogger("gpufc")


def local_backend(device: str) -> Backend:
    chosen, why = choose_device(device)
    log.info(why)
    return get_backend(chosen)


def allocator(compute: ComputeOptions) -> FrameAllocator:
    """Hold little in memory: blocks need the rest, and a scratch file is hardly slower."""
    return FrameAllocator((compute.memory_bytes or min(machine.memory_bytes(), 2**31)) // 8)


def stack(
    allocate: Callable[[int, int], Frames], shape: tuple[int, int], rows: Iterable[np.ndarray]
) -> Frames:
    frames = allocate(*shape)
    for row in rows:
        frames.append(row.reshape(1, -1))
    return frames


def everyone(sets: Sequence[ResultSet]) -> list[str]:
    """Return the people whom all sets keep, and name the others."""
    people = common_people(sets)
    if not people:
        raise InputError(
            f"No one has results in all of {join_some(one.label for one in sets)}. Choose among them "
            "with --atlas and --variant."
        )
    if others := sorted({subject for one in sets for subject in one.people} - set(people)):
        log.warning(
            "Left out %d people whom not every variant keeps: %s.",
            len(others),
            join_some(others, 20),
        )
    return people


def coded(columns: Iterable[np.ndarray], people: int) -> np.ndarray:
    """Return covariates as numbers, with a column for each level of a category but the first."""
    parts = [np.empty((people, 0))]
    for values in columns:
        text = values.dtype == object
        parts.append(values[:, None] == np.unique(values)[1:] if text else values[:, None])
    return np.hstack(parts).astype(np.float64)


class Cohort(NamedTuple):
    """The people whom all sets keep and who have all the columns that were asked for."""

    subjects: list[str]
    columns: dict[str, np.ndarray]

    def motion(self, one: ResultSet, column: str | None = None) -> np.ndarray:
        """Return each person's mean FD, from a column or else from their runs."""
        if column:
            return self.numbers(column)
        return np.array([mean_of(one.people[subject], "mean_fd") for subject in self.subjects])

    def numbers(self, name: str) -> np.ndarray:
        if (values := self.columns[name]).dtype == object:
            raise InputError(
                f"The column '{name}' must hold numbers, and has {join_some(np.unique(values), 3)}."
            )
        return values

    def edges(self, one: ResultSet, kind: str, allocate: Callable[[int, int], Frames]) -> Frames:
        shape = len(self.subjects), one.check(kind)
        return stack(allocate, shape, (one.edges(one.people[s], kind) for s in self.subjects))


def gather_cohort(
    sets: Sequence[ResultSet],
    participants: StrPath | None,
    names: Sequence[str],
    optional: Collection[str] = (),
) -> Cohort:
    """Read some columns. Those in `optional` are left to the caller if the table lacks them."""
    subjects = everyone(sets)
    if participants is None:
        if needed := [name for name in names if name not in optional]:
            raise InputError(
                f"'{needed[0]}' is a column of a table. Give that with --participants."
            )
        return Cohort(subjects, {})
    table = read_participants(participants, subjects)
    columns, kept = complete(
        table, [n for n in dict.fromkeys(names) if n not in optional or table.table.find(n)]
    )
    if not kept.any():
        raise InputError(
            f"No one with results has all of {join_some(names)} in {participants}. Fill them in."
        )
    return Cohort(np.array(subjects)[kept].tolist(), columns)
