"""Telling the faults of a device from those of the data. To CuPy, nearly all are RuntimeErrors."""

import re
from collections.abc import Iterator
from contextlib import contextmanager

from gpufc.errors import DeviceError, GpufcError

# By name, since CuPy may not be imported.
_CUDA_ERRORS = {
    *("CUDARuntimeError", "CUDADriverError", "CUBLASError", "CUSOLVERError"),
    *("NVRTCError", "CompileException", "OutOfMemoryError"),
}
_NO_MEMORY = re.compile("cudaErrorMemoryAllocation|CUDA_ERROR_OUT_OF_MEMORY|_STATUS_ALLOC_FAILED")


class DeviceMemoryError(DeviceError, MemoryError):
    """The GPU's memory has run out. The same work may fit in smaller batches."""


def reported(error: BaseException) -> str:
    return f"({type(error).__name__}: {' '.join(str(error).split())})"


def _is_from_cuda(error: BaseException) -> bool:
    return any(kind.__name__ in _CUDA_ERRORS for kind in type(error).__mro__)


def _translated(error: Exception) -> Exception:
    if isinstance(error, MemoryError) or _NO_MEMORY.search(str(error)):
        return DeviceMemoryError(
            "The GPU has too little free memory for this job. Look with nvidia-smi for other "
            "programs that use it, ask for fewer --workers, or pass --device cpu; then run the "
            f"same command again. Finished work is kept. {reported(error)}"
        )
    return DeviceError(
        "The GPU has failed. Check it with nvidia-smi and `gpufc doctor`, or pass --device cpu; "
        f"then run the same command again. Finished work is kept. {reported(error)}"
    )


@contextmanager
def device_faults() -> Iterator[None]:
    """Turn CUDA's errors into a `DeviceError`, and let all others pass."""
    try:
        yield
    except Exception as error:
        if _is_from_cuda(error):
            raise _translated(error) from error
        raise


@contextmanager
def device_call() -> Iterator[None]:
    """Do so around a call in which any RuntimeError or MemoryError is the device's."""
    try:
        with device_faults():
            yield
    except (RuntimeError, MemoryError) as error:  # RMM raises a plain MemoryError
        if isinstance(error, GpufcError):
            raise
        raise _translated(error) from error
