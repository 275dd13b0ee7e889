"""The GPUs of a simulated node, as one process sees them. `tests/driver` has the same variables."""

import fcntl
import os
from functools import cached_property
from pathlib import Path


class CUDARuntimeError(RuntimeError):
    pass


def is_exclusive():
    return os.environ.get("SIMULATED_GPU_EXCLUSIVE") == "1"


class Process:
    def __init__(self):
        self.has_context, self._lock = False, None

    @cached_property
    def gpus(self):
        """The node's number for each visible GPU. As in CUDA, the first call settles them."""
        if visible := os.environ.get("CUDA_VISIBLE_DEVICES"):
            return [int(number) for number in visible.split(",")]
        return list(range(int(os.environ.get("SIMULATED_GPUS", 1))))

    def open_context(self):
        if self.has_context:
            return
        gpu = self.gpus[0]
        if node := os.environ.get("SIMULATED_GPU_NODE"):
            if is_exclusive():
                self._hold(Path(node, f"gpu-{gpu}.lock"))
            with Path(node, "contexts.tsv").open("a") as log:
                log.write(f"{os.getpid()}\t{gpu}\n")
        self.has_context = True

    def _hold(self, path):
        self._lock = path.open("w")
        try:
            fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise CUDARuntimeError("cudaErrorDevicesUnavailable: the device is busy") from None
