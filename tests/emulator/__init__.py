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

HAS_DRIVER = "SIMULATED_GPU_DRIVER" in os.environ  # see tests/driver

__all__ = [
    "HAS_DRIVER",
    "LaunchError",
    "Node",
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
    if HAS_DRIVER:  # they get the real CuPy instead
        return {}
    here = Path(__file__).parent
    return {"PYTHONPATH": os.pathsep.join([str(here / "site"), str(here.parent.parent)])}


class Node:
    """Sets the GPUs that new processes find, and tells which of them those have opened."""

    def __init__(self, folder, monkeypatch):
        folder.mkdir()
        self._folder, self._patch = folder, monkeypatch
        for name, value in (environment() | {"SIMULATED_GPU_NODE": str(folder)}).items():
            monkeypatch.setenv(name, value)
        monkeypatch.delenv("CUDA_VISIBLE_DEVICES", raising=False)

    def set(self, gpus=1, exclusive=False, megabytes=2**14):
        self._patch.setenv("SIMULATED_GPUS", str(gpus))
        self._patch.setenv("SIMULATED_GPU_EXCLUSIVE", str(int(exclusive)))
        self._patch.setenv("SIMULATED_GPU_MB", str(megabytes))

    def contexts(self):
        """Return the GPU of each process that has opened one, by its id."""
        path = self._folder / "contexts.tsv"
        lines = path.read_text().splitlines() if path.exists() else []
        return dict(map(int, line.split()) for line in lines)
