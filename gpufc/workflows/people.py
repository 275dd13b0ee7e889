"""What the commands on OUT share: the device, the people's values, and their covariates."""

import logging
from collections.abc import Callable, Iterable, Sequence

import numpy as np

from gpufc.backend import Backend, choose_device, get_backend, machine
from gpufc.errors import InputError, some
from gpufc.io.buffers import Allocator
from gpufc.io.result_sets import ResultSet, common_people
from gpufc.scan.voxels import Frames
from gpufc.workflows.options import Compute

log = logging.getLogger("gpufc")


def local_backend(device: str) -> Backend:
    chosen, why = choose_device(device)
    log.info(why)
    return get_backend(chosen)


def allocator(compute: Compute) -> Allocator:
    """Hold little in memory: blocks need the rest, and a scratch file is hardly slower."""
    return Allocator((compute.memory_bytes or min(machine.memory_bytes(), 2**31)) // 8)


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
            f"No one has results in all of {some(one.label for one in sets)}. Choose among them "
            "with --atlas and --variant."
        )
    if others := sorted({subject for one in sets for subject in one.people} - set(people)):
        log.warning(
            "Left out %d people whom not every variant keeps: %s.", len(others), some(others, 20)
        )
    return people


def coded(columns: Iterable[np.ndarray], people: int) -> np.ndarray:
    """Return covariates as numbers, with a column for each level of a category but the first."""
    parts = [np.empty((people, 0))]
    for values in columns:
        text = values.dtype == object
        parts.append(values[:, None] == np.unique(values)[1:] if text else values[:, None])
    return np.hstack(parts).astype(np.float64)
