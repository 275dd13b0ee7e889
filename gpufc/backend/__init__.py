"""Choosing a device."""

import sys
from functools import cache
from importlib.util import find_spec
from typing import Any
from weakref import WeakSet

from gpufc.backend.interface import Array, Backend, Denoiser, Gpu, LagSearch, Sparse, ZeroPhase
from gpufc.errors import DeviceError, check_choice

__all__ = [
    "DEVICES",
    "Array",
    "Backend",
    "Denoiser",
    "Gpu",
    "LagSearch",
    "Sparse",
    "ZeroPhase",
    "check_cuml",
    "choose_device",
    "cpu_instead",
    "device_of",
    "find_gpus",
    "get_backend",
    "has_cuml",
    "has_opened_cuda",
    "off_device",
    "release_gpu",
]

DEVICES = ("auto", "cpu", "cuda")
_opened: WeakSet[Backend] = WeakSet()


@cache
def get_backend(device: str, threads: int | None = None) -> Backend:
    """Return the backend of "cpu" (on `threads` threads; default: every core) or "cuda"."""
    if device == "cpu":
        from gpufc.backend.cpu import CpuBackend

        return CpuBackend(threads)
    from gpufc.backend.cuda import open_cuda

    _opened.add(backend := open_cuda())
    return backend


def find_gpus() -> list[Gpu]:
    """Return the visible GPUs, with no context made on any; or raise a `DeviceError`."""
    from gpufc.backend.cuda import gpus

    return gpus.find_gpus()


def check_cuml() -> None:
    """Raise a `DeviceError` unless SVRs can be fitted on the GPU."""
    from gpufc.backend.cuda.svr import import_svr

    import_svr(get_backend("cuda").xp)


def has_cuml() -> bool:
    """Tell whether cuML is installed, without importing it, which may make a context."""
    return find_spec("cuml") is not None


def has_opened_cuda() -> bool:
    """Tell whether this process holds a context on a GPU."""
    return bool(_opened)


def release_gpu() -> None:
    """Let other processes have the GPU's memory that this one has taken and does not use."""
    for backend in _opened:
        backend.release()


def choose_device(device: str) -> tuple[str, str]:
    """Resolve "auto", and check "cuda". Return the device and a sentence that says why."""
    check_choice("device", device, DEVICES)
    if device == "cpu":
        return "cpu", "Using the CPU."
    try:
        return "cuda", f"Using CUDA: {get_backend('cuda').description}."
    except DeviceError as error:
        if device == "cuda":
            raise
        return "cpu", cpu_instead(error)


def cpu_instead(error: DeviceError) -> str:
    """Return the sentence that says why "auto" takes the CPU."""
    return f"Using the CPU, since {_uncapitalised(error.args[0].split('. ')[0].rstrip('.'))}."


def _uncapitalised(cause: str) -> str:
    """Names such as CuPy and CUDA keep their capitals."""
    return cause[0].lower() + cause[1:] if cause.split()[0].istitle() else cause


def device_of(x: object) -> str:
    """Return the device that holds an array."""
    cupy = sys.modules.get("cupy")
    if cupy is None or not isinstance(x, cupy.ndarray):
        return "cpu"
    from gpufc.backend.cuda.transfer import check_gpu

    check_gpu(x.device.id if x.size else 0, "The array")
    return "cuda"


def off_device(x: Any) -> Any:
    """Return a CuPy array, number or sparse matrix as the host's, and anything else as it is."""
    if type(x).__module__.startswith("cupyx.scipy.sparse"):
        return x.get()
    if isinstance(x, list | tuple) and any(device_of(item) == "cuda" for item in x):
        return [off_device(item) for item in x]
    if device_of(x) != "cuda":
        return x
    values = get_backend("cuda").download(x)
    return values if values.ndim else values.item()
