"""Choosing between a node's CPUs and its GPUs."""

import logging
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Literal, NamedTuple, get_args

from gpufc.backend import DEVICES, Gpu, cpu_instead, find_gpus, get_backend, machine
from gpufc.errors import DeviceError, check_choice

# What a job spends its time on: arithmetic of a precision, or work that stays on the host.
Demand = Literal["float32", "float64", "reading", "clustering"]
# The heaviest first: products over all pairs of voxels, in float32, outweigh any other work.
DEMANDS: tuple[Demand, ...] = get_args(Demand)

# Round figures for float32 from the makers' peaks, at about 1.4 GHz and 64 lanes, and 2.5 GHz and
# AVX2. They only have to tell a data-centre GPU from one that is outmatched.
_MULTIPROCESSOR_GFLOPS, _CORE_GFLOPS = 180, 60
_SHARE_OF_PEAK = 0.25  # that a whole job is taken to reach
_ON_THE_HOST = {
    "reading": "reading and writing limit this job",
    "clustering": "finding clusters limits this job, and a GPU cannot do that part",
}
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


def choose_for_job(
    device: str, demand: Demand, most_gpus: int | None = None, kept_bytes: int = 0
) -> DeviceChoice:
    """Resolve "auto" by the job and the node, and check "cuda". No context is made.

    `kept_bytes` is what the job must hold on a GPU whole.
    """
    check_choice("device", device, DEVICES)
    if device == "cpu":
        return DeviceChoice("cpu", "Using the CPU.")
    if not may_use_gpus(device, demand):
        return DeviceChoice("cpu", f"Using the CPU, since {_ON_THE_HOST[demand]}.")
    try:
        gpus = tuple(find_gpus()[:most_gpus])
    except DeviceError as error:
        if device == "cuda":
            raise
        return DeviceChoice("cpu", cpu_instead(error))
    if device == "auto" and (reason := _reason_for_cpu(gpus, demand, kept_bytes)):
        return DeviceChoice("cpu", f"Using the CPU, since {reason}.")
    return using(device, gpus)


def may_use_gpus(device: str, demand: Demand) -> bool:
    return device == "cuda" or (device == "auto" and demand not in _ON_THE_HOST)


def using(asked: str, gpus: Sequence[Gpu]) -> DeviceChoice:
    reason = ", since arithmetic limits this job" if asked == "auto" else ""
    return DeviceChoice("cuda", f"Using CUDA: {_named(gpus)}{reason}.", tuple(gpus))


def _named(gpus: Sequence[Gpu]) -> str:
    counts = Counter(gpu.description for gpu in gpus)
    return " and ".join(name if n == 1 else f"{n} x {name}" for name, n in counts.items())


def _reason_for_cpu(gpus: Sequence[Gpu], demand: Demand, kept_bytes: int) -> str | None:
    cores = machine.cores()
    if sum(_peak_gflops(gpu, demand) for gpu in gpus) < cores * _CORE_GFLOPS:
        return f"{cores} cores do more {demand} arithmetic than {_named(gpus)}"
    if 2 * kept_bytes > min(gpu.memory_bytes for gpu in gpus):
        return f"the cohort takes {kept_bytes / 2**30:.3g} GiB, too much for {_named(gpus)}"
    return None


def _peak_gflops(gpu: Gpu, demand: Demand) -> float:
    """Float64 is compared with the cores', which are half as fast at it too."""
    slowdown = gpu.float64_slowdown / 2 if demand == "float64" else 1
    return gpu.multiprocessors * _MULTIPROCESSOR_GFLOPS / slowdown


def rough_seconds(gpu: Gpu, demand: Demand, flop: float) -> float:
    """Estimate how long a GPU takes. It only has to tell seconds from minutes."""
    return flop / (1e9 * _peak_gflops(gpu, demand) * _SHARE_OF_PEAK)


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
