"""Choosing a device."""

import sys
from functools import cache

from gpufc.backend.interface import Array, Backend, Denoiser, LagSearch, Sparse, ZeroPhase
from gpufc.errors import DeviceError, check_choice

__all__ = [
    "DEVICES",
    "Array",
    "Backend",
    "Denoiser",
    "LagSearch",
    "Sparse",
    "ZeroPhase",
    "choose_device",
    "count_gpus",
    "device_of",
    "get_backend",
]

DEVICES = ("auto", "cpu", "cuda")


@cache
def get_backend(device: str, threads: int | None = None) -> Backend:
    """Return the backend of "cpu" (on `threads` threads; default: every core) or "cuda"."""
    if device == "cpu":
        from gpufc.backend.cpu import CpuBackend

        return CpuBackend(threads)
    from gpufc.backend.cuda import open_cuda

    return open_cuda()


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
        return "cpu", f"Using the CPU, since {error.args[0].split('. ')[0].rstrip('.')}."


def count_gpus(device: str) -> int:
    """Return how many GPUs a job on this device can use."""
    return get_backend(device).xp.cuda.runtime.getDeviceCount() if device == "cuda" else 0


def device_of(x: object) -> str:
    """Return the device that holds an array."""
    cupy = sys.modules.get("cupy")
    if cupy is None or not isinstance(x, cupy.ndarray):
        return "cpu"
    from gpufc.backend.cuda.transfer import check_gpu

    check_gpu(x.device.id if x.size else 0, "The array")
    return "cuda"
