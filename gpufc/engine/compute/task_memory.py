"""How the tasks of one process share its device: what they keep there, and what if it is full."""

import logging
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from typing import Any, TypeVar

from gpufc.backend import release_gpu
from gpufc.backend.faults import DeviceMemoryError, device_faults
from gpufc.engine.compute.resources import TaskResources

T = TypeVar("T")
_MOST_HALVINGS = 16  # which take the largest GPU down to a few MB
_kept: dict[str, Any] = {}  # by job
_making = threading.Lock()
log = logging.getLogger("gpufc")


class _Turns:
    """Tasks run side by side, but one can ask to run alone. It then waits for the others to end."""

    def __init__(self) -> None:
        self._entrance, self._ended = threading.Lock(), threading.Condition()
        self._running = 0

    @contextmanager
    def with_others(self) -> Iterator[None]:
        with self._entrance, self._ended:
            self._running += 1
        try:
            yield
        finally:
            with self._ended:
                self._running -= 1
                self._ended.notify_all()

    @contextmanager
    def alone(self) -> Iterator[None]:
        with self._entrance:
            with self._ended:
                self._ended.wait_for(lambda: self._running == 0)
            yield


_turns = _Turns()


def within_memory(work: Callable[[TaskResources], T], share: TaskResources) -> T:
    """Return ``work(share)``. If the device runs out of memory, halve the share and start again.

    Those attempts run alone, so that no task fails for what its neighbours hold.
    """
    with suppress(DeviceMemoryError), _turns.with_others(), device_faults():
        return work(replace(share))  # a copy, which looks afresh at what is free
    with _turns.alone():
        while True:
            share = replace(share, halvings=share.halvings + 1)
            log.debug("The GPU's memory ran out. Trying 1/%d of the batches.", 2**share.halvings)
            _kept.pop(share.job, None)  # it was sized for the larger share
            try:
                with device_faults():
                    return work(share)
            except DeviceMemoryError:
                if share.halvings == _MOST_HALVINGS:
                    raise


def kept(share: TaskResources, make: Callable[[], T]) -> T:
    """Return ``make()``, which is called once for all the tasks of a job in this process."""
    with _making:
        if (value := _kept.get(share.job)) is None:
            value = _kept[share.job] = make()
        return value


def end_job(job: str) -> None:
    """Let go of what a job has kept in this process, which may live on."""
    _kept.pop(job, None)
    with device_faults():
        release_gpu()
