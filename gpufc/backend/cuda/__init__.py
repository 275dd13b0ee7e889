"""The CUDA backend: our own kernels and cuBLAS, through CuPy.

CuPy is imported here and handed on, so the rest of the package imports without it.
"""

import ctypes
import os
import sys
from importlib.util import find_spec
from typing import Any

from gpufc.backend.interface import Backend
from gpufc.errors import DeviceError

_INSTALL = "Install gpufc[cuda12] or gpufc[cuda13], or pass --device cpu."
_CHECK_DRIVER = "Check nvidia-smi and CUDA_VISIBLE_DEVICES, or pass --device cpu."


def open_cuda() -> Backend:
    """Return the backend of GPU 0, or raise a `DeviceError` whose first sentence is the cause."""
    cupy = _import_cupy()
    if os.environ.get("CUPY_TF32", "0") != "0":
        raise DeviceError(
            "CUPY_TF32 is set, which leaves float32 products about three digits. Unset it, or "
            "pass --device cpu."
        )
    reason = ""
    try:
        count = cupy.cuda.runtime.getDeviceCount()
    except RuntimeError as error:
        count = 0
        reason = f" {_reported(error)}"
    if count == 0:
        raise DeviceError(f"CUDA finds no usable GPU. {_CHECK_DRIVER}{reason}")

    from gpufc.backend.cuda.device import CudaBackend

    try:
        # CuPy loads NVRTC and cuBLAS at first use, which is too late to choose the CPU instead.
        with cupy.cuda.Device(0):
            ones = cupy.ones((2, 2))
            (ones @ ones).get()
        return CudaBackend(cupy)
    except Exception as error:
        raise DeviceError(
            "CuPy cannot compute on the GPU. Check that the GPU has free memory and that the CUDA "
            f"libraries match its driver. {_INSTALL} {_reported(error)}"
        ) from error


def _import_cupy() -> Any:
    if sys.modules.get("cupy") is None:
        if find_spec("cupy") is None:
            raise DeviceError(f"CuPy is not installed. {_INSTALL}")
        # Importing CuPy is slow, and every command with --device auto comes this way.
        if not _has_driver():
            raise DeviceError(f"CUDA finds no NVIDIA driver. {_CHECK_DRIVER}")
    try:
        import cupy
    except Exception as error:
        raise DeviceError(f"CuPy cannot be imported. {_INSTALL} {_reported(error)}") from error
    return cupy


def _has_driver() -> bool:
    try:
        ctypes.CDLL("nvcuda.dll" if sys.platform == "win32" else "libcuda.so.1")
    except OSError:
        return False
    return True


def _reported(error: Exception) -> str:
    return f"({type(error).__name__}: {' '.join(str(error).split())})"
