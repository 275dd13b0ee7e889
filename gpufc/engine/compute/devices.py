"""Choosing between a node's CPUs and its GPUs, and giving each worker its GPU."""

import logging
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from typing import Literal, NamedTuple, get_args

from gpufc.backend import DEVICES, Backend, Gpu, cpu_instead, find_gpus, get_backend, machine
from gpufc.errors import DeviceError, check_choice

# What a job spends its time on: reading, or arithmetic of a precision.
Demand = Literal["float32", "float64", "reading"]
# The heaviest first: products over all pairs of voxels, in float32, outweigh any other work.
DEMANDS: tuple[Demand, ...] = get_args(Demand)

# Round figures for float32 from the makers' peaks, at about 1.4 GHz and 64 lanes, and 2.5 GHz and
# AVX2. They only have to tell a data-centre GPU from one that is outmatched.
_MULTIPROCESSOR_GFLOPS, _CORE_GFLOPS = 180, 60
_POOL_SHARE = 0.8  # of a GPU's memory; the rest is for contexts and libraries
_announced: ContextVar[set[str] | None] = ContextVar("announced", default=None)


class DeviceChoice(NamedTuple):
    device: str
    why: str
    gpus: tuple[Gpu, ...] = ()


@contextmanager
def one_command() -> Iterator[None]:
    """Within this, a choice of device is announced once, however many jobs make it."""
    token = _announced.set(set()) if _announced.get() is None else None
    try:
        yield
    finally:
        if token:
            _announced.reset(token)


def announce(choice: DeviceChoice, then: str = "") -> None:
    said = _announced.get()
    text = then if said and choice.device in said else f"{choice.why} {then}".strip()
    if said is not None:
        said.update({choice.device, "cpu"})  # a GPU's job has its parts on the host too
    if text:
        logging.getLogger("gpufc").info(text)


def choose_for_job(device: str, demand: Demand, most_gpus: int | None = None) -> DeviceChoice:
    """Resolve "auto" by the job and the node, and check "cuda". No context is made."""
    check_choice("device", device, DEVICES)
    if device == "cpu":
        return DeviceChoice("cpu", "Using the CPU.")
    if device == "auto" and demand == "reading":
        return DeviceChoice("cpu", "Using the CPU, since reading and writing limit this job.")
    try:
        gpus = tuple(find_gpus()[:most_gpus])
    except DeviceError as error:
        if device == "cuda":
            raise
        return DeviceChoice("cpu", cpu_instead(error))
    named = f"{len(gpus)} x " * (len(gpus) > 1) + gpus[0].description
    if device == "cuda":
        return DeviceChoice("cuda", f"Using CUDA: {named}.", gpus)
    on_gpus = sum(
        gpu.multiprocessors / (gpu.float64_slowdown / 2 if demand == "float64" else 1)
        for gpu in gpus
    )
    if on_gpus * _MULTIPROCESSOR_GFLOPS < (cores := machine.cores()) * _CORE_GFLOPS:
        return DeviceChoice(
            "cpu", f"Using the CPU, since {cores} cores do more {demand} arithmetic than {named}."
        )
    return DeviceChoice("cuda", f"Using CUDA: {named}, since arithmetic limits this job.", gpus)


def opened(asked: str, choice: DeviceChoice) -> DeviceChoice:
    """Make sure, in a process that is to compute, that the chosen GPU works."""
    try:
        if choice.device == "cuda":
            get_backend("cuda")
    except DeviceError as error:
        if asked == "cuda":
            raise
        return DeviceChoice("cpu", cpu_instead(error))
    return choice


@cache
def claim_gpu(worker_name: str) -> None:
    """Show this process one of its node's GPUs, by the number in which its name ends.

    It must not have used CUDA yet, which reads the variable only once.
    """
    visible = os.environ.get("CUDA_VISIBLE_DEVICES", "").split(",")
    if len(visible) > 1 and (number := re.search(r"\d+$", worker_name)):
        os.environ["CUDA_VISIBLE_DEVICES"] = visible[int(number[0]) % len(visible)]


def visible_gpus(count: int) -> str:
    """Return CUDA_VISIBLE_DEVICES for this process's first GPUs."""
    listed = os.environ.get("CUDA_VISIBLE_DEVICES")
    return ",".join(listed.split(",")[:count] if listed else map(str, range(count)))


def share_gpu(backend: Backend, processes: int) -> None:
    """Hold this process's pool to its part of a GPU: a pool keeps what it has once taken."""
    pool = backend.xp.get_default_memory_pool()
    if processes > 1 and not pool.get_limit():
        pool.set_limit(fraction=_POOL_SHARE / processes)
