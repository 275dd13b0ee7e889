"""Asking each worker of a cluster which device it really has, and who shares that with it."""

import logging
import socket
import time
from collections import Counter
from collections.abc import Mapping
from contextlib import suppress
from typing import NamedTuple

from gpufc.backend import find_gpus
from gpufc.engine.compute.clusters import Workers, addresses_of
from gpufc.engine.compute.devices import DeviceChoice, choose_for_job, opened, using
from gpufc.engine.compute.resources import ComputeOptions
from gpufc.errors import DeviceError, join_some

_RECOUNT_SECONDS = 1
log = logging.getLogger("gpufc")


class WorkerDevice(NamedTuple):
    choice: DeviceChoice
    node: str
    visible: frozenset[str]  # the identities of all the GPUs that it is shown

    @property
    def gpu(self) -> tuple[str, str] | None:
        return (self.node, self.choice.gpus[0].identity) if self.choice.gpus else None


class Placement(NamedTuple):
    device: str
    processes_a_gpu: int


def open_device(compute: ComputeOptions, chosen: DeviceChoice | None) -> WorkerDevice:
    """On a worker: choose its device, unless that is done for its whole node, and open it."""
    if chosen is None:
        chosen = choose_for_job(compute.device, compute.demand, 1, compute.kept_bytes)
    choice = opened(compute.device, chosen)
    gpus = find_gpus() if choice.gpus else []
    visible = frozenset(gpu.identity for gpu in gpus)
    return WorkerDevice(choice._replace(gpus=tuple(gpus[:1])), socket.gethostname(), visible)


class Census:
    """The workers' devices. Workers may join and leave while the job runs."""

    def __init__(
        self, workers: Workers, compute: ComputeOptions, chosen: DeviceChoice | None
    ) -> None:
        self._client, self._question = workers.client, (compute, chosen)
        self._devices: dict[str, WorkerDevice] = {}  # by the worker's address
        self._placements: dict[str, Placement] = {}
        self._counted_at = -float("inf")
        self._warned: set[str] = set()
        if not self.placements():
            raise DeviceError(
                "A worker died while it opened its device. Check the node with `gpufc doctor`, or "
                "pass --device cpu."
            )

    def placements(self) -> Mapping[str, Placement]:
        """Return each worker's, by its address."""
        if time.monotonic() > self._counted_at + _RECOUNT_SECONDS:
            with suppress(OSError):  # a scheduler that has gone is reported by the next task
                self._count()
            self._counted_at = time.monotonic()
        return self._placements

    def _count(self) -> None:
        addresses = addresses_of(self._client)
        self._devices = {key: value for key, value in self._devices.items() if key in addresses}
        if new := sorted(addresses - self._devices.keys()):
            answers = self._client.run(open_device, *self._question, workers=new, on_error="return")
            for address, answer in answers.items():
                if isinstance(answer, DeviceError):
                    raise DeviceError(f"On the worker {address}: {answer}")
                if isinstance(answer, WorkerDevice):
                    self._devices[address] = answer
                elif not isinstance(answer, OSError):  # which is a worker that has just left
                    raise answer
            self._warn()
        sharing = Counter(device.gpu for device in self._devices.values())
        self._placements = {
            address: Placement(device.choice.device, sharing[device.gpu] if device.gpu else 1)
            for address, device in self._devices.items()
        }

    def choice(self) -> DeviceChoice:
        """Return what to announce: the GPUs that workers have opened, or why they have none."""
        devices = list(self._devices.values())
        gpus = {device.gpu: device.choice.gpus[0] for device in devices if device.gpu}
        return using(self._question[0].device, [*gpus.values()]) if gpus else devices[0].choice

    def _warn(self) -> None:
        devices = self._devices.values()
        used = {device.gpu for device in devices if device.gpu}
        warnings = [
            f"Some workers have no GPU. {device.choice.why}"
            for device in devices
            if used and not device.gpu
        ]
        if nodes := sorted(
            {d.node for d in devices for identity in d.visible if (d.node, identity) not in used}
        ):
            warnings.append(
                f"Some GPUs of {join_some(nodes)} are idle, since a worker computes only on the "
                "first GPU that it is shown. Start a worker for each GPU, with its own "
                "CUDA_VISIBLE_DEVICES, as `dask cuda worker` does."
            )
        for text in warnings:
            if text not in self._warned:
                self._warned.add(text)
                log.warning(text)
