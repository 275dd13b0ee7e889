"""A GPU for machines that have none: the real CUDA backend and kernels run on these stand-ins."""

import os
import subprocess
import sys
from contextlib import contextmanager
from functools import cache
from pathlib import Path

from gpufc import backend
from tests.emulator import cupy, rapids
from tests.emulator.arrays import Device, Memory, traffic
from tests.emulator.kernels import LaunchError, launches

__all__ = [
    "LaunchError",
    "cuda_device",
    "emulated",
    "environment",
    "install",
    "launches",
    "traffic",
]


@cache
def _stand_ins():
    return cupy.modules() | rapids.modules()


@cache
def _has_gpu():
    code = "from gpufc.backend import get_backend; get_backend('cuda')"
    return subprocess.run([sys.executable, "-c", code], capture_output=True).returncode == 0


def install():
    sys.modules.update(_stand_ins())
    backend.get_backend.cache_clear()


@contextmanager
def emulated(memory_bytes=2**32):
    """Make "cuda" the emulator in this process, and yield its memory."""
    before = {name: sys.modules[name] for name in _stand_ins() if name in sys.modules}
    Device.memory = Memory(memory_bytes)
    install()
    try:
        yield Device.memory
    finally:
        for name in _stand_ins():
            del sys.modules[name]
        sys.modules.update(before)
        backend.get_backend.cache_clear()


@contextmanager
def cuda_device():
    """Make "cuda" usable: the real GPU if there is one, and else the emulator."""
    if _has_gpu():
        yield
        return
    with emulated():
        yield


def environment():
    """Return the variables that give the emulator to new processes, and to their workers."""
    here = Path(__file__).parent
    return {"PYTHONPATH": os.pathsep.join([str(here / "site"), str(here.parent.parent)])}
