"""The CUDA backend: our own kernels and cuBLAS, through CuPy.

CuPy is imported once and handed on, so the rest of the package imports without it.
"""

from gpufc.backend.cuda.gpus import INSTALL, find_gpus, import_cupy
from gpufc.backend.cuda.memory import keep_pool
from gpufc.backend.faults import reported
from gpufc.backend.interface import Backend
from gpufc.errors import DeviceError


def open_cuda() -> Backend:
    """Return the backend of GPU 0, or raise a `DeviceError` whose first sentence is the cause."""
    [gpu, *_], cupy = find_gpus(), import_cupy()

    from gpufc.backend.cuda.device import CudaBackend

    try:
        keep_pool(cupy)
        # CuPy loads NVRTC and cuBLAS at first use, which is too late to choose the CPU instead.
        with cupy.cuda.Device(0):
            ones = cupy.ones((2, 2))
            (ones @ ones).get()
        return CudaBackend(cupy, gpu)
    except Exception as error:
        if gpu.is_exclusive and "DevicesUnavailable" in str(error):
            raise DeviceError(
                "Another process holds the GPU, which is in exclusive mode. Wait for it to end, "
                "give each process a GPU of its own with CUDA_VISIBLE_DEVICES, or pass --device "
                f"cpu. {reported(error)}"
            ) from error
        raise DeviceError(
            "CuPy cannot compute on the GPU. Check that the GPU has free memory and that the CUDA "
            f"libraries match its driver. {INSTALL} {reported(error)}"
        ) from error
