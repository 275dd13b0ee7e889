"""Finding the GPUs without making a context on any: one in exclusive mode takes only one."""

import ctypes
import os
import sys
from importlib.util import find_spec
from typing import Any

from gpufc.backend.faults import reported
from gpufc.backend.interface import Gpu
from gpufc.errors import DeviceError

INSTALL = "Install gpufc[cuda12] or gpufc[cuda13], or pass --device cpu."
_CHECK_DRIVER = "Check nvidia-smi and CUDA_VISIBLE_DEVICES, or pass --device cpu."
_SHARED_MODE = 0  # cudaComputeModeDefault


def find_gpus() -> list[Gpu]:
    """Return the visible GPUs, or raise a `DeviceError` whose first sentence is the cause."""
    runtime = import_cupy().cuda.runtime
    if os.environ.get("CUPY_TF32", "0") != "0":
        raise DeviceError(
            "CUPY_TF32 is set, which leaves float32 products about three digits. Unset it, or "
            "pass --device cpu."
        )
    reason = ""
    try:
        if gpus := [_described(runtime, number) for number in range(runtime.getDeviceCount())]:
            return gpus
    except RuntimeError as error:
        reason = f" {reported(error)}"
    raise DeviceError(f"CUDA finds no usable GPU. {_CHECK_DRIVER}{reason}")


def _described(runtime: Any, number: int) -> Gpu:
    properties = runtime.getDeviceProperties(number)
    multiprocessors, slowdown, mode = (
        runtime.deviceGetAttribute(getattr(runtime, f"cudaDevAttr{name}"), number)
        for name in ("MultiProcessorCount", "SingleToDoublePrecisionPerfRatio", "ComputeMode")
    )
    name, memory_bytes = properties["name"].decode(), properties["totalGlobalMem"]
    identity = _identity(properties.get("uuid", b""), number)
    return Gpu(name, memory_bytes, multiprocessors, slowdown, mode != _SHARED_MODE, identity)


def _identity(uuid: bytes, number: int) -> str:
    """Where the driver gives no UUID, the GPU's name in CUDA_VISIBLE_DEVICES is the next best."""
    if any(uuid):
        return uuid.hex()
    visible = os.environ.get("CUDA_VISIBLE_DEVICES")
    return visible.split(",")[number] if visible else str(number)


def import_cupy() -> Any:
    if sys.modules.get("cupy") is None:
        if find_spec("cupy") is None:
            raise DeviceError(f"CuPy is not installed. {INSTALL}")
        # Importing CuPy is slow, and every command with --device auto comes this way.
        if not _has_driver():
            raise DeviceError(f"CUDA finds no NVIDIA driver. {_CHECK_DRIVER}")
    try:
        import cupy
    except Exception as error:
        raise DeviceError(f"CuPy cannot be imported. {INSTALL} {reported(error)}") from error
    return cupy


def _has_driver() -> bool:
    try:
        ctypes.CDLL("nvcuda.dll" if sys.platform == "win32" else "libcuda.so.1")
    except OSError:
        return False
    return True
